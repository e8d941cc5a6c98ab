"""The Merewether flood, from dem.tif and site.gpkg in the working folder to a GeoTIFF."""

import fvkit as fv

outline, ends, houses, land = (
    fv.read_shapes("site.gpkg", layer) for layer in ("outline", "open", "houses", "land")
)
mesh = fv.polygon(outline, 7, sides={"open": ends}, holes=houses, regions=land.by("use"), snap=0.7)
inlet = mesh.volumes[mesh.cell_groups["inlet"]].sum()

flood = fv.ShallowWater(
    mesh,
    bed=fv.read_raster("dem.tif", fill="nearest"),
    depth=0,
    friction=fv.Manning({"road": 0.02, "*": 0.04}),
    rain={"inlet": 19.7 / inlet, "*": 0},
    boundary={"open": fv.Outflow(), "*": fv.Wall()},
).run(until=1000, every=100, output="results/merewether.nc")

flood.write("results/merewether.tif", field=["max_depth", "max_surface"], cell_size=1)
flood.plot("max_depth", save="results/merewether.png", vmax=1.5)
