"""PVD series: an index of frames, which ParaView plays in time."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError, fromstring

import numpy as np

from fvkit._arguments import Floats
from fvkit.errors import InputError
from fvkit.io._atomic import replacing
from fvkit.io._output.pvtu import PieceWriter
from fvkit.io._output.vtu import HEADER, Arrays, GridWriter, quoted
from fvkit.io._text import read_bytes
from fvkit.mesh import Mesh


class SeriesWriter:
    """Writes NAME.pvd and its frames NAME_0000.vtu, ... The index is valid after every frame.

    A run that `resumes` at some time keeps the frames that the index has up to then. The frames of
    a distributed mesh are in pieces.
    """

    def __init__(
        self, path: Path, mesh: Mesh, resumes: float | None = None, points: Floats | None = None
    ) -> None:
        self._path, self._comm = path, mesh._comm
        self._grid = (GridWriter if self._comm.size == 1 else PieceWriter)(mesh, points, hasty=True)
        self._suffix = ".vtu" if self._comm.size == 1 else ".pvtu"
        self._entries: list[str] = []
        self._last = -np.inf
        if resumes is not None and self._comm.bcast(0, path.exists()):
            for t, frame in self._comm.bcast(0, [] if self._comm.rank else read_index(path)):
                if t <= resumes:
                    self._note(t, frame)
            self._write_index()  # before a later frame that it lists is written over

    def append(self, fields: Arrays, t: float, notes: Mapping[str, Any] | None = None) -> None:
        if t > self._last:
            frame = f"{self._path.stem}_{len(self._entries):04d}{self._suffix}"
            self._grid.write(self._path.with_name(frame), fields, t, notes)
            self._note(t, frame)
            self._write_index()

    @property
    def empty(self) -> bool:
        return not self._entries

    def _note(self, t: float, frame: str) -> None:
        self._last = t
        self._entries.append(f'<DataSet timestep="{float(t)!r}" part="0" file={quoted(frame)}/>\n')

    def _write_index(self) -> None:
        if self._comm.rank == 0:
            index = f"<Collection>\n{''.join(self._entries)}</Collection>\n</VTKFile>\n"
            with replacing(self._path) as file:
                file.write(f'{HEADER}type="Collection">\n{index}'.encode())


def read_index(path: Path) -> list[tuple[float, str]]:
    """Return the times and the file names that a .pvd file lists."""
    data = read_bytes(path, "ParaView series")
    try:
        entries = [entry.attrib for entry in fromstring(data).iter("DataSet")]
        return [(float(entry["timestep"]), entry["file"]) for entry in entries]
    except (ParseError, LookupError, ValueError) as error:
        raise InputError(f"{path} is not a valid .pvd file: {error}.") from error
