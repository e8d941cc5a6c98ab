"""A layer of features, and the functions of position that its attributes give."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fvkit._arguments import Floats, brief, first, frozen, listing, place, unknown_name
from fvkit.errors import InputError
from fvkit.io.data._sampling import FILL_REMEDY, Fill, checked_fill, queries
from fvkit.io.data._scattered import Scattered
from fvkit.mesh._crs import as_pyproj, checked_crs, crs_name, extent_of, from_mesh
from fvkit.mesh._shapes import checked_features, crs_of, exploded, features_of, projected

_POINTS_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False, repr=False)
class Shapes:
    """Points, lines or polygons with attributes, as `read_shapes` gives them.

    ``shapes["name"]`` is an attribute's array, and ``shapes[shapes["kind"] == "levee"]`` or
    ``shapes[0]`` is a selection.

    Parameters
    ----------
    geometry : list of geometries, GeoSeries or GeoDataFrame
        It becomes an array of Shapely geometries. A GeoDataFrame also gives the other arguments.
    attributes : dict, optional
        From a name to a value for each feature.
    crs : str, int or pyproj.CRS, optional
    """

    geometry: Any
    attributes: Mapping[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    crs: Any = None
    _name: str = "the shapes"

    def __post_init__(self) -> None:
        source = self.geometry
        empty = isinstance(source, list | np.ndarray) and len(source) == 0
        if (features := np.empty(0, object) if empty else features_of(source, self._name)) is None:
            raise InputError(f"geometry must be Shapely geometries, not {brief(source)}.")
        given = {k: source[k] for k in getattr(source, "columns", ()) if k != source.geometry.name}
        attributes = {str(k): frozen(np.array(v)) for k, v in {**given, **self.attributes}.items()}
        for name, values in attributes.items():
            if values.shape[:1] != features.shape:
                raise InputError(f"attributes[{name!r}] needs {len(features):,} values.")
        vars(self).update(
            geometry=checked_features(features, self._name),
            attributes=attributes,
            crs=as_pyproj(checked_crs(self.crs) or crs_of(source)),
        )

    @property
    def points(self) -> Floats:
        """The coordinates of all the points or vertices in turn, with shape (n, 2)."""
        import shapely

        return np.asarray(shapely.get_coordinates(self.geometry))

    def by(self, attribute: str) -> dict[str, Shapes]:
        """Return the features that have each value of an attribute, as for `regions`."""
        names = np.array([_label(value) for value in self[attribute].tolist()])
        if (row := first(names == "")) is not None:
            raise InputError(f"Feature {row} of {self._name} has no {attribute!r}. Give it one.")
        return {name: self[names == name] for name in dict.fromkeys(names.tolist())}

    def coefficient(
        self, attribute: str, values: Mapping[Any, float] | None = None, *, fill: Fill = None
    ) -> Zones | Scattered:
        """Return an attribute as a function of position.

        A polygon gives its value to the points in it, and the last wins where they overlap.
        Between points, values are interpolated as by `Scattered`.

        Parameters
        ----------
        attribute : str
        values : dict, optional
            From each of the attribute's values, such as a land use, to a number.
        fill : float or "nearest", optional
            What a point outside the shapes gets. By default that is an error.
        """
        import shapely

        numbers = self._numbers(attribute, values)
        parts, owners = exploded(self.geometry)
        dimensions = set(shapely.get_dimensions(parts).tolist())
        if dimensions == {0}:
            return Scattered(self.points, numbers[owners], fill=fill, crs=self.crs)
        if dimensions != {2}:
            raise InputError(f"A coefficient needs {self._name} to be all polygons or all points.")
        return Zones(numbers[owners], self.points, checked_fill(fill), parts, crs_of(self))

    def to_crs(self, crs: Any) -> Shapes:
        """Return the shapes with their vertices transformed to another system."""
        if self.crs is None or crs is None:
            raise InputError("to_crs needs both systems. State that of the shapes with crs=.")
        moved = projected(self.geometry, crs_of(self), checked_crs(crs), self._name)
        return replace(self, geometry=moved, crs=crs)

    @property
    def __geo_interface__(self) -> dict[str, Any]:
        columns = {name: values.tolist() for name, values in self.attributes.items()}
        features = [
            {
                "type": "Feature",
                "geometry": shape and shape.__geo_interface__,
                "properties": {name: values[row] for name, values in columns.items()},
            }
            for row, shape in enumerate(self.geometry)
        ]
        return {"type": "FeatureCollection", "features": features}

    def __len__(self) -> int:
        return len(self.geometry)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if key not in self.attributes:
                raise InputError(f"{self._name}: {unknown_name(key, 'attribute', self.attributes)}")
            return self.attributes[key]
        rows = np.atleast_1d(np.arange(len(self))[key])
        attributes = {name: values[rows] for name, values in self.attributes.items()}
        return replace(self, geometry=self.geometry[rows], attributes=attributes)

    def __repr__(self) -> str:
        system, names = crs_name(crs_of(self)), listing(self.attributes)
        return f"<Shapes of {len(self):,} features in {system}; attributes: {names}>"

    def _numbers(self, attribute: str, values: Mapping[Any, float] | None) -> NDArray[Any]:
        items = self[attribute].tolist()
        if values is not None:
            table = {_label(key): value for key, value in values.items()}
            if missing := sorted({*map(_label, items)} - table.keys()):
                raise InputError(f"values has no number for the {attribute!r} {listing(missing)}.")
            items = [table[_label(item)] for item in items]
        numbers = np.array([_number(item) for item in items], float)
        if (row := first(~np.isfinite(numbers))) is not None:
            raise InputError(
                f"The {attribute!r} of feature {row} of {self._name} is {brief(items[row])}, not a "
                "number. Correct it, or pass a dict of values for the classes."
            )
        return numbers


@dataclass(frozen=True, eq=False, repr=False)
class Zones:
    """A function of position that has a value in each polygon."""

    values: Floats
    vertices: Floats  # by which a checkpoint knows the polygons
    fill: Fill
    _polygons: Any
    _crs: str | None

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Any:
        """Return the values at points, in the shape of `x` and `y`."""
        x, y, shape = queries(x, y)
        points = np.column_stack(from_mesh(x, y, self._crs))
        batches = np.array_split(points, 1 + len(points) // _POINTS_AT_ONCE)
        zones = np.concatenate([self._zones(batch) for batch in batches])
        outside = zones < 0
        if self.fill is None and (row := first(outside)) is not None:
            bounds = [*self.vertices.min(axis=0), *self.vertices.max(axis=0)]
            raise InputError(
                f"The point {place(points[row])} is in none of the polygons, which reach from "
                f"{extent_of(bounds, self._crs)} ({outside.sum():,} of {len(x):,} points are "
                f"not). {FILL_REMEDY}"
            )
        values = self.values[zones]
        if outside.any():
            values[outside] = self.fill
        return values.reshape(shape)[()]

    def __repr__(self) -> str:
        return f"<Values in {len(self.values):,} polygons>"

    def _zones(self, points: Floats) -> NDArray[Any]:
        import shapely

        spots, zones = shapely.points(points), np.full(len(points), -1)
        zone, point = shapely.STRtree(spots).query(self._polygons, "intersects")
        np.maximum.at(zones, point, zone)
        if (outside := np.flatnonzero(zones < 0)).size:
            # A point on the rim may be off it by rounding.
            reach = None if self.fill == "nearest" else 1e-9 * np.ptp(self.vertices, axis=0).max()
            point, zone = self._tree.query_nearest(spots[outside], reach, all_matches=False)
            zones[outside[point]] = zone
        return zones

    @cached_property
    def _tree(self) -> Any:
        import shapely

        return shapely.STRtree(self._polygons)


def _label(value: Any) -> str:
    """An attribute's value as a name. A column of whole numbers with gaps is read as floats."""
    if value is None or value != value:
        return ""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return np.nan
