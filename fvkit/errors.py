"""The exception and warning types."""

import contextlib
import importlib
import re
import sys
import warnings
from pathlib import Path
from types import FrameType
from typing import Any

__all__ = ["FvkitError", "FvkitWarning", "InputError", "MeshError", "SolverError", "StepError"]

_PACKAGE = Path(__file__).parent
# How SuperLU, C++, HDF5, expat, VTK, the system and its loader report a failed allocation.
_NO_MEMORY = re.compile(
    r"malloc fail|bad_alloc|memory ?(error|allocation failed)|(out of|not enough) memory"
    r"|(cannot|unable to) allocate|failed to map segment|can't start new thread",
    re.IGNORECASE,
)


class FvkitError(Exception):
    """Base of every error that fvkit raises.

    Attributes
    ----------
    state : State or None
        If the error stopped a run, the state at its last output time.
    """

    state: Any = None


class InputError(FvkitError, ValueError):
    """An argument or a data file cannot be used as it is."""


class MeshError(InputError):
    """A mesh, or the file that should hold one, is not valid."""


class StepError(FvkitError):
    """A time step is unstable, or the solution has stopped being finite."""


class SolverError(FvkitError):
    """A system of equations could not be solved to its tolerance."""


class FvkitWarning(UserWarning):
    """The computation goes on, but may not be what was meant."""


class _MissingPackageError(FvkitError, ImportError):
    pass


class _OutOfMemoryError(FvkitError, MemoryError):
    """Not a `SolverError` or an `InputError`, to which a caller would answer by trying again."""


def out_of_memory(task: str) -> MemoryError:
    """Say that the memory ran out in a `task`, such as "reading a.vtu"."""
    return _OutOfMemoryError(
        f"Ran out of memory while {task}. Free some, raise the job's limit, or use a smaller mesh."
    )


def check_memory(failure: BaseException | str, task: str) -> None:
    """Raise `out_of_memory` if that is what a `failure` means, before anything else is blamed."""
    if isinstance(failure, _OutOfMemoryError):
        raise failure
    if isinstance(failure, MemoryError) or _NO_MEMORY.search(str(failure)):
        raise out_of_memory(task) from failure if isinstance(failure, BaseException) else None


def required(module: str, purpose: str, extra: str) -> Any:
    """Import a `module` that comes with one of fvkit's optional extras."""
    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError) as error:  # the second if a native library is missing
        package = module.partition(".")[0]
        check_memory(error, f"loading {package}")
        raise _MissingPackageError(
            f"{purpose} needs {package}, which cannot be imported ({error}). Run "
            f"`pip install {package}`, or install fvkit with its extra [{extra}]."
        ) from error


def warn(message: str) -> None:
    """Issue an `FvkitWarning` that points at the user's line, however deep the call."""
    warnings.warn(message, FvkitWarning, stacklevel=outside_caller()[1])


def outside_caller() -> tuple[FrameType, int]:
    """The innermost frame that is not fvkit's, and how many calls away it is."""
    frame, level = sys._getframe(), 0
    while frame.f_back and _is_ours(frame):
        frame, level = frame.f_back, level + 1
    return frame, level


def _is_ours(frame: FrameType) -> bool:
    name = frame.f_code.co_filename
    # "<string>" is the generated __init__ of a dataclass.
    generated = name == "<string>" and frame.f_code.co_name == "__init__"
    return generated or name == contextlib.__file__ or Path(name).is_relative_to(_PACKAGE)
