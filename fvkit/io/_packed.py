"""Limits on compressed data, which are checked before it takes memory."""

import math
import zlib
from pathlib import Path
from typing import Any

from fvkit.errors import InputError, check_memory

# Coordinates and cells shrink 5 to 100 times. Only constant arrays shrink by more than the ratio.
_ALWAYS, _RATIO = 64 * 2**20, 250


def check_inflation(declared: int, stored: int, spare: int = 0) -> None:
    """Refuse a file that declares far more than it stores, beyond what the caller can explain."""
    if declared > _ALWAYS + _RATIO * stored + spare:
        raise InputError(
            f"It declares {declared:,} bytes of data but stores {stored:,}, and would take more "
            "memory than a mesh of that size needs. If it is sound, save it without compression."
        )


def gunzipped(data: bytes) -> bytes:
    """Unpack a gzip file, no further than the size that it declares."""
    declared = int.from_bytes(data[-4:], "little")
    check_inflation(declared, len(data))
    inflater = zlib.decompressobj(wbits=31)
    try:
        plain = inflater.decompress(data, declared + 1)
    except zlib.error as error:
        raise InputError(f"The gzip archive is damaged: {error}.") from None
    if not inflater.eof or inflater.unused_data:
        raise InputError("The gzip archive is cut short, or has several parts. Unpack it first.")
    return plain


def unpacked_size(dataset: Any, slab: tuple[slice, ...] = ()) -> int:
    """The bytes that reading an HDF5 dataset, or a slab of it, takes. A chunk is inflated whole."""
    if dataset.external:  # which could be a pipe or a device
        raise InputError(f"Dataset {dataset.name} is stored outside HDF5. Run h5repack on it.")
    lengths = [len(range(n)[part]) for n, part in zip(dataset.shape or (), slab, strict=False)]
    count = math.prod(lengths) if slab else dataset.size or 0
    return max(count, math.prod(dataset.chunks or ())) * dataset.dtype.itemsize


def check_hdf5(path: Path) -> None:
    """Check a whole HDF5 file, of which another library may read any part."""
    import h5py

    sizes: list[int] = []

    def visit(name: str, link: Any) -> None:
        if isinstance(link, h5py.ExternalLink):
            raise InputError(f"{name} is a link to another file. Run h5repack --merge on it.")
        if isinstance(item := file.get(name), h5py.Dataset):
            sizes.append(unpacked_size(item))

    try:
        with h5py.File(path, "r") as file:
            file.visititems_links(visit)
    except (OSError, KeyError, RuntimeError) as error:
        check_memory(error, f"reading {path}")
        raise InputError(f"The HDF5 file cannot be opened: {error}.") from None
    check_inflation(sum(sizes), path.stat().st_size)
