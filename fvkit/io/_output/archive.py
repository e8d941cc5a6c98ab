"""The container of checkpoints and of files of parts: a zip of a JSON header and .npy arrays."""

import json
import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from fvkit.errors import FvkitError, InputError, check_memory

# zipfile inflates these no further than they are read.
_PACKINGS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)


@dataclass(frozen=True, kw_only=True)
class ArchiveFormat:
    """One kind of file in that container."""

    header: str  # the name of the first member
    version: int
    error: type[InputError]
    damaged: str  # a message, with places for the path and the cause

    def recognises(self, file: Path) -> bool:
        """Whether a file starts with this header, which holds for a truncated one too."""
        try:
            with file.open("rb") as opened:
                start = opened.read(30 + len(self.header))
        except OSError:
            return False
        return start.startswith(b"PK") and start.endswith(self.header.encode())

    @contextmanager
    def writing(self, file: IO[bytes], header: Any) -> Iterator[Callable[[str], IO[bytes]]]:
        """Write the header, and give a function that opens the member for a named array."""
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(self.header, json.dumps(header, indent=1))
            yield lambda name: archive.open(f"{name}.npy", "w", force_zip64=True)

    @contextmanager
    def reading(self, path: Any) -> Iterator[None]:
        """Put any foreign error down to damage in the file."""
        try:
            yield
        except FvkitError:
            raise
        except Exception as cause:  # zipfile and NumPy fail in many ways on damaged data
            check_memory(cause, f"reading {path}")
            raise self.error(self.damaged.format(path=path, cause=cause)) from cause

    def read_header(self, archive: zipfile.ZipFile) -> dict[str, Any]:
        """Refuse a later version of the format, and an archive that would flood the memory."""
        file = Path(archive.filename or "")
        if sum(member.file_size for member in archive.infolist()) > 100 * file.stat().st_size:
            raise ValueError("it unpacks to more than it could hold")
        if any(member.compress_type not in _PACKINGS for member in archive.infolist()):
            raise ValueError("another program has packed it")
        with archive.open(self.header) as text:  # with no count, it would inflate past its size
            header: dict[str, Any] = json.loads(text.read(archive.getinfo(self.header).file_size))
        if (version := header["version"]) > self.version:
            raise self.error(f"{file} has format version {version}. Upgrade fvkit to read it.")
        return header


def array_header(member: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Read the header of a .npy member of `size` bytes, which must have room for the array."""
    np.lib.format.read_magic(member)
    shape, by_column, kind = np.lib.format.read_array_header_1_0(member)
    if min(shape, default=0) < 0 or math.prod(shape) * kind.itemsize > size:
        raise ValueError(f"an array of shape {shape} does not fit its {size:,} bytes")
    return shape, by_column, kind
