"""Opening netCDF files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fvkit.errors import InputError, required

SIGNATURES = (b"CDF\1", b"CDF\2", b"CDF\5", b"\x89HDF")


def netcdf4(purpose: str) -> Any:
    """Import the library."""
    return required("netCDF4", purpose, "gis")


@contextmanager
def opened(file: Path) -> Iterator[Any]:
    """Open a file to read, and name it in the library's errors."""
    library = netcdf4(f"Reading {file.name}")
    try:
        with library.Dataset(str(file.absolute())) as dataset:
            # The library would read zeros beyond the end of a classic file.
            if dataset.disk_format == "NETCDF3" and file.stat().st_size < _least_size(dataset):
                raise OSError("it is shorter than its header says")
            yield dataset
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{file} is cut short or damaged: {cause}. Copy it again.") from None


def _least_size(dataset: Any) -> int:
    """The bytes that the header and the values of a classic file take."""

    def counted(size: int) -> int:
        return 4 + size + -size % 4

    def attributes(owner: Any) -> int:
        values = {name: owner.getncattr(name) for name in owner.ncattrs()}
        sizes = {k: len(v) if isinstance(v, str) else np.array(v).nbytes for k, v in values.items()}
        return 8 + sum(counted(len(name)) + 4 + counted(size) for name, size in sizes.items())

    offset = 4 if dataset.file_format == "NETCDF3_CLASSIC" else 8
    variables = sum(
        counted(len(name))
        + 12
        + 4 * v.ndim
        + attributes(v)
        + offset
        + int(v.size) * v.dtype.itemsize
        for name, v in dataset.variables.items()
    )
    dimensions = sum(counted(len(name)) + 4 for name in dataset.dimensions)
    return 24 + dimensions + attributes(dataset) + variables
