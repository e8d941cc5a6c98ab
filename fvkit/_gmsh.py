"""Running Gmsh in a child process.

Gmsh has one global session, prints as it goes and can crash. In a process of its own it disturbs
neither the user's threads nor their own session, and a crash becomes an exception.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from fvkit._child import in_child
from fvkit.errors import FvkitError, check_memory

_Result = TypeVar("_Result")


def in_gmsh(
    work: Callable[..., _Result],
    *arguments: Any,
    label: str,
    advice: str = "Check the geometry in Gmsh itself, or try larger cells.",
    timeout: float | None = None,
) -> _Result:
    """Return ``work(*arguments)``, called in a child process in which Gmsh is initialised.

    Messages start with `label`, which says what is being meshed or read. See `in_child`.
    """
    who = f"{label}: Gmsh"
    return in_child(_started, label, work, *arguments, who=who, advice=advice, timeout=timeout)


def _started(label: str, work: Callable[..., _Result], *arguments: Any) -> _Result:
    _start(label)
    return work(*arguments)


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
        check_memory(error, "loading Gmsh")
        raise FvkitError(
            f"{label} needs Gmsh, which cannot load ({error}). Install its system libraries: "
            "`apt install libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1`, or "
            "`dnf install mesa-libGLU libXcursor libXft libXinerama libgomp`."
        ) from None
    gmsh.option.setNumber("General.Terminal", 0)
