"""Picard's iteration, with Anderson's acceleration (1965)."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from fvkit._arguments import Floats
from fvkit._mpi import IndexMap
from fvkit.errors import InputError, SolverError

Result = TypeVar("Result")

_TOLERANCE = 1e-10  # on the change, relative to the range of the values
_MEMORY = 5


def fixed_point(
    improve: Callable[[Floats], tuple[Floats, Result]],
    guess: Floats,
    max_iterations: int,
    index_map: IndexMap,
) -> Result:
    """Iterate until `improve` leaves its argument unchanged, and return its last result."""
    images: list[Floats] = []
    changes: list[Floats] = []
    size, accepted = np.inf, guess
    for iteration in range(max_iterations):
        try:
            with index_map.comm.together():
                image, result = improve(guess)
        except InputError:
            # The user's function is not defined at this iterate, which may have overshot.
            if iteration in (0, max_iterations - 1):
                raise
            guess, images, changes = (guess + accepted) / 2, [], []
            continue
        accepted, previous, size = guess, size, index_map.max(np.abs(image - guess))
        low, high = index_map.span(image)
        if np.isfinite(size) and size <= _TOLERANCE * (high - low) + 1e-13 * max(high, -low):
            return result
        if not np.isfinite(size):
            break
        if size > 2 * previous:
            guess, images, changes = (guess + image) / 2, [], []
            continue
        images, changes = [*images[-_MEMORY:], image], [*changes[-_MEMORY:], (image - guess) / size]
        changes[:-1] = [change * (previous / size) for change in changes[:-1]]
        system = np.column_stack([*np.diff(changes, axis=0), changes[-1]])
        if not index_map.is_serial:  # the ranks' triangular factors have the same least squares
            system = np.vstack(index_map.comm.allgather(np.linalg.qr(system[index_map.owned], "r")))
        weights = np.linalg.lstsq(system[:, :-1], system[:, -1], rcond=1e-10)[0]
        guess = image - weights @ np.diff(images, axis=0)
    raise SolverError(
        f"The iteration on the coefficients that depend on u did not converge: after "
        f"{iteration + 1} rounds it still changed u by {size:.3g}."
    )
