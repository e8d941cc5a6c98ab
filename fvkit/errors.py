"""The exception and warning types."""

import sys
import warnings
from pathlib import Path
from types import FrameType
from typing import Any

__all__ = ["FvkitError", "FvkitWarning", "InputError", "MeshError", "SolverError", "StepError"]

_PACKAGE = Path(__file__).parent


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


def warn(message: str) -> None:
    """Issue an `FvkitWarning` that points at the user's line, however deep the call."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and _is_ours(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FvkitWarning, stacklevel=level)


def _is_ours(frame: FrameType) -> bool:
    name = frame.f_code.co_filename
    # "<string>" is the generated __init__ of a dataclass.
    generated = name == "<string>" and frame.f_code.co_name == "__init__"
    return generated or Path(name).is_relative_to(_PACKAGE)
