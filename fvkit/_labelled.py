"""Telling pandas's and xarray's data from plain arrays, without importing either library."""

from typing import Any

_TIME_NAMES = ("t", "time")


def as_function(value: Any, name: str, per_site: bool = True) -> Any:
    """Turn a series in time into a `TimeSeries`, and a grid into a `Raster`. Leave all else.

    Where there may be a value `per_site`, a series that is merely numbered is a list of those.
    """
    if type(value).__name__ not in ("Series", "DataArray"):
        return value
    # The one import from a higher layer: coefficients are bound below the readers.
    from fvkit.io.data import _foreign

    if value.ndim > 1:
        return _foreign.raster_of(value, name) if _foreign.axes_of(value) else value
    index = _foreign.index_of(value)
    if index is None:
        return value
    timed = index.dtype.kind in "mM" or hasattr(index, "to_timestamp") or not per_site
    if timed or str(index.name).lower() in _TIME_NAMES:
        return _foreign.series_of(value, name)
    return value
