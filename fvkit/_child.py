"""Calling a library in a child process.

There its prints and its global state disturb nobody, and an exit, a crash or a hang becomes an
exception.
"""

import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from fvkit.errors import FvkitError, MeshError, check_memory

_Result = TypeVar("_Result")

# The child takes our search path, so that it imports the same fvkit and not the user's script.
_CHILD = f"import sys; sys.path[:] = sys.argv[2:]; import {__name__} as c; c._serve(sys.argv[1])"
_KILLED = -9


def in_child(
    work: Callable[..., _Result],
    *arguments: Any,
    who: str,
    advice: str = "",
    timeout: float | None = None,
) -> _Result:
    """Return ``work(*arguments)``, called in a child process.

    `work` must be a function at the top of a module, and take and return plain data. Messages
    start with `who`, which names the library. They give `advice` if the child leaves no result.
    """
    with tempfile.TemporaryDirectory(prefix="fvkit-") as folder:
        answer = Path(folder, "answer")
        try:
            child = subprocess.run(
                [sys.executable, "-c", _CHILD, str(answer), *map(str, sys.path)],
                input=pickle.dumps((work, arguments, who)),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                timeout=timeout,
                check=False,
            )
        except subprocess.TimeoutExpired:
            raise MeshError(f"{who} did not finish within {timeout:g} s.") from None
        except OSError as error:
            check_memory(error, f"starting {who}")
            raise FvkitError(f"{who} could not be started: {error}.") from None
        if child.returncode or not answer.exists():
            printed = child.stderr.decode(errors="replace").strip()
            check_memory(printed[-500:], f"running {who}")
            if child.returncode == _KILLED:
                advice = "The system killed it, as it does when it runs out of memory."
            last_words = printed.rpartition("\n")[2]
            raise MeshError(
                f"{who} stopped with exit code {child.returncode} and no result. "
                f"{advice} {last_words}".strip()
            )
        outcome = pickle.loads(answer.read_bytes())
    if isinstance(outcome, FvkitError):
        raise outcome
    return outcome


def _serve(answer: str) -> None:
    work, arguments, who = pickle.load(sys.stdin.buffer)
    try:
        outcome = _attempt(work, arguments, who)
    except FvkitError as error:
        outcome = error
    Path(answer).write_bytes(pickle.dumps(outcome))


def _attempt(work: Callable[..., Any], arguments: Any, who: str) -> Any:
    try:
        return work(*arguments)
    except FvkitError:
        raise
    except Exception as error:  # Gmsh, for one, raises nothing more specific
        check_memory(error, f"running {who}")
        raise MeshError(f"{who} failed: {str(error) or type(error).__name__}") from None
