"""Crests, sills, outlets, films, gauges and maps."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from meshing import moved, triangles

import fvkit as fv

G, BROAD_CREST = 9.81, 1.705
SLOPE, MANNING = 1e-3, 0.03
NORMAL = (MANNING / SLOPE**0.5) ** 0.6  # the depth of 1 m²/s
REACH = fv.rectangle((0, 1000), (0, 40), (50, 2))


def spilled(mesh, across, head, length):
    """What a vertical-sided crest 20 m wide passes, as a share of the weir law."""
    *_, before, end = fv.ShallowWater(
        mesh,
        bed=np.where(abs(across) < 10, 0.0, -6),
        surface=np.where(across < -10, head, -6),
        boundary={"left": fv.Radiation(level=head), "right": fv.Level(-9), "*": fv.Wall()},
    ).evolve(400, every=100)
    discharge = (before.budget["right"] - end.budget["right"]) / 100
    return discharge / (length * BROAD_CREST * end.surface[across < -20].mean() ** 1.5)


@pytest.mark.parametrize(("cells", "head"), [(40, 0.2), (40, 0.7), (160, 0.7)])
def test_a_resolved_crest_obeys_the_weir_law(cells, head):
    mesh = fv.interval(0, 200, cells)
    assert spilled(mesh, mesh.centroids[:, 0] - 110, head, 1) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("degrees", [20, 45])
def test_an_oblique_crest_passes_more_than_in_anuga(degrees):
    mesh, angle = fv.rectangle((0, 200), (0, 60), (40, 12)), np.radians(degrees)
    across = (mesh.centroids - (100, 30)) @ (np.cos(angle), np.sin(angle))
    # ANUGA 4.2.0 (DE0) needs a head of 0.92 m for what the law passes with 0.70 m.
    assert (0.70 / 0.92) ** 1.5 < 0.75 < spilled(mesh, across, 0.7, 60 / np.cos(angle)) < 1.02


@settings(max_examples=6)
@given(st.booleans(), st.integers(0, 1000))
def test_water_above_a_sill_drains_to_it(quadrilaterals, seed):
    mesh = fv.rectangle((0, 16), (0, 16), (8, 8)) if quadrilaterals else moved(triangles(0.2), 16)
    bed = np.random.default_rng(seed).uniform(0, 1, mesh.n_cells)
    model = fv.ShallowWater(
        mesh, bed, surface=1.2, friction=fv.Manning(0.02), boundary=fv.Level(-1)
    )
    sills, outer = np.full(mesh.n_cells, np.inf), mesh.face_cells[mesh.boundary_faces, 0]
    sills[outer], pairs = bed[outer], mesh.face_cells[mesh.face_cells[:, 1] >= 0].T
    for one, other in [pairs, pairs[::-1]] * mesh.n_cells:
        np.minimum.at(sills, one, np.maximum(sills[other], bed[one]))
    assert (model.run(2000).surface - sills).max() < 0.01


def river(bed, outlet, depth=NORMAL, mesh=REACH, **options):
    boundary = {"left": fv.Discharge(40), "right": outlet, "*": fv.Wall()}
    return fv.ShallowWater(
        mesh, bed, depth=depth, friction=fv.Manning(MANNING), boundary=boundary, **options
    )


@settings(max_examples=8)
@given(
    st.sampled_from([fv.Outflow(), fv.NormalDepth(SLOPE)]),
    st.sampled_from([0, NORMAL, 2]),
    st.floats(0, 0.05),
    st.integers(0, 1000),
)
def test_a_rough_reach_settles_at_its_normal_depth(outlet, depth, sill, seed):
    x = REACH.centroids[:, 0]
    bed = -SLOPE * x + np.random.default_rng(seed).normal(0, 0.02, len(x)) + sill * (x > 980)
    *_, before, end = river(bed, outlet, depth).evolve(16_000, every=4000)
    assert end.depth[abs(x - 500) < 200].mean() == pytest.approx(NORMAL, rel=0.04)
    assert end.depth == pytest.approx(before.depth, abs=2e-3)


@pytest.mark.parametrize("outlet", [fv.Outflow(), fv.NormalDepth(SLOPE)])
def test_a_plane_reach_is_uniform_up_to_its_outlet(outlet):
    end = river(lambda x: -SLOPE * x, outlet, depth=0).run(12_000)
    assert end.depth[REACH.centroids[:, 0] > 200] == pytest.approx(NORMAL, rel=2e-3)


@pytest.mark.parametrize("slope", [0, -5e-4])
def test_an_outflow_over_a_flat_or_rising_bed_holds_no_growing_backwater(slope):
    *_, before, end = river(lambda x: -slope * x, fv.Outflow()).evolve(30_000, every=10_000)
    assert end.depth == pytest.approx(before.depth, abs=1e-3)


def test_an_outflow_leaves_a_still_lake_on_a_slope():
    model = fv.ShallowWater(
        REACH, lambda x: -x / 100, surface=-3, friction=fv.Manning(0.03), boundary=fv.Outflow()
    )
    assert model.run(3000).max_speed.max() < 1e-10


@pytest.mark.parametrize("levels", [[0.0, 1.0, 2.0], [0.5, 0.502, 2.0]], ids=["mild", "steep"])
def test_a_rating_holds_its_level(levels):
    end = river(lambda x: -SLOPE * x, fv.Rating(levels, [20, 60, 200])).run(12_000)
    assert end.surface[REACH.centroids[:, 0] > 980] == pytest.approx(np.mean(levels[:2]), abs=1e-6)
    assert end.budget.imbalance < 1e-12


def test_a_rating_that_is_too_short_is_pointed_out():
    with pytest.warns(fv.FvkitWarning, match="above the rating curve's last level"):
        river(lambda x: -SLOPE * x, fv.Rating([-1, -0.5], [0, 10])).run(10)


@pytest.mark.slow
def test_a_recession_in_a_rough_channel_only_falls():
    channel = [(-10, 0), (10, 0), (10, 500), (-10, 500)]
    outline = [(-110, 0), (-10, 0), (10, 0), (110, 0), (110, 500), (-110, 500)]
    mesh = fv.polygon(outline, 25, regions={"channel": channel}, sides={"outlet": [1]})
    model = fv.ShallowWater(
        mesh,
        bed=lambda x, y: 0.02 * y + 0.05 * np.maximum(abs(x) - 10, 0),
        depth=0,
        rain=2e-5,
        friction=fv.Manning({"channel": 0.15, "*": 0.015}),
        boundary={"outlet": fv.Level(-9), "*": fv.Wall()},
    )
    states = replace(model, rain=0).evolve(6600, every=60, start=model.run(3600))
    assert (np.diff([state.budget["outlet"] for state in states], 2) > 0).all()


@pytest.mark.parametrize("on_faces", [True, False])
def test_a_film_on_roofs_does_not_set_the_step(on_faces):
    mesh, edge = fv.rectangle((0, 50), (0, 50), (20, 20)), 10 if on_faces else 11
    low, high = (
        fv.ShallowWater(
            mesh,
            bed=lambda x, y, height=height: x / 100 + height * ((x % 25 > edge) & (y % 25 > edge)),
            depth=0,
            rain=50 / 3.6e6,
            friction=fv.Manning(0.03),
            boundary={"left": fv.Level(-1), "*": fv.Wall()},
        ).run(600)
        for height in (0, 30)
    )
    fastest = (high.max_speed + np.sqrt(G * high.max_depth)).max()
    assert high.steps < 2 * 600 * fastest / (0.9 * 2.5 / 2)
    assert high.steps < (2.5 if on_faces else 5) * low.steps


@pytest.mark.parametrize("film", [0, 1e-4])
def test_gauges_read_only_the_water_that_they_stand_in(tmp_path, film):
    mesh = triangles(0.1)
    bed = np.where(mesh.centroids[:, 0] > 0.5, 5.0, -2.0)
    model = fv.ShallowWater(mesh, bed, depth=np.maximum(-bed, film), boundary=fv.Wall())
    points = np.random.default_rng(0).uniform(0.3, 0.7, (300, 2))
    points = points[bed[mesh.locate(points)] < 0]
    state = model.run(0, probes={str(k): p for k, p in enumerate(points[:40])})
    state.write(tmp_path / "lake.vtu")
    for read in (state, fv.read_results(tmp_path / "lake.vtu")[0]):
        assert not read.sample("surface", points).any()
        assert not read.sample("max_surface", points).any()
    assert not any(series["surface"].any() for series in state.probes.values())


def surge(n=0.03):
    return fv.ShallowWater(
        REACH,
        bed=lambda x: -x / 1000,
        depth=lambda x: 2.0 * (x < 200),
        friction=fv.Manning(n),
        boundary={"right": fv.Level(-9), "*": fv.Wall()},
    )


def test_the_maps_survive_every_restart(tmp_path):
    first, whole = surge().run(300), surge().run(900, every=300)
    first.write(tmp_path / "first.vtu")
    saved = fv.read_results(tmp_path / "first.vtu")[0]
    for model, start in [(surge(), saved), (surge(0.03 + 1e-9), first)]:
        model.run(600, start=start, checkpoint=tmp_path / "second.npz")
        end = model.run(900, start=tmp_path / "second.npz")
        for name in ("max_depth", "max_surface", "max_speed", "max_hazard", "arrival_time"):
            assert end.fields[name] == pytest.approx(whole.fields[name], rel=1e-5, abs=1e-6), name


def test_the_hazard_is_the_greatest_product_and_not_the_product_of_the_greatest():
    end = surge().run(600, probes={"gauge": REACH.centroids[20]})
    depth, speed = end.probes["gauge"]["depth"], np.hypot(*end.probes["gauge"]["velocity"].T)
    assert end.max_hazard[20] == pytest.approx((depth * speed).max(), rel=1e-12)
    assert end.max_surface[20] == pytest.approx(end.probes["gauge"]["surface"].max(), rel=1e-12)


def test_a_state_names_the_cell_that_limits_its_step():
    mesh = fv.interval(0, 10, 10)
    lake = fv.ShallowWater(
        mesh, lambda x: -1 - 3.0 * (abs(x - 6.5) < 0.5), surface=0, boundary=fv.Wall()
    )
    assert (lake.run(1).limiting_cell, lake.run(1).stable_step) == (6, pytest.approx(0.5 / G**0.5))
    assert fv.ShallowWater(mesh, depth=0, boundary=fv.Wall()).run(1).limiting_cell is None


def test_pictures_leave_dry_land_clear_over_the_terrain(tmp_path):
    state = surge().run(20)
    water, ground = state.plot("max_depth", save=tmp_path / "flood.png").collections
    assert np.array_equal(water.get_array().mask, state.max_depth <= 1e-3 * state.max_depth.max())
    assert ground.zorder < water.zorder
