"""Save the public data of Merewether or Freyberg as GIS files, for the studies in cases/maps.

Usage: public_maps.py SOURCE TARGET, where SOURCE is the folder merewether or freyberg.
"""

import sys
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import rasterio.shutil
import shapely


def merewether(source: Path, target: Path) -> None:
    def polygon(path: Path) -> shapely.Polygon:
        return shapely.Polygon(np.loadtxt(path, delimiter=","))

    outline, inlet = polygon(source / "extent.csv"), shapely.Point(382265, 6354280).buffer(10, 3)
    layers = {
        "outline": {"geometry": [outline]},
        "open": {"geometry": [shapely.LineString(outline.exterior.coords[1:4])]},
        "houses": {"geometry": [*map(polygon, sorted(source.glob("houses/*.csv")))]},
        "land": {
            "geometry": [polygon(source / "RoadPolygon.csv"), inlet],
            "use": ["road", "inlet"],
        },
    }
    for name, columns in layers.items():
        geopandas.GeoDataFrame(columns, crs=32756).to_file(target / "site.gpkg", layer=name)
    rasterio.shutil.copy(source / "topography1.asc", target / "dem.tif", driver="GTiff")


def freyberg(source: Path, target: Path) -> None:
    for name in ("base", "conductivity"):
        rasterio.shutil.copy(source / f"{name}.asc", target / f"{name}.tif", driver="GTiff")
    for name in ("river", "fixed_heads", "wells"):
        table = pd.read_csv(source / f"{name}.csv")
        if name == "river":  # MODFLOW leaves out its last cell, whose head is held
            table = table.iloc[:-1].copy()
        points = geopandas.points_from_xy(table.pop("x"), table.pop("y"))
        # The first two are whole cells.
        shapes = points if name == "wells" else points.buffer(125, cap_style="square")
        frame = geopandas.GeoDataFrame(
            table, geometry=shapes, crs='LOCAL_CS["grid",UNIT["metre",1]]'
        )
        frame.to_file(target / "site.gpkg", layer=name)
    corners = 250.0 * np.argwhere(np.loadtxt(source / "modflow_head.asc", skiprows=6)[::-1].T > 0)
    outline = shapely.union_all(shapely.box(*corners.T, *(corners + 250).T)).simplify(0)
    geopandas.GeoSeries([outline], crs=frame.crs).to_file(target / "site.gpkg", layer="outline")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    source, target = map(Path, sys.argv[1:])
    target.mkdir(parents=True, exist_ok=True)
    (merewether if (source / "houses").exists() else freyberg)(source, target)
