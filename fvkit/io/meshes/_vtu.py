"""The arrays of VTK's XML files, as text, base64 or raw; and unstructured grids made of them."""

import base64
import lzma
import re
import zlib
from bisect import bisect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from math import prod
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fvkit.errors import MeshError
from fvkit.io._packed import check_inflation
from fvkit.io.meshes._cursor import REMEDY, as_integers
from fvkit.io.meshes._vtk_cells import Arrays, Grid, grid_elements, rows_error
from fvkit.io.meshes._xml import child, own_text, parse, sizes, text_numbers
from fvkit.mesh._assembly import Ragged, refuse_too_many
from fvkit.mesh._elements.elements import Elements

_NUMERIC = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": partial(lzma.LZMADecompressor, memlimit=2**28),
}
_CELL_COUNTS = [f"NumberOf{kind}" for kind in ("Cells", "Verts", "Lines", "Strips", "Polys")]
_ROWS = (
    ("Points/*", "PointData/*"),
    ("CellData/*", "Cells/*[@Name='offsets']", "Cells/*[@Name='types']"),
)


@dataclass(frozen=True)
class Decoder:
    """Turns the <DataArray> elements of one file into numbers."""

    root: Element
    appended: bytes
    raw: bool

    @classmethod
    def of(cls, data: bytes) -> "Decoder":
        """Parse a file, and check the size of every array before any is inflated."""
        # Appended data may be raw bytes, which no XML parser accepts.
        head, tag, appended = data.partition(b"<AppendedData")
        attributes, _, appended = appended.partition(b">")
        root = parse(head + b"</VTKFile>" if tag else head)
        decoder = cls(root, appended.partition(b"_")[2], b"raw" in attributes)
        decoder._check_sizes(len(data))
        return decoder

    @property
    def kind(self) -> str:
        """The type of dataset."""
        return self.root.get("type") or next((item.tag for item in self.root), "")

    @property
    def is_vtu(self) -> bool:
        """Whether `read_vtu` can read the file."""
        return self.kind == "UnstructuredGrid" and self._compressor in ("", *_DECOMPRESSORS)

    def arrays(self, parent: Element, tag: str) -> Arrays:
        """The arrays of numbers. Of those with several time steps, the first."""
        items: dict[str, Element] = {}
        for item in parent.iterfind(f"{tag}/DataArray"):
            name = item.get("Name", "")
            if _NUMERIC.fullmatch(item.get("type", "")) and not (
                name in items and item.get("TimeStep")
            ):
                items[name] = item
        return {name: self.array(item) for name, item in items.items()}

    def array(self, item: Element) -> NDArray[Any]:
        dtype = self._dtype(item.get("type", ""))
        with _decoding(item):
            if item.get("format", "ascii") == "ascii":
                return text_numbers(item, dtype.kind != "f").reshape(-1, _width(item))
            return np.frombuffer(self._bytes(item), dtype).reshape(-1, _width(item))

    @property
    def _compressor(self) -> str:
        return self.root.get("compressor", "")

    @cached_property
    def _offsets(self) -> list[int]:
        return sorted(sizes(item, "offset")[0] for item in self.root.iterfind(".//*[@offset]"))

    def _check_sizes(self, stored: int) -> None:
        declared = {
            item: self._declared(item)
            for item in self.root.iterfind(".//*[@format]")
            if self._compressor and item.get("format") != "ascii"
        }
        implicit = 0
        for piece in self.root.iterfind("*/Piece"):
            counts = _counts(piece)
            refuse_too_many(counts[1])
            for paths, count in zip(_ROWS, counts, strict=True):
                for item in (item for path in paths for item in piece.iterfind(path)):
                    if item in declared and _NUMERIC.fullmatch(kind := item.get("type", "")):
                        rows = declared[item] // (_width(item) * self._dtype(kind).itemsize)
                        if rows != count:
                            raise rows_error(item.get("Name", "Points"), rows, count)
            # An image stores no coordinates, by which its size could be judged.
            implicit += counts[0] * (self.kind in ("ImageData", "RectilinearGrid"))
        check_inflation(sum(declared.values()), stored, spare=256 * implicit)

    def _declared(self, item: Element) -> int:
        """The bytes that a compressed array says it inflates to."""
        with _decoding(item):
            n_blocks, block_size, last_size = self._counts(self._stream(item, 400), 3)
        return (n_blocks - 1) * block_size + (last_size or block_size) if n_blocks else 0

    def _dtype(self, name: str) -> np.dtype[Any]:
        if not _NUMERIC.fullmatch(name):
            raise MeshError(f"{name!r} is not a type of number. {REMEDY}")
        big_endian = self.root.get("byte_order") == "BigEndian"
        return np.dtype(name.lower()).newbyteorder(">" if big_endian else "<")

    def _counts(self, take: Callable[[int], bytes], n: int) -> list[int]:
        counter = self._dtype(self.root.get("header_type", "UInt32"))
        unsigned = f"{counter.str[0]}u{counter.itemsize}"
        return np.frombuffer(take(n * counter.itemsize), unsigned).tolist()

    def _bytes(self, item: Element) -> bytes:
        take = self._stream(item)
        if not self._compressor:
            return take(self._counts(take, 1)[0])
        n_blocks, block_size, last_size = self._counts(take, 3)
        blocks = []
        for number, size in enumerate(self._counts(take, n_blocks), 1):
            wanted = last_size if last_size and number == n_blocks else block_size
            inflater = _DECOMPRESSORS[self._compressor]()
            blocks.append(inflater.decompress(take(size), wanted + 1))
            if len(blocks[-1]) != wanted or not inflater.eof:
                raise ValueError(f"a block does not have its {wanted:,} bytes")
        return b"".join(blocks)

    def _stream(self, item: Element, letters: int | None = None) -> Callable[[int], bytes]:
        """Return a function that gives the next so many bytes of an array, or of its start."""
        at = 0
        if item.get("format") != "appended":
            text = own_text(item).lstrip()[: letters and 2 * letters]
            data = _from_base64("".join(text.split())[:letters].encode())
        elif self.raw:
            data, at = self.appended, sizes(item, "offset")[0]
        else:
            start = sizes(item, "offset")[0]
            ends = [*self._offsets[bisect(self._offsets, start) :][:1], len(self.appended)]
            end = min(ends[0], start + letters) if letters else ends[0]
            data = _from_base64(self.appended[start:end].partition(b"<")[0].strip())

        def take(n: int) -> bytes:
            nonlocal at
            if not 0 <= n <= len(data) - at:
                raise ValueError("it ends early")
            at += n
            return data[at - n : at]

        return take


def read_vtu(decoder: Decoder) -> Elements:
    """Read every piece of the grid, with its arrays."""
    grid = child(decoder.root, "UnstructuredGrid")
    child(grid, "Piece")
    arrays = decoder.arrays(grid, "FieldData")
    names = {name: rows.ravel() for name, rows in arrays.items() if not name.startswith("fvkit:")}
    pieces = [piece for piece in grid.iterfind("Piece") if sizes(piece, "NumberOfCells")[0]]
    return grid_elements([_grid(piece, decoder) for piece in pieces], names)


def extent_of(element: Element, name: str) -> list[int]:
    """The numbers of points along the axes of a structured grid."""
    bounds = [int(word) for word in re.findall(r"-?\d{1,18}", element.get(name, ""))]
    if len(bounds) != 6:
        raise MeshError(f"<{element.tag}> needs six whole numbers for {name}. {REMEDY}")
    return [max(0, bounds[at + 1] - bounds[at] + 1) for at in (0, 2, 4)]


def _counts(piece: Element) -> tuple[int, int]:
    """The numbers of points and of cells that a piece declares."""
    if "Extent" in piece.attrib:
        shape = extent_of(piece, "Extent")
        return prod(shape), prod(n - 1 if n > 1 else n for n in shape)
    n_cells = sum(sizes(piece, name, "0")[0] for name in _CELL_COUNTS)
    return sizes(piece, "NumberOfPoints", "0")[0], n_cells


def _width(item: Element) -> int:
    return max(1, sizes(item, "NumberOfComponents")[0]) if item.get("NumberOfComponents") else 1


@contextmanager
def _decoding(item: Element) -> Iterator[None]:
    try:
        yield
    except MeshError:
        raise
    except (ValueError, OverflowError, zlib.error, lzma.LZMAError) as error:
        name = item.get("Name", "")
        raise MeshError(f"Array {name!r} cannot be decoded: {error}. {REMEDY}") from None


def _from_base64(text: bytes) -> bytes:
    # The header and the data may each be encoded, and padded, on their own.
    return b"".join(base64.b64decode(part + b"==") for part in text.split(b"=") if part)


def _grid(piece: Element, decoder: Decoder) -> Grid:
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
    return Grid(points, types, Ragged(np.append(0, ends), nodes), *arrays)
