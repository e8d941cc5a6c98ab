"""The numbers of XDMF's <DataItem> elements: in the XML, in HDF5 or in raw files."""

from collections import Counter
from dataclasses import dataclass, field
from math import prod
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fvkit.errors import InputError, MeshError, check_memory
from fvkit.io._packed import check_inflation, unpacked_size
from fvkit.io._text import read_bytes
from fvkit.io.meshes._cursor import REMEDY, Cursor, as_integers
from fvkit.io.meshes._xdmf_links import Document
from fvkit.io.meshes._xml import sizes, text_numbers

_Slab = tuple[slice, ...]


class NotReadError(MeshError):
    """A sound item, of a kind that fvkit does not read."""


@dataclass(frozen=True)
class Items:
    """Reads the items of one document."""

    document: Document
    taken: Counter[Path] = field(default_factory=Counter)  # bytes, from each HDF5 file

    def array(self, item: Element) -> NDArray[Any]:
        if item.get("ItemType", item.get("Type", "")).lower() != "hyperslab":
            return self._uniform(item)
        parts = list(self.document.children(item, "DataItem"))
        if len(parts) != 2 or (bounds := as_integers(self._uniform(parts[0]))).size % 3:
            raise MeshError("A HyperSlab needs its starts, strides and counts, and then its data.")
        starts, strides, counts = bounds.reshape(3, -1).tolist()
        if min(starts, default=-1) < 0 or min(strides + counts) < 1:
            raise MeshError(f"A HyperSlab cannot select {bounds.ravel().tolist()}.")
        slab = tuple(
            slice(start, start + stride * count, stride)
            for start, stride, count in zip(starts, strides, counts, strict=True)
        )
        values = self._uniform(parts[1], slab)
        _check_size(counts, values.size)
        shape = sizes(item, "Dimensions", " ".join(map(str, counts)))
        return values.reshape(shape if prod(shape) == values.size else counts)

    def _uniform(self, item: Element, slab: _Slab = ()) -> NDArray[Any]:
        form = item.get("Format", "XML").upper()
        if item.find("DataItem") is not None or "Function" in item.attrib:
            raise NotReadError("A computed <DataItem> is not read. Save the mesh as .vtu.")
        if form.startswith(("HDF", "H5")):
            return self._hdf5(item, slab)
        shape = sizes(item, "Dimensions")
        kind = item.get("NumberType", item.get("DataType", "Float")).capitalize()
        packing = item.get("Compression", "Raw")
        if form not in ("XML", "BINARY") or kind == "String" or packing.lower() != "raw":
            raise NotReadError(f"{packing} {form} data of type {kind} is not read. Use HDF5.")
        if form == "XML":
            values = text_numbers(item, kind != "Float", self.document.text(item))
        else:
            values = self._raw(item, kind, prod(shape))
        _check_size(shape, values.size, slab)
        return values.reshape(shape if values.size else 0)[slab]

    def _raw(self, item: Element, kind: str, n: int) -> NDArray[Any]:
        size = 1 if kind.lower().endswith("char") else sizes(item, "Precision", "4")[0]
        if size not in ((4, 8) if kind == "Float" else (1, 2, 4, 8)):
            raise MeshError(f"There are no {kind} numbers of precision {size}. {REMEDY}")
        data = read_bytes(self.document.file(item, self.document.text(item).strip()), "data")
        order = ">" if item.get("Endian", "").lower() == "big" else "<"
        cursor = Cursor(data, sizes(item, "Seek", "0")[0], order)
        if kind == "Float":
            return cursor.floats(n, f"f{size}")
        return cursor.integers(n, f"{'u' if kind.startswith('U') else 'i'}{size}")

    def _hdf5(self, item: Element, slab: _Slab) -> NDArray[Any]:
        import h5py

        address = self.document.text(item).strip()
        name, _, key = address.rpartition(":/" if ":/" in address else ":")
        path = self.document.file(item, name.strip())
        try:
            if not path.is_file():
                raise OSError("there is no such file. Keep it beside the XDMF file")
            with h5py.File(path, "r") as file:
                dataset = file[key]
                if dataset.dtype.kind not in "biuf":
                    raise NotReadError(f"{address} does not hold numbers.")
                shape = sizes(item, "Dimensions") if item.get("Dimensions") else dataset.shape
                if slab and len(slab) == dataset.ndim:  # a series may have grown since
                    return self._part(dataset, slab)
                _check_size(shape, dataset.size, slab)
                return self._part(dataset, ()).reshape(shape)[slab]
        except InputError:
            raise
        except (OSError, KeyError, ValueError, AttributeError, RuntimeError, TypeError) as error:
            check_memory(error, f"reading {path}")
            raise MeshError(f"Cannot read {key!r} from {name!r}: {error}.") from None

    def _part(self, dataset: Any, slab: _Slab) -> NDArray[Any]:
        path = Path(dataset.file.filename)
        self.taken[path] += unpacked_size(dataset, slab)
        check_inflation(self.taken[path], path.stat().st_size)
        return np.asarray(dataset[slab])


def _check_size(shape: list[int], size: int, slab: _Slab = ()) -> None:
    if size != prod(shape) or len(shape) > 5 or len(slab) not in (0, len(shape)):
        raise MeshError(
            f"A <DataItem> declares the shape {shape} but has {size:,} values. Correct its "
            "Dimensions, or copy its data again."
        )
