"""Measured data as functions of position or time: rasters, scattered points and time series."""

from fvkit.io.data._raster import Raster
from fvkit.io.data._read_points import read_points
from fvkit.io.data._read_raster import read_raster
from fvkit.io.data._read_series import read_series
from fvkit.io.data._scattered import Scattered
from fvkit.io.data._series import TimeSeries

__all__ = ["Raster", "Scattered", "TimeSeries", "read_points", "read_raster", "read_series"]
