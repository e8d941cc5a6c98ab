"""Coordinate reference systems. They are kept as WKT, so that pyproj is loaded only for them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from fvkit._arguments import Floats, brief, first, place
from fvkit.errors import InputError, required, warn

_DISTORTION = 0.05  # of lengths; national grids stay within a few percent
_MESH_CRS: ContextVar[str | None] = ContextVar("mesh_crs", default=None)


@dataclass(frozen=True, eq=False)
class OnMap:
    """A user's function of a mesh's coordinates. Any data that it calls learns their system."""

    __wrapped__: Callable[..., Any]  # by this name, `inspect` finds its parameters
    crs: str

    def __call__(self, *arguments: Any) -> Any:
        token = _MESH_CRS.set(self.crs)
        try:
            return self.__wrapped__(*arguments)
        finally:
            _MESH_CRS.reset(token)


def on_map(value: Any, crs: str | None) -> Any:
    """Wrap `value` if it is a function, and the mesh has a system."""
    plain = not callable(value) or isinstance(value, np.ufunc | np.vectorize)
    return value if plain or crs is None else OnMap(value, crs)


def from_mesh(x: Floats, y: Floats, crs: str | None) -> tuple[Floats, Floats]:
    """Take the points at which data is called into its own system, if they are a mesh's."""
    if not differ(source := _MESH_CRS.get(), crs):
        return x, y
    x, y = transformed(np.column_stack([x, y]), source, crs, "The mesh").T
    return x, y


def checked_crs(value: Any, name: str = "crs") -> str | None:
    """Return the WKT of anything that pyproj takes for a system, or None for None."""
    if value is None:
        return None
    pyproj = _pyproj()
    try:
        return str(pyproj.CRS.from_user_input(value).to_wkt())
    except pyproj.exceptions.CRSError:
        raise InputError(
            f'{name} must be a coordinate system, such as "EPSG:32756", not {brief(value)}.'
        ) from None


@lru_cache(maxsize=32)
def as_pyproj(wkt: str | None) -> Any:
    """Return a ``pyproj.CRS``, or None for None."""
    return None if wkt is None else _pyproj().CRS.from_wkt(wkt)


def crs_name(wkt: str | None) -> str:
    """Name a system for a message."""
    return "no stated system" if wkt is None else str(as_pyproj(wkt).name)


def in_degrees(wkt: str | None) -> bool:
    """Whether coordinates are longitude and latitude."""
    return wkt is not None and bool(as_pyproj(wkt).is_geographic)


@lru_cache(maxsize=32)
def differ(source: str | None, target: str | None) -> bool:
    """Whether points must be transformed. What has no system is taken to be in the other's."""
    if source is None or target is None or source == target:
        return False
    return not as_pyproj(source).to_2d().equals(as_pyproj(target).to_2d(), ignore_axis_order=True)


def transformed(points: Floats, source: str | None, target: str | None, name: str) -> Floats:
    """Return rows of x and y, or longitude and latitude, in the `target` system."""
    if not differ(source, target):
        return points
    with _offline():
        try:
            transformer = _transformer(source, target)
        except _pyproj().exceptions.ProjError:
            raise InputError(
                f"{name} is in {crs_name(source)}, and no transformation leads from there to "
                f"{crs_name(target)}. If the two are the same, state that with crs=."
            ) from None
        # Older pyproj takes an array of one number for a scalar, at which NumPy warns.
        result = np.column_stack(
            transformer.transform(*(points[0] if len(points) == 1 else points.T))
        )
    if (row := first(~np.isfinite(result).all(axis=1))) is not None:
        raise InputError(
            f"{name}: the point {place(points[row])} cannot be transformed from "
            f"{crs_name(source)} to {crs_name(target)}. If it is not in the first of these, "
            "state its true system with crs=."
        )
    return result


def local_utm(points: Floats, wkt: str) -> str:
    """Name the UTM zone in which the middle of some points lies."""
    middle = (points.min(axis=0) + points.max(axis=0))[None] / 2
    longitude, latitude = transformed(middle, wkt, checked_crs(4326), "The mesh")[0]
    return f"EPSG:{(32601 if latitude >= 0 else 32701) + int((longitude + 180) % 360 // 6)}"


def warn_of_distortion(points: Floats, wkt: str | None) -> None:
    """Warn if a mesh's coordinates are not lengths on the ground, as a model takes them to be."""
    if wkt is None or points.shape[1] != 2:
        return
    fault = "is in degrees" if in_degrees(wkt) else None
    if as_pyproj(wkt).is_projected:
        projection = _pyproj().Proj(as_pyproj(wkt).to_2d())
        middle = projection(*(points.min(axis=0) + points.max(axis=0)) / 2, inverse=True)
        factors = projection.get_factors(*middle)
        scale = max(factors.meridional_scale, factors.parallel_scale, key=lambda k: abs(k - 1))
        if _DISTORTION < abs(scale - 1) < np.inf:
            fault = f"has lengths {scale:.3g} times those on the ground"
    if fault:
        warn(
            f"The mesh {fault} ({crs_name(wkt)}), but the model takes its coordinates for true "
            f'lengths. Project it first: mesh.to_crs("{local_utm(points, wkt)}").'
        )


def extent_of(bounds: Any, wkt: str | None) -> str:
    """Format (xmin, ymin, xmax, ymax) and their system for a message."""
    return f"{place(bounds[:2])} to {place(bounds[2:])} in {crs_name(wkt)}"


@lru_cache(maxsize=32)
def _transformer(source: str, target: str) -> Any:
    ends = as_pyproj(source).to_2d(), as_pyproj(target).to_2d()
    return _pyproj().Transformer.from_crs(*ends, always_xy=True)


@contextmanager
def _offline() -> Iterator[None]:
    """Keep PROJ from fetching datum grids, which some installations allow by default."""
    network = _pyproj().network
    enabled = network.is_network_enabled()
    network.set_network_enabled(False)
    try:
        yield
    finally:
        network.set_network_enabled(enabled)


def _pyproj() -> Any:
    return required("pyproj", "A coordinate system", "gis")
