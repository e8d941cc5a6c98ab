"""Checkpoint files: a zip of one JSON header and plain .npy arrays. See docs/results.md."""

import io
import json
import math
import os
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fvkit._arguments import Floats, brief
from fvkit.errors import InputError
from fvkit.io._atomic import replacing
from fvkit.io._text import read_bytes

VERSION = 1
_FORMAT = "fvkit checkpoint"
_HEADER = "checkpoint.json"
_MAX_BYTES = 64 * 2**30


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
    if file.exists() and not (file.is_file() and (file.stat().st_size == 0 or _is_ours(file))):
        raise InputError(f"checkpoint: {file} exists and is not a checkpoint. Choose another name.")
    return file


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    """Replace the file at `path`, or leave it as it was."""
    arrays: list[Floats] = []

    def numbered(named: Mapping[str, Floats]) -> dict[str, int]:
        arrays.extend(named.values())
        return {name: len(arrays) - len(named) + index for index, name in enumerate(named)}

    header = {"format": _FORMAT, "version": VERSION} | vars(checkpoint)
    header["memory"] = numbered(checkpoint.memory)
    header["probes"] = {name: numbered(series) for name, series in checkpoint.probes.items()}
    with replacing(path, durable=True) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_HEADER, json.dumps(header, indent=1))
        for index, array in enumerate(arrays):
            with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.array(array, "<f8", order="C"), (1, 0), False)


def read_checkpoint(path: Any) -> Checkpoint:
    """Read a checkpoint of this version of the format."""
    data = read_bytes(path, "checkpoint", limit=_MAX_BYTES)
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(member.file_size for member in archive.infolist()) > 100 * len(data):
            raise ValueError("it unpacks to more than it could hold")
        header = json.loads(archive.read(_HEADER))
        if header["format"] != _FORMAT:
            raise ValueError("it has another format")
        if header["version"] <= VERSION:
            return _unpacked(header, archive)
    except Exception as error:  # zipfile and NumPy fail in many ways on damaged data
        raise InputError(f"{path} is not a checkpoint, or it is damaged: {error}.") from error
    raise InputError(f"{path} has format version {header['version']}. Upgrade fvkit to read it.")


def _unpacked(header: dict[str, Any], archive: zipfile.ZipFile) -> Checkpoint:
    def array(index: int) -> Floats:
        member = io.BytesIO(archive.read(f"{index}.npy"))  # which checks its CRC
        np.lib.format.read_magic(member)
        shape, by_column, kind = np.lib.format.read_array_header_1_0(member)
        if by_column or kind != "<f8":
            raise ValueError("an array is not of plain floats")
        return np.frombuffer(member.read(), kind).reshape(shape).astype(float)

    def arrays(numbers: dict[str, int]) -> dict[str, Floats]:
        return {name: array(index) for name, index in numbers.items()}

    if not 0 <= header["t"] <= header["target"] < math.inf:
        raise ValueError("its times are not in order")
    return Checkpoint(
        str(header["model"]),
        dict(header["arguments"]),
        dict(header["mesh"]),
        header["dt"],
        float(header["t"]),
        float(header["target"]),
        int(header["steps"]),
        arrays(header["memory"]),
        {name: arrays(series) for name, series in header["probes"].items()},
    )


def _is_ours(file: Path) -> bool:
    """Whether the first member has our name, which holds for a truncated checkpoint too."""
    try:
        with file.open("rb") as opened:
            start = opened.read(30 + len(_HEADER))
    except OSError:
        return False
    return start.startswith(b"PK") and start.endswith(_HEADER.encode())
