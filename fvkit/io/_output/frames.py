"""Reading back the files that `GridWriter` and `PieceWriter` write. See docs/results.md."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats, frozen
from fvkit.errors import InputError
from fvkit.io._output.pvtu import LABELS, read_sources
from fvkit.io._output.vtu import VERSION
from fvkit.io._text import read_bytes
from fvkit.io.meshes._vtu import Decoder
from fvkit.io.meshes._xml import child
from fvkit.mesh import Mesh
from fvkit.mesh._assembly import Ragged
from fvkit.mesh._partition.fragments import Fragment, Labels, checked, combined, cut_out, mesh_of

_CELLS = "UnstructuredGrid/Piece/CellData/DataArray"
_OWN = "UnstructuredGrid/FieldData/DataArray"
_SHAPE = ("UnstructuredGrid/Piece/Points/DataArray", "UnstructuredGrid/Piece/Cells/DataArray")


@dataclass(frozen=True, eq=False)
class Frame:
    """What one file holds."""

    t: float
    mesh: Mesh
    fields: dict[str, Floats]
    points: Floats
    notes: dict[str, Any]
    labels: dict[str, NDArray[Any]]  # the whole mesh's numbers, if this is a piece of one


class FrameReader:
    """Reads files one by one. Those that have the same mesh share one `Mesh`."""

    def __init__(self) -> None:
        self._last: tuple[bytes, Mesh] | None = None
        self._of_pieces: dict[int, FrameReader] = {}
        self._joined: tuple[list[Mesh], Mesh] | None = None

    def read(self, path: Path) -> Frame:
        return self._in_pieces(path) if path.suffix.lower() == ".pvtu" else self._in_one(path)

    def _in_pieces(self, path: Path) -> Frame:
        pieces = [
            self._of_pieces.setdefault(rank, FrameReader())._in_one(source)
            for rank, source in enumerate(read_sources(path))
        ]
        first, meshes = pieces[0], [piece.mesh for piece in pieces]
        try:
            order = np.argsort(cells := np.concatenate([p.labels["cells"] for p in pieces]))
            complete = np.array_equal(cells[order], np.arange(len(cells)))
            if not complete or len({json.dumps([p.t, p.notes]) for p in pieces}) > 1:
                raise ValueError("its pieces are not all from one frame of one run")
            if self._joined is None or self._joined[0] != meshes:
                self._joined = meshes, mesh_of(checked(combined([*map(_fragment, pieces)])))
            fields = {k: np.concatenate([p.fields[k] for p in pieces])[order] for k in first.fields}
        except (ValueError, LookupError) as error:
            raise InputError(f"{path} is damaged, or another program changed it: {error}") from None
        points = frozen(np.concatenate([piece.points for piece in pieces])[order])
        return Frame(first.t, self._joined[1], fields, points, first.notes, {})

    def _in_one(self, path: Path) -> Frame:
        data = read_bytes(path, "result")
        if b'Name="fvkit"' not in data or b"<AppendedData" in data:
            raise InputError(
                f"{path} is not a result as fvkit wrote it, or it is damaged. For the arrays of "
                "another program's file, use fv.read_mesh(path).cell_data."
            )
        try:
            decoder = Decoder.of(data)
            own = {item.get("Name", ""): item for item in decoder.root.iterfind(_OWN)}
            header = json.loads(decoder.array(own["fvkit"]).tobytes())
            if header["version"] <= VERSION:
                return self._frame(decoder, own, header)
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            raise InputError(f"{path} is damaged, or another program changed it: {error}") from None
        raise InputError(
            f"{path} has format version {header['version']}. Upgrade fvkit to read it."
        )

    def _frame(self, decoder: Decoder, own: dict[str, Element], header: dict[str, Any]) -> Frame:
        # The fields come first and the cell groups after them. Going by place keeps names exact.
        items, names = decoder.root.findall(_CELLS), header["fields"]
        groups = items[len(names) :]
        shape = [item for path in _SHAPE for item in decoder.root.iterfind(path)]
        shape += [own[name] for name in own if name.startswith("fvkit:") and name != "fvkit:points"]
        texts = [json.dumps(header["mesh"]), *(item.text or "" for item in shape + groups)]
        key = hashlib.sha256("\n".join(texts).encode()).digest()
        if self._last is None or self._last[0] != key:
            self._last = key, _mesh(decoder, own, header["mesh"], groups)
        mesh = self._last[1]
        fields = {
            str(name): _on_cells(decoder.array(item), mesh)
            for name, item in zip(names, items[: len(names)], strict=True)
        }
        points = mesh.centroids
        if "fvkit:points" in own:
            points = frozen(_on_cells(decoder.array(own["fvkit:points"]), mesh))
        t = float(decoder.array(own["TimeValue"]).item())
        kept = {name: own.get(f"fvkit:whole:{name}") for name in LABELS}
        labels = {k: decoder.array(item).ravel() for k, item in kept.items() if item is not None}
        return Frame(t, mesh, fields, points, dict(header["state"]), labels)


def _fragment(piece: Frame) -> Fragment:
    cells, sides, points = (piece.labels[name] for name in LABELS)
    parts, beyond = np.zeros_like(cells), np.zeros_like(sides)
    labels = Labels(cells=cells, parts=parts, sides=sides, beyond=beyond, points=points)
    mesh = piece.mesh._with(labels=labels)
    return cut_out(mesh, np.arange(mesh.n_cells), points=np.arange(len(mesh.points)))


def _mesh(
    decoder: Decoder, own: dict[str, Element], header: dict[str, Any], groups: list[Element]
) -> Mesh:
    points = decoder.array(child(decoder.root, _SHAPE[0]))[:, : header["dim"]]
    cells = decoder.arrays(child(decoder.root, "UnstructuredGrid/Piece"), "Cells")
    ragged = Ragged(np.append(0, cells["offsets"]), cells["connectivity"].ravel())
    flagged = zip(header["cell_groups"], groups, strict=True)
    cell_groups = {name: np.flatnonzero(decoder.array(item)) for name, item in flagged}
    mesh = Mesh(points, ragged, cell_groups, weld=False)
    extras = {k: decoder.array(own[k]) for k in own.keys() & {"fvkit:periodic", "fvkit:faces"}}
    if "fvkit:generators" in own:
        extras["fvkit:generators"] = frozen(_on_cells(decoder.array(own["fvkit:generators"]), mesh))
    return with_extras(mesh, header, extras)


def with_extras(mesh: Mesh, header: dict[str, Any], extras: dict[str, NDArray[Any]]) -> Mesh:
    """Give a mesh what `names_of` and `extras_of` kept: seams, face groups and its system."""

    def sides(name: str) -> NDArray[Any]:
        halves = extras.get(name, np.empty(0, int)).ravel()
        if (halves < 0).any():
            raise ValueError(f"{name} has a negative index.")
        return mesh.cell_faces[halves]

    if len(seams := sides("fvkit:periodic")):
        if len(np.intersect1d(seams, mesh.boundary_faces)) != len(seams):
            raise ValueError("its periodic faces are not on the boundary.")
        mesh = mesh._joined(seams[::2], seams[1::2])
    faces = sides("fvkit:faces")
    for name, (start, end) in header["face_groups"].items():
        mesh = mesh.with_face_group(name, faces[start:end])
    crs = str(header["crs"]) if "crs" in header else None
    return mesh._with(generators=extras.get("fvkit:generators"), crs=crs)


def _on_cells(rows: NDArray[Any], mesh: Mesh) -> Floats:
    if rows.shape not in ((mesh.n_cells, 1), (mesh.n_cells, 3)):
        raise ValueError(f"an array has the shape {rows.shape}, on {mesh.n_cells:,} cells.")
    return (rows[:, 0] if rows.shape[1] == 1 else rows[:, : mesh.dim]).astype(float, order="C")
