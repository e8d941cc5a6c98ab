"""VTK's XML format for unstructured grids: text, base64 or raw, compressed or not, in pieces."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fvkit.errors import MeshError
from fvkit.io._text import MAX_BYTES
from fvkit.io.meshes._cursor import REMEDY, as_integers
from fvkit.io.meshes._vtk_cells import Arrays, grid_elements
from fvkit.io.meshes._xml import child, parse, sizes, text_numbers
from fvkit.mesh._assembly import Ragged
from fvkit.mesh._elements.elements import Elements, combined

_NUMERIC = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}


def read_vtu(data: bytes) -> Elements:
    """Read every piece of the grid, with its arrays."""
    # Appended data may be raw bytes, which no XML parser accepts.
    head, tag, appended = data.partition(b"<AppendedData")
    attributes, _, appended = appended.partition(b">")
    root = parse(head + b"</VTKFile>" if tag else head)
    grid = child(root, "UnstructuredGrid")
    decoder = _Decoder(root, appended.partition(b"_")[2], b"raw" in attributes)
    child(grid, "Piece")
    arrays = decoder.arrays(grid, "FieldData")
    names = {name: rows.ravel() for name, rows in arrays.items() if not name.startswith("fvkit:")}
    return combined([_piece(piece, decoder, names) for piece in grid.iterfind("Piece")])


@dataclass(frozen=True)
class _Decoder:
    """Turns the <DataArray> elements of one file into numbers."""

    root: Element
    appended: bytes
    raw: bool

    def arrays(self, parent: Element, tag: str) -> Arrays:
        return {
            item.get("Name", ""): self.array(item)
            for item in parent.iterfind(f"{tag}/DataArray")
            if _NUMERIC.fullmatch(item.get("type", ""))
        }

    def array(self, item: Element) -> NDArray[Any]:
        dtype = self._dtype(item.get("type", ""))
        width = sizes(item, "NumberOfComponents", "1")[0] if item.get("NumberOfComponents") else 1
        try:
            if item.get("format", "ascii") == "ascii":
                return text_numbers(item, dtype.kind != "f").reshape(-1, width)
            return np.frombuffer(self._bytes(item), dtype).reshape(-1, width)
        except MeshError:
            raise
        except (ValueError, OverflowError, zlib.error, lzma.LZMAError) as error:
            name = item.get("Name", "")
            raise MeshError(f"Array {name!r} cannot be decoded: {error}. {REMEDY}") from None

    def _dtype(self, name: str) -> np.dtype[Any]:
        if not _NUMERIC.fullmatch(name):
            raise MeshError(f"{name!r} is not a type of number. {REMEDY}")
        big_endian = self.root.get("byte_order") == "BigEndian"
        return np.dtype(name.lower()).newbyteorder(">" if big_endian else "<")

    def _bytes(self, item: Element) -> bytes:
        take = self._stream(item)
        counter = self._dtype(self.root.get("header_type", "UInt32"))

        def counts(n: int) -> list[int]:
            return np.frombuffer(take(n * counter.itemsize), counter).astype(np.int64).tolist()

        if not (compressor := self.root.get("compressor")):
            return take(counts(1)[0])
        if compressor not in _DECOMPRESSORS:
            raise MeshError(f"{compressor} is not read. Save the file with ZLib compression.")
        n_blocks, block_size, _ = counts(3)
        if not 0 <= n_blocks * block_size <= MAX_BYTES:
            raise ValueError(f"it claims {n_blocks * block_size:,} bytes")
        return b"".join(
            _DECOMPRESSORS[compressor]().decompress(take(size), max(1, block_size))
            for size in counts(n_blocks)
        )

    def _stream(self, item: Element) -> Callable[[int], bytes]:
        """Return a function that gives the next so many bytes of an array."""
        at = 0
        if item.get("format") != "appended":
            data = _from_base64("".join(item.text.split() if item.text else []).encode())
        elif self.raw:
            data, at = self.appended, sizes(item, "offset")[0]
        else:
            start = sizes(item, "offset")[0]
            offsets = [sizes(other, "offset")[0] for other in self.root.iterfind(".//*[@offset]")]
            end = min((offset for offset in offsets if offset > start), default=None)
            data = _from_base64(self.appended[start:end].partition(b"<")[0].strip())

        def take(n: int) -> bytes:
            nonlocal at
            if not 0 <= n <= len(data) - at:
                raise ValueError("it ends early")
            at += n
            return data[at - n : at]

        return take


def _from_base64(text: bytes) -> bytes:
    # The header and the data may each be encoded, and padded, on their own.
    return b"".join(base64.b64decode(part + b"==") for part in text.split(b"=") if part)


def _piece(piece: Element, decoder: _Decoder, names: Arrays) -> Elements:
    points = decoder.array(child(piece, "Points/DataArray"))
    nodes, ends, types = (
        as_integers(decoder.array(child(piece, f"Cells/DataArray[@Name='{name}']")).ravel())
        for name in ("connectivity", "offsets", "types")
    )
    claimed = sizes(piece, "NumberOfPoints")[0], sizes(piece, "NumberOfCells")[0]
    if claimed != (len(points), len(types)) or points.shape[1] not in (2, 3):
        raise MeshError(
            f"A piece claims {claimed[0]:,} points and {claimed[1]:,} cells, but holds points of "
            f"shape {points.shape} and {len(types):,} cells. {REMEDY}"
        )
    arrays = decoder.arrays(piece, "CellData"), decoder.arrays(piece, "PointData")
    return grid_elements(points, types, Ragged(np.append(0, ends), nodes), *arrays, names)
