"""Checkpoint files: a zip of one JSON header and plain .npy arrays. See docs/results.md."""

import io
import math
import os
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from fvkit._arguments import Floats, brief
from fvkit._mpi import SERIAL_MAP, IndexMap
from fvkit.errors import InputError
from fvkit.io._atomic import replacing
from fvkit.io._output.archive import ArchiveFormat, array_header
from fvkit.io._text import readable

_FORMAT = "fvkit checkpoint"
_ARCHIVE = ArchiveFormat(
    header="checkpoint.json",
    version=1,
    error=InputError,
    damaged="{path} is not a checkpoint, or it is damaged: {cause}.",
)
_MAX_BYTES = 2**40


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """All that a run needs to go on."""

    model: str
    arguments: dict[str, Any]  # a summary, by which another model is recognised
    mesh: dict[str, Any]  # the same
    dt: float | None
    t: float = 0.0
    target: float = 0.0  # the output time that the run was heading for
    steps: int = 0
    memory: Mapping[str, Floats] = field(default_factory=dict)
    probes: Mapping[str, Mapping[str, Floats]] = field(default_factory=dict)


def checkpoint_path(path: Any) -> Path:
    """Check where a checkpoint is to go. It may replace nothing but another checkpoint."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"checkpoint must be a file name, not {brief(path)}.")
    file = Path(path).expanduser()
    replaceable = file.is_file() and (file.stat().st_size == 0 or _ARCHIVE.recognises(file))
    if file.exists() and not replaceable:
        raise InputError(f"checkpoint: {file} exists and is not a checkpoint. Choose another name.")
    return file


def write_checkpoint(
    path: Path, checkpoint: Checkpoint, index_maps: Mapping[str, IndexMap] | None = None
) -> None:
    """Replace the file at `path`, or leave it as it was.

    Distributed entries, which have `index_maps`, pass through rank 0, a chunk at a time.
    """
    index_maps = index_maps or {}
    comm = next(iter(index_maps.values()), SERIAL_MAP).comm
    arrays: list[tuple[Floats, IndexMap]] = []

    def numbered(named: Mapping[str, Any], how: Mapping[str, IndexMap]) -> dict[str, int]:
        arrays.extend((array, how.get(name, SERIAL_MAP)) for name, array in named.items())
        return {name: len(arrays) - len(named) + index for index, name in enumerate(named)}

    # These keys are the format, whatever the fields are called.
    header = {
        "format": _FORMAT,
        "version": _ARCHIVE.version,
        "model": checkpoint.model,
        "arguments": checkpoint.arguments,
        "mesh": checkpoint.mesh,
        "dt": checkpoint.dt,
        "t": checkpoint.t,
        "target": checkpoint.target,
        "steps": checkpoint.steps,
        "memory": numbered(checkpoint.memory, index_maps),
        "probes": {name: numbered(series, {}) for name, series in checkpoint.probes.items()},
    }
    opened: Any = io.BytesIO() if comm.rank else replacing(path, durable=True)
    with comm.together(), opened as file, _ARCHIVE.writing(file, header) as new_member:
        for index, (array, index_map) in enumerate(arrays):
            with new_member(str(index)) as member:
                _write_array(member, np.asarray(array), index_map)


def _write_array(member: IO[bytes], array: Floats, index_map: IndexMap) -> None:
    layout = {"descr": "<f8", "fortran_order": False, "shape": index_map.shape_of(array)}
    np.lib.format.write_array_header_1_0(member, layout)
    for chunk in index_map.chunks(array):
        member.write(np.ascontiguousarray(chunk, "<f8").ravel().view(np.uint8).data)


@dataclass(frozen=True, eq=False)
class StoredArray:
    """An array that is still in its file."""

    path: Any
    archive: zipfile.ZipFile
    name: str

    @property
    def shape(self) -> tuple[int, ...]:
        with self._opened() as (_, shape):
            return shape

    def rows(self, index_map: IndexMap = SERIAL_MAP) -> Floats:
        """Read this rank's rows."""
        with self._opened() as (member, shape):

            def read(count: int) -> Floats:
                data = member.read(8 * count * math.prod(shape[1:]))
                return np.frombuffer(data, "<f8").reshape(count, *shape[1:]).astype(float)

            # Reading a member to its end checks its CRC.
            values = index_map.scatter(read, shape) if shape else read(1).reshape(())
            if not index_map.comm.rank and member.read(1):
                raise ValueError("an array is longer than it says")
            return values

    @contextmanager
    def _opened(self) -> Iterator[tuple[IO[bytes], tuple[int, ...]]]:
        with _ARCHIVE.reading(self.path), self.archive.open(self.name) as member:
            shape, by_column, kind = array_header(member, self.archive.getinfo(self.name).file_size)
            if by_column or kind != "<f8":
                raise ValueError("an array is not of plain floats")
            yield member, shape


def read_checkpoint(path: Any, lazily: bool = False) -> Checkpoint:
    """Read a checkpoint of this version of the format, or all but the arrays of its memory."""
    file = readable(path, "checkpoint", _MAX_BYTES)
    with _ARCHIVE.reading(path), ExitStack() as stack:
        archive = stack.enter_context(zipfile.ZipFile(file))
        header = _ARCHIVE.read_header(archive)
        if header["format"] != _FORMAT:
            raise ValueError("it has another format")
        checkpoint = _unpacked(header, partial(StoredArray, path, archive), lazily)
        if lazily:
            stack.pop_all()
        return checkpoint


def _unpacked(
    header: dict[str, Any], stored: Callable[[str], StoredArray], lazily: bool
) -> Checkpoint:
    def arrays(numbers: dict[str, int], lazily: bool = False) -> dict[str, Any]:
        named = {name: stored(f"{index}.npy") for name, index in numbers.items()}
        return named if lazily else {name: array.rows() for name, array in named.items()}

    if not 0 <= header["t"] <= header["target"] < math.inf:
        raise ValueError("its times are not in order")
    return Checkpoint(
        model=str(header["model"]),
        arguments=dict(header["arguments"]),
        mesh=dict(header["mesh"]),
        dt=header["dt"],
        t=float(header["t"]),
        target=float(header["target"]),
        steps=int(header["steps"]),
        memory=arrays(header["memory"], lazily),
        probes={name: arrays(series) for name, series in header["probes"].items()},
    )
