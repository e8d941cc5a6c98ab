"""A mesh that is already cut into parts, from which each rank reads only its own.

The file is a zip of one JSON header and plain .npy arrays. See docs/parallel.md.
"""

import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvkit._mpi.launch import world
from fvkit.errors import MeshError, warn
from fvkit.io._atomic import replacing
from fvkit.io._output.archive import ArchiveFormat, array_header
from fvkit.io._text import PathLike, readable
from fvkit.mesh import Mesh
from fvkit.mesh._partition.fragments import Fragment, Labels, checked, combined, mesh_of
from fvkit.mesh._partition.parts import HALO_LAYERS, partition, with_halos
from fvkit.mesh._partition.pieces import MeshSummary, piece_of, summary_of

_ARCHIVE = ArchiveFormat(
    header="parts.json",
    version=1,
    error=MeshError,
    damaged="{path} is damaged: {cause}. Run `fvkit partition` again.",
)
_MAX_BYTES = 2**42
# These names are the format. They are also those of the fields, which must keep them.
_WHOLE = ("n_cells", "n_faces", "digest")
_LABELS = ("cells", "parts", "sides", "beyond", "points")
_PLAIN = ("sizes", "corners", "points", "generators")
_NAMED = ("cell_groups", "face_groups", "cell_data", "point_data")


def write_parts(path: Path, mesh: Mesh, count: int, **options: bool) -> NDArray[np.int64]:
    """Write `count` parts of a mesh that was read with `options`; return their owned and ghosts."""
    parts, sizes = partition(mesh, count), []
    whole = summary_of(mesh)
    header = {"version": _ARCHIVE.version, "parts": count, "halo": HALO_LAYERS, "options": options}
    header["whole"] = {key: getattr(whole, key) for key in _WHOLE}
    header |= {key: [*getattr(mesh, key)] for key in _NAMED}
    header |= {"crs": mesh._record.crs} if mesh._record.crs else {}
    with replacing(path) as file, _ARCHIVE.writing(file, header) as new_member:
        for part, fragment in enumerate(with_halos(mesh, parts, range(count))):
            owned = np.count_nonzero(fragment.labels.parts == part)
            sizes.append((owned, len(fragment.sizes) - owned))
            for name, array in _arrays(fragment).items():
                with new_member(f"{part}/{name}") as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
    return np.array(sizes)


def is_parts(path: PathLike) -> bool:
    return _ARCHIVE.recognises(readable(path, "mesh", _MAX_BYTES))


def read_parts(path: PathLike, periodic: bool, weld: bool) -> Mesh:
    """Read this rank's piece, or the whole mesh in a serial run."""
    comm = world()
    with comm.together():
        with _ARCHIVE.reading(path), zipfile.ZipFile(Path(path).expanduser()) as archive:
            header = _header(archive, path, periodic, weld)
            ranks = _ranks_of(path, header["parts"], comm.size)
            own = [_fragment(archive, header, k) for k in np.flatnonzero(ranks == comm.rank)]
            fragment, summary = combined(own), MeshSummary(**header["whole"])
            fragment = replace(fragment, labels=fragment.labels.regrouped(ranks))
        return mesh_of(fragment) if comm.size == 1 else piece_of(fragment, summary, comm)


def _arrays(fragment: Fragment) -> dict[str, NDArray[Any]]:
    arrays = {f"labels.{key}": getattr(fragment.labels, key) for key in _LABELS}
    arrays |= {key: array for key in _PLAIN if (array := getattr(fragment, key)) is not None}
    for key in _NAMED:
        arrays |= {f"{key}.{k}": array for k, array in enumerate(getattr(fragment, key).values())}
    return arrays


def _header(archive: zipfile.ZipFile, path: PathLike, periodic: bool, weld: bool) -> dict[str, Any]:
    if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()):
        raise ValueError("another program has packed it")
    header = _ARCHIVE.read_header(archive)
    if header["halo"] < HALO_LAYERS or not 0 < header["parts"] < len(archive.infolist()):
        raise ValueError("its header does not fit its parts")
    for flag, wanted, done in (
        ("--periodic", periodic, header["options"]["periodic"]),
        ("--no-weld", not weld, not header["options"]["weld"]),
    ):
        if wanted and not done:
            raise MeshError(f"{path} was cut without {flag}. Run `fvkit partition {flag}` for it.")
    return header


def _ranks_of(path: PathLike, count: int, size: int) -> NDArray[np.int32]:
    """Parts with neighbouring numbers are close together, so a rank takes a run of them."""
    if count < size:
        raise MeshError(
            f"{path} has {count:,} parts, which is too few for {size:,} ranks. "
            f"Run `fvkit partition` for {size:,}."
        )
    if count % size and count < 10 * size:
        warn(f"{count:,} parts do not divide evenly among {size:,} ranks, so some will wait.")
    return (np.arange(count) * size // count).astype(np.int32)


def _fragment(archive: zipfile.ZipFile, header: dict[str, Any], part: Any) -> Fragment:
    def array(name: str) -> Any:
        if name == "generators" and f"{part}/{name}.npy" not in archive.NameToInfo:
            return None
        with archive.open(f"{part}/{name}.npy") as member:
            array_header(member, archive.getinfo(member.name).file_size)
            member.seek(0)
            return np.lib.format.read_array(member, allow_pickle=False)

    labels = Labels(**{key: array(f"labels.{key}") for key in _LABELS})
    named: dict[str, Any] = {
        key: {str(name): array(f"{key}.{k}") for k, name in enumerate(header[key])}
        for key in _NAMED
    }
    named |= {key: array(key) for key in _PLAIN}
    return checked(Fragment(labels=labels, crs=header.get("crs"), **named))
