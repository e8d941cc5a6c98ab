"""Time series and rasters from pandas and xarray."""

from typing import Any

import numpy as np

from fvkit._arguments import brief, first, floats, listing
from fvkit.errors import InputError, required
from fvkit.io.data._raster import Raster
from fvkit.io.data._series import TimeSeries

_AXES = (("x", "y"), ("lon", "lat"), ("longitude", "latitude"), ("easting", "northing"))


def index_of(series: Any) -> Any:
    """The pandas index of a Series, or of a DataArray with one axis; else None."""
    if hasattr(series, "dims"):
        return series.indexes.get(series.dims[0]) if series.ndim == 1 else None
    return series.index if getattr(series, "ndim", 0) == 1 and hasattr(series, "iloc") else None


def series_of(series: Any, name: str, origin: Any = None, **options: Any) -> TimeSeries:
    """Dates and durations become seconds; dates count from `origin`, or from the first."""
    pandas = required("pandas", "A labelled series", "gis")
    if (index := index_of(series)) is None:
        raise InputError(f"{name} must be a Series, or a DataArray in time, not {brief(series)}.")
    if isinstance(index, pandas.PeriodIndex):
        index = index.to_timestamp()
    if index.dtype.kind == "M":
        try:
            origin = index.min() if origin is None else pandas.Timestamp(origin)
            index = index - (origin if origin.tz else origin.tz_localize(index.tz))
        except (TypeError, ValueError) as error:
            raise InputError(f"origin does not suit the dates of {name}: {error}") from None
        options["origin"] = origin.to_pydatetime(warn=False)
    elif origin is not None:
        raise InputError(f"origin is a date, but {name} has no dates in its index.")
    if index.dtype.kind not in "iufm":
        raise InputError(
            f"{name} must have numbers, dates or durations in its index, not {brief(index[:1])}. "
            "Convert them with pandas.to_datetime."
        )
    times = index / pandas.Timedelta(seconds=1) if index.dtype.kind == "m" else index
    if (row := first(np.asarray(series.isnull()))) is not None:
        raise InputError(
            f"{name} has no value at {index_of(series)[row]}. Use .dropna() or .fillna(0)."
        )
    try:
        return TimeSeries(np.asarray(times, float), floats(series.to_numpy(), name), **options)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def axes_of(array: Any) -> tuple[str, str] | None:
    """The dimensions of a DataArray that have the coordinates x and y."""
    named = {str(axis).lower(): axis for axis in getattr(array, "dims", ()) if axis in array.coords}
    return next(((named[x], named[y]) for x, y in _AXES if x in named and y in named), None)


def raster_of(array: Any, name: str, crs: Any = None, **options: Any) -> Raster:
    """Take the system and the no-data value from where rioxarray and CF put them."""
    if (axes := axes_of(array)) is None or not hasattr(array, "encoding"):
        raise InputError(
            f"{name} must be a DataArray with the coordinates x and y, or lon and lat, not "
            f"{brief(array)}."
        )
    if others := [axis for axis in array.dims if axis not in axes and array.sizes[axis] > 1]:
        raise InputError(
            f"{name} also varies along {listing(others)}, but a raster has only x and y. Choose "
            f"one layer, as with .isel({others[0]}=0)."
        )
    if crs is None:
        mapping = array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping")
        held = array.coords.get(mapping or "spatial_ref")
        stated = {} if held is None else held.attrs
        crs = stated.get("crs_wkt") or stated.get("spatial_ref") or array.attrs.get("crs")
        crs = crs or (4326 if axes[0].lower().startswith("lon") else None)
    x, y = (array[axis].values for axis in axes)
    values = floats(array.transpose(..., *axes[::-1]).values, name).reshape(len(y), len(x))
    codes = [array.attrs[key] for key in ("_FillValue", "missing_value") if key in array.attrs]
    values = np.where(np.isin(values, codes), np.nan, values)
    values = values * array.attrs.get("scale_factor", 1) + array.attrs.get("add_offset", 0)
    try:
        return Raster(x, y, values, crs=crs, **options)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
