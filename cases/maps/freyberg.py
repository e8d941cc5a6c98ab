"""Freyberg's aquifer, from two GeoTIFFs and site.gpkg in the working folder to a GeoTIFF."""

import fvkit as fv

outline, river, held, wells = (
    fv.read_shapes("site.gpkg", layer) for layer in ("outline", "river", "fixed_heads", "wells")
)
stage, bottom = (river.coefficient(name, fill="nearest") for name in ("stage", "bottom"))

flow = fv.Aquifer(
    fv.polygon(outline, 200),
    conductivity=fv.read_raster("conductivity.tif", fill="nearest"),
    base=fv.read_raster("base.tif", fill="nearest"),
    recharge=1.6e-9,
    wells=[fv.Well(point, rate) for point, rate in zip(wells.points, wells["rate"], strict=True)],
    exchanges={
        "river": fv.River(river, stage, 0.05 / 250**2, bottom),
        "south": fv.Fixed(held, held.coefficient("head", fill="nearest")),
    },
    boundary=fv.NoFlow(),
).solve()

flow.write("results/freyberg.tif", field=["head", "thickness", "river"], cell_size=50)
flow.plot("head", save="results/freyberg.png", contours=True)
