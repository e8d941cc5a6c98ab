"""The formats that only meshio parses. It prints, exits and can hang, so it runs in a child."""

import contextlib
import io
import math
import re
import tempfile
from pathlib import Path
from typing import IO, Any
from unittest import mock

import numpy as np

from fvkit._child import in_child
from fvkit.errors import FvkitError, MeshError, check_memory, warn
from fvkit.io._packed import check_hdf5, gunzipped
from fvkit.io._text import read_bytes
from fvkit.mesh._elements.elements import Elements
from fvkit.mesh._elements.from_meshio import elements_of

# Formats that fvkit tells by their contents, so that a file which gets here is none of them.
_OWN = {"abaqus", "gmsh", "medit", "su2", "vtk", "vtu", "xdmf", "svg"}
_POINT = rb"(?:\s*+[-+]?(?:\d++\.?+\d*+|\.\d++)(?![-+.])){3,4}+\s*+"
_TIN = rb"\s*TIN\s*\((?:\s*\(\s*\((?:%s,){3}%s\)\s*\)\s*,?)*+\s*\)" % (_POINT, _POINT)
# What meshio would leave out or misplace without a word, or take for ever to refuse.
_MISREAD = {
    "ansys": {rb"^\s*\(\s*(20|30)?13\s*\(\s*[1-9a-f]": "cells that are given by their faces"},
    "nastran": {
        rb"^INCLUDE\b": "included files",
        rb"^C(TRIA|QUAD)\w*\*": "elements in long fields",
        rb"^CORD[12][RCS]": "local coordinate systems",
    },
    "tecplot": {rb"(?s)\A(?>.*?^[ \t]*ZONE\b).*?^[ \t]*ZONE\b": "several zones"},
    "wkt": {rb"\A(?!%s)" % _TIN: "something other than a whole TIN in plain decimals"},
}
# Lines of text on which it stumbles: normals and texture coordinates, and blank ones.
_MISLEADING = {"obj": rb"^[ \t]*v[nt]\b.*", "stl": rb"^\s*(\n|\Z)"}
_CONVERT = "Convert the mesh to .vtu or .msh."


def meshio_format(path: Path, head: bytes) -> str | None:
    """The format that meshio would take a file for, by its extension."""
    import meshio

    for extension, names in meshio.extension_to_filetypes.items():
        if path.name.lower().endswith(extension) and names[0] not in _OWN:
            return names[0] if names[0] != "ansys" or head.lstrip().startswith(b"(") else None
    return None


def read_by_meshio(data: bytes, path: Path, name: str) -> Elements:
    """Read a file of format `name`, whose plain bytes are `data`."""
    if data.startswith(b"\x1f\x8b"):
        data = gunzipped(data)
    if data.startswith(b"\x89HDF") or name in ("cgns", "h5m", "hmf", "med"):
        check_hdf5(path)
    _refuse_misread(data, name)
    if name in _MISLEADING and b"\0" not in data:
        data = re.sub(_MISLEADING[name], b"", data, flags=re.MULTILINE)
    with tempfile.TemporaryDirectory(prefix="fvkit-") as folder:
        if data != read_bytes(path, "mesh") or path.suffix.lower() == ".gz":
            path = Path(folder, re.sub(r"(?i)\.gz$", "", path.name))
            path.write_bytes(data)
        # meshio reads several megabytes a second.
        elements, printed = in_child(
            _read, path.absolute(), name, who="meshio", timeout=60 + len(data) // 50_000
        )
    if printed:
        warn(f"meshio may have left out a part of {path.name}: {printed[:300]}")
    return elements


def _refuse_misread(data: bytes, name: str) -> None:
    for pattern, what in _MISREAD.get(name, {}).items():
        if re.search(pattern, data, re.IGNORECASE | re.MULTILINE):
            raise MeshError(f"The file has {what}, which meshio does not read. {_CONVERT}")
    if name == "mdpa":
        nodes = data.partition(b"Begin Nodes")[2].partition(b"End Nodes")[0]
        tags = np.array(re.findall(rb"(?m)^[ \t]*(\d{1,18})\s", nodes), np.int64)
        if (tags != np.arange(1, len(tags) + 1)).any():
            raise MeshError(f"meshio needs the nodes numbered 1, 2, 3 and so on. {_CONVERT}")
    # A binary file states its length, but text only has this mark.
    if name == "stl" and b"\0" not in data and b"endsolid" not in data[-1000:].lower():
        raise MeshError("The file does not end in endsolid. It is cut short, or is not STL.")


def _read(path: Path, name: str) -> tuple[Elements, str]:
    """Also return what meshio printed."""
    import meshio

    printed = io.StringIO()
    try:
        with (
            contextlib.redirect_stdout(printed),
            contextlib.redirect_stderr(printed),
            mock.patch("builtins.open", _open),
            np.errstate(all="ignore"),
        ):
            source = meshio.read(path, name)
    except ImportError as error:
        check_memory(error, "loading meshio")
        raise FvkitError(f"Reading {name} needs {error.name}: `pip install {error.name}`") from None
    except (Exception, SystemExit) as error:  # its readers fail in every way
        # An array with more entries than the file could hold is the fault of a wrong count.
        if math.prod(getattr(error, "shape", ())) < 1000 * path.stat().st_size:
            check_memory(error, f"reading {path.name}")
        said = printed.getvalue().partition("Error:")[0] if isinstance(error, SystemExit) else error
        cause = " ".join(str(said).split())[:300] or "it gives no cause"
        raise MeshError(
            f"meshio cannot read it as {name} ({cause}). It is incomplete, or uses more of the "
            f"format than meshio knows. {_CONVERT}"
        ) from None
    return elements_of(source), " ".join(printed.getvalue().split())


class _Ending(io.FileIO):
    """A file that objects to being read for ever: meshio's loops miss the end of a short one."""

    empty_reads = 0

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self.empty_reads += not count
        if self.empty_reads > 100:
            raise EOFError("the file ends early")
        return count


def _open(file: Any, mode: str = "r", **_: Any) -> IO[Any]:
    opened = io.BufferedReader(_Ending(file))
    return opened if "b" in mode else io.TextIOWrapper(opened, "utf-8", "replace")
