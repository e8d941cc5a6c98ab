"""What rasters, scattered points and time series have in common."""

from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, brief, floats, frozen, number
from fvkit.errors import InputError

Fill: TypeAlias = float | Literal["nearest"] | None

FILL_REMEDY = 'Check the coordinates and their units, or pass fill="nearest" or fill=<a number>.'

# Far beyond any measurement, yet a product of three such numbers does not overflow.
LARGEST = 1e100


def checked_fill(fill: Any) -> Fill:
    """Return what a point with no data should get."""
    if fill is None:
        return None
    if isinstance(fill, str) and fill == "nearest":
        return "nearest"
    if isinstance(fill, str | bool):
        raise InputError(f'fill must be "nearest" or a number, not {brief(fill)}.')
    return number(fill, "fill")


def finite(value: ArrayLike, name: str) -> Floats:
    """Return `value` as an array with no NaN or infinity."""
    array = floats(value, name)
    sound = np.abs(array) < LARGEST
    if not sound.all():
        index = np.argwhere(~sound)[0].tolist()
        raise InputError(
            f"{name}{index or ''} is {array[tuple(index)]}, but it must be a finite number below "
            f"{LARGEST:g} in size. Correct it or leave it out."
        )
    return array


def queries(x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats, tuple[int, ...]]:
    """Return the coordinates at which values are wanted, flattened, and their common shape."""
    x, y = finite(x, "x"), finite(y, "y")
    try:
        x, y = np.broadcast_arrays(x, y)
    except ValueError:
        raise InputError(f"x has shape {x.shape}, which does not fit y's {y.shape}.") from None
    return x.ravel(), y.ravel(), x.shape


def round_off(*coordinates: Floats | float) -> float:
    """Return the error that a few operations may leave in coordinates of this size."""
    return 16 * float(np.spacing(max(np.abs(array).max() for array in coordinates)))


def span(coordinates: Floats) -> str:
    """Format a range for a message."""
    return f"{coordinates.min():.9g} to {coordinates.max():.9g}"


def settle(instance: Any, **fields: Any) -> None:
    """Replace fields of a frozen dataclass by their checked forms. Arrays become private copies."""
    for name, value in fields.items():
        is_array = isinstance(value, np.ndarray)
        object.__setattr__(instance, name, frozen(value.copy()) if is_array else value)
