"""Gmsh's .geo scripts, which Gmsh itself must run."""

import os
import re
import tempfile
from pathlib import Path

from fvkit._gmsh import in_gmsh
from fvkit.errors import MeshError
from fvkit.io._text import read_bytes

# Comments and strings are matched only to pass over them.
_EXIT = re.compile(rb'//[^\n]*|/\*.*?\*/|"[^"]*"|\b(Exit)(?:\s+0)?\s*;', re.DOTALL)
_ADVICE = (
    "If the script includes a file with an Exit command, or has one with an error code, remove "
    "that. If not, check the geometry in Gmsh itself."
)


def mesh_geo(path: Path, script: bytes) -> bytes:
    """Mesh a script in 2D and return the mesh as an MSH file."""
    if b"\0" in script:
        raise MeshError("This is binary, and not a Gmsh script. Selafin files are not read.")
    # Exit would end the process. Abort ends only the script, and leaves what it has built.
    script = _EXIT.sub(lambda match: b"Abort;" if match[1] else match[0], script)
    with tempfile.TemporaryDirectory(prefix="fvkit-") as folder:
        source, target = path.resolve(), Path(folder, "mesh.msh")
        if script != read_bytes(path, "mesh"):  # by that, or by its encoding
            source = Path(folder, path.name)
            source.write_bytes(_anchored(script, path.resolve().parent))
        in_gmsh(_generate, str(source), str(target), label="Meshing the script", advice=_ADVICE)
        return read_bytes(target, "mesh")


def _anchored(script: bytes, folder: Path) -> bytes:
    """Make the paths in a script absolute, so that a copy of it finds the same files."""

    def absolute(match: re.Match[bytes]) -> bytes:
        return match[1] + os.fsencode((folder / os.fsdecode(match[2])).as_posix())

    script = re.sub(
        rb'"[^"]*"|\b(CurrentDir(?:ectory)?)\b',
        lambda match: b'"%s/"' % os.fsencode(folder.as_posix()) if match[1] else match[0],
        script,
    )
    return re.sub(rb'(\b(?:Include|Merge|Save|ShapeFromFile)[\s(]*")([^"]+)', absolute, script)


def _generate(source: str, target: str) -> None:
    import gmsh

    gmsh.merge(source)
    model = gmsh.model
    if model.getEntities(3):
        raise MeshError("The script defines volumes, but fvkit solves on 2D meshes.")
    if not model.getEntities(2):
        raise MeshError("The script defines no surface. Add a Curve Loop and a Plane Surface.")
    if len(model.mesh.getElementTypes(2)) == 0:  # a script may mesh, and refine, by itself
        model.mesh.generate(2)
    # With physical surfaces the user has chosen the cells. Without, Gmsh would save none.
    options = {"MshFileVersion": 4.1, "Binary": 1}
    if not model.getPhysicalGroups(2):
        options["SaveAll"] = 1
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(target)
