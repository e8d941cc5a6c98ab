"""Running Gmsh in a child process.

Gmsh has one global session, prints as it goes and can crash. In a process of its own it disturbs
neither the user's threads nor their own session, and a crash becomes an exception.
"""

import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from fvkit.errors import FvkitError, MeshError

_Result = TypeVar("_Result")

# The child takes our search path, so that it imports the same fvkit and not the user's script.
_CHILD = "import sys; sys.path[:] = sys.argv[2:]; import fvkit._gmsh as g; g._serve(sys.argv[1])"


def in_gmsh(
    work: Callable[..., _Result], *arguments: Any, label: str, timeout: float | None = None
) -> _Result:
    """Return ``work(*arguments)``, called in a child process in which Gmsh is initialised.

    `work` must be a function at the top of a module, and take and return plain data. Messages
    start with `label`, which says what is being meshed or read.
    """
    with tempfile.TemporaryDirectory(prefix="fvkit-") as folder:
        answer = Path(folder, "answer")
        try:
            child = subprocess.run(
                [sys.executable, "-c", _CHILD, str(answer), *map(str, sys.path)],
                input=pickle.dumps((work, arguments, label)),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                timeout=timeout,
                check=False,
            )
        except subprocess.TimeoutExpired:
            raise MeshError(f"{label}: Gmsh did not finish within {timeout:g} s.") from None
        except OSError as error:
            raise FvkitError(f"{label}: no process could be started for Gmsh: {error}.") from None
        if child.returncode or not answer.exists():
            last_words = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise MeshError(
                f"{label}: Gmsh stopped with exit code {child.returncode} and no result. "
                f"Check the geometry in Gmsh itself, or try larger cells. {last_words}".strip()
            )
        outcome = pickle.loads(answer.read_bytes())
    if isinstance(outcome, FvkitError):
        raise outcome
    return outcome


def _serve(answer: str) -> None:
    work, arguments, label = pickle.load(sys.stdin.buffer)
    try:
        _start(label)
        outcome = work(*arguments)
    except FvkitError as error:
        outcome = error
    except Exception as error:  # Gmsh raises nothing more specific
        outcome = MeshError(f"{label}: Gmsh failed: {error}")
    Path(answer).write_bytes(pickle.dumps(outcome))


def _start(label: str) -> None:
    try:
        import gmsh

        gmsh.initialize(readConfigFiles=False)
    except ImportError as error:
        raise FvkitError(
            f"{label} needs Gmsh, which is not installed ({error}). Run `pip install gmsh`, or "
            "where that has no wheel, `apt install python3-gmsh`."
        ) from None
    except (OSError, AttributeError) as error:
        raise FvkitError(
            f"{label} needs Gmsh, which cannot load ({error}). Install its system libraries: "
            "`apt install libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1`, or "
            "`dnf install mesa-libGLU libXcursor libXft libXinerama libgomp`."
        ) from None
    gmsh.option.setNumber("General.Terminal", 0)
