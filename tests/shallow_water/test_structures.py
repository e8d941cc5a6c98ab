"""Weirs, walls, culverts, sections, tracers, wind and infiltration."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from flooding import RUN, valley
from hypothesis import given, settings
from hypothesis import strategies as st
from meshing import l1, moved, order, triangles
from scipy.optimize import brentq

import fvkit as fv

G = 9.81
LINE = fv.interval(0, 100, 20)
SQUARES = fv.rectangle((0, 100), (0, 40), (20, 8))
CLOSED = fv.Wall()


def between(mesh, left, right, structure, until=600, **run):
    """A structure near x = 50, between two waters that absorb their waves."""
    sides = {"left": fv.Radiation(level=left), "right": fv.Radiation(level=right), "*": CLOSED}
    return fv.ShallowWater(
        mesh,
        bed=-10,
        surface=lambda x: np.where(x < 50, left, right),
        boundary=sides,
        structures={"it": structure},
    ).run(until, **run)


def flow(state, name="it"):
    return state.probes[name]["discharge"][-1]


@pytest.mark.parametrize(("left", "right"), [(1, -2), (-2, 0.3), (1.5, 1.3), (0.8, 1.2), (-1, -2)])
def test_a_weir_obeys_its_law_free_and_drowned_both_ways(left, right):
    end = between(LINE, left, right, fv.Weir(50, crest=0))
    tail, head = np.sort(np.maximum(end.surface[9:11], 0))
    drowned = 1.5 * 3**0.5 * tail * (head - tail) ** 0.5
    law = 1.7 * (drowned if tail > 2 * head / 3 else head**1.5)
    assert flow(end) == pytest.approx(np.sign(left - right) * law, rel=1e-6)


@pytest.mark.parametrize("kind", ["squares", pytest.param("triangles", marks=pytest.mark.slow)])
@pytest.mark.parametrize("lean", [0, 7, 20])
def test_a_weir_has_its_own_length_on_any_mesh(kind, lean):
    outline, sides = [(0, 0), (100, 0), (100, 40), (0, 40)], ["bottom", "right", "top", "left"]
    mesh = SQUARES if kind == "squares" else fv.polygon(outline, 6, sides=sides)
    line = shapely.LineString([(50 - 2 * lean, -20), (50 + 2 * lean, 60)])
    end = between(mesh, 1, -3, fv.Weir(line, 0), 200, sections={"below": [(90, 0), (90, 40)]})
    head = end.surface[mesh.centroids[:, 0] < 25].mean()
    assert flow(end) == pytest.approx(1.7 * head**1.5 * np.hypot(40, 2 * lean), rel=0.02)
    assert flow(end, "below") == pytest.approx(flow(end), rel=0.01)


@pytest.mark.slow
def test_a_crest_varies_along_its_line_and_a_breach_opens_it():
    line = [(50, 0), (50, 40)]
    sloping = between(SQUARES, 1, -3, fv.Weir(line, [0, 2]), 200)
    head = sloping.surface[SQUARES.centroids[:, 0] < 25].mean()
    assert flow(sloping) == pytest.approx(1.7 * 20 * head**2.5 / 2.5, rel=0.03)
    breach = fv.Weir(line, lambda y, t: 2 - 2 * np.clip(t / 10 - 5, 0, 1) * (abs(y - 20) < 5))
    end = between(SQUARES, 1, -3, breach, 200)
    assert not end.probes["it"]["discharge"][end.probes["it"]["t"] < 54].any()
    assert flow(end) == pytest.approx(1.7 * 10 * end.sample("surface", (47, 20)) ** 1.5, rel=0.01)


def test_a_thin_wall_holds_two_lakes_apart():
    mesh = SQUARES.with_face_group("fence", lambda x: x == 50)
    lakes = {"bed": lambda y: y / 100, "surface": lambda x: 1.0 + (x < 50)}
    for walls in (
        {"boundary": {"fence": CLOSED, "*": CLOSED}},
        {"boundary": CLOSED, "structures": {"wall": fv.Weir([(50, 0), (50, 40)], np.inf)}},
    ):
        assert fv.ShallowWater(mesh, **lakes, **walls).run(100).max_speed.max() < 1e-12


@pytest.mark.parametrize("crest", [-0.5, -0.01])
def test_ripples_over_a_drowned_weir_do_not_grow(crest):
    mesh, random = triangles(0.1), np.random.default_rng(0)
    lake = fv.ShallowWater(
        mesh,
        random.uniform(-0.5, -0.3, mesh.n_cells),
        surface=1e-9 * random.uniform(-1, 1, mesh.n_cells),
        boundary=CLOSED,
        structures={"it": fv.Weir([(0.3, -1), (0.7, 2)], crest)},
    ).run(10)
    assert np.abs(lake.velocity).max() < 1e-8


def piped(left, right, culvert):
    """Two deep basins with a wall between them, and the levels at the culvert's ends."""
    end = fv.ShallowWater(
        LINE,
        bed=-30,
        surface=lambda x: np.where(x < 50, left, right),
        boundary={"left": fv.Radiation(), "right": fv.Radiation()},
        structures={"wall": fv.Weir(50, np.inf), "it": culvert},
    ).run(100)
    return flow(end), *end.surface[[8, 11]]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_drowned_culvert_is_under_outlet_control(sign):
    culvert = fv.Culvert(42, 58, 1.2, length=30, barrels=2, invert=-8)
    discharge, left, right = piped(sign, -sign, culvert)
    area, losses = np.pi * 0.6**2, 1.5 + 2 * G * 0.013**2 * 30 / 0.3 ** (4 / 3)
    speed = np.sqrt(2 * G * abs(left - right) / losses)
    assert discharge == pytest.approx(sign * 2 * area * speed, rel=1e-9)
    assert piped(sign, -sign, replace(culvert, flap=True))[0] == max(discharge, 0)


@pytest.mark.parametrize("level", [0.5, 3])
@pytest.mark.parametrize("pipe", [True, False])
def test_a_steep_culvert_is_under_inlet_control(level, pipe):
    size = {"diameter": 1} if pipe else {"width": 2, "height": 1}
    discharge, head, _ = piped(level, -5, fv.Culvert(42, 58, invert=(0, -1), **size))
    # The curves of HDS-5 (Schall and others, 2012), in feet, for concrete with a square edge.
    area, c, y = (np.pi / 4, 0.0398, 0.67) if pipe else (2, 0.0400, 0.80)
    submerged = area * np.sqrt((head - y) / c) / 1.811 if head > 1 else None
    free = 0.42 if pipe else 2 * 1.705 * head**1.5  # by critical flow at the entrance
    assert discharge == pytest.approx(submerged or free, rel=0.12)


@pytest.mark.slow
def test_a_steady_section_passes_the_inflow():
    mesh = fv.polygon([(0, 0), (100, 0), (100, 40), (0, 40)], 8, sides={"in": [3], "out": [1]})
    sections = {
        "straight": [(30, 0), (30, 40)],
        "bent and reversed": shapely.LineString([(80, 45), (40, 20), (70, -5)]),
        "inlet": [(0, 0), (0, 40)],
        "group": "out",
        "ring": shapely.Point(50, 20).buffer(12),
    }
    end = fv.ShallowWater(
        mesh,
        lambda x: -x / 500,
        depth=0.5,
        friction=fv.Manning(0.04),
        boundary={
            "in": fv.Discharge(10, concentration=2),
            "out": fv.NormalDepth(2e-3),
            "*": CLOSED,
        },
        tracers={"salt": 0},
    ).run(4000, sections=sections)
    assert [flow(end, name) for name in sections] == pytest.approx(
        [10, -10, 10, 10, 0], abs=1e-6 * 10
    )
    assert end.probes["straight"]["salt"][-1] == pytest.approx(20, rel=1e-6)


@pytest.mark.parametrize("local_steps", [pytest.param(False, marks=pytest.mark.slow), True])
def test_everything_together_closes_and_resumes(tmp_path, local_steps):
    model, path = valley(local_steps=local_steps), tmp_path / "valley.npz"
    whole = model.run(**RUN)
    assert all(budget.imbalance < 1e-12 for budget in whole.budgets.values())
    assert list(whole.budgets) == ["depth", "dye", "salt"]
    assert min(np.abs(whole.probes[name]["discharge"]).max() for name in ("levee", "pipe")) > 0.1
    assert 0 <= whole.dye.min() <= whole.dye.max() <= 5
    model.run(**RUN | {"until": RUN["every"]}, checkpoint=path)
    resumed = model.run(**RUN, start=path)
    for name, values in whole.fields.items():
        assert np.array_equal(values, resumed.fields[name]), name
    for name, series in whole.probes.items():
        assert np.array_equal(series["discharge"], resumed.probes[name]["discharge"]), name
    assert all(dict(whole.budgets[name]) == dict(resumed.budgets[name]) for name in whole.budgets)

    whole.write(tmp_path / "valley.vtu")
    saved = fv.read_results(tmp_path / "valley.vtu")[0]
    assert dict(saved.budgets["dye"]) == dict(whole.budgets["dye"])
    later = model.run(whole.t + 1e-3, start=saved)
    assert later.infiltrated == pytest.approx(whole.infiltrated, abs=1e-6)
    assert later.dye * later.depth == pytest.approx(whole.dye * whole.depth, abs=1e-2)
    assert all(budget.imbalance < 1e-12 for budget in later.budgets.values())


def test_a_section_sums_to_what_is_stored_beyond_it_with_local_steps():
    model = replace(
        valley(local_steps=True), rain=0, infiltration=None, boundary=CLOSED, inflows=()
    )
    first, end = model.evolve(30, sections={"all": [(60, -1), (60, 41)]})
    series, beyond = end.probes["all"], model.mesh.centroids[:, 0] > 60
    for key, amounts in [("discharge", lambda s: s.depth), ("salt", lambda s: s.depth * s.salt)]:
        gained = (model.mesh.volumes * (amounts(end) - amounts(first)))[beyond].sum()
        assert series[key][1:] @ np.diff(series["t"]) == pytest.approx(gained, rel=1e-11)


@settings(max_examples=12)
@given(st.booleans(), st.sampled_from([1, 2]), st.sampled_from([0, -0.02]), st.integers(0, 1000))
def test_tracers_keep_their_mass_and_bounds_through_wetting_and_drying(local, order, pump, seed):
    mesh, random = moved(valley().mesh, 0.02), np.random.default_rng(seed)
    end = fv.ShallowWater(
        mesh,
        random.uniform(-0.2, 0.2, mesh.n_cells),
        depth=np.maximum(random.uniform(-1, 1, mesh.n_cells), 0) ** 4,
        velocity=random.uniform(-2, 2, (mesh.n_cells, 2)),
        boundary=fv.Level(0, concentration={"uniform": 3, "rough": 1}),
        inflows=[fv.Well((1, 0.4), pump)],
        infiltration=-pump,
        structures={
            "a": fv.Weir([(1.1, 0), (0.9, 1)], 0),
            "b": fv.Culvert((0.5, 0.3), (1.5, 0.5), 0.1),
        },
        tracers={"uniform": 3, "rough": random.uniform(0, 1, mesh.n_cells)},
        local_steps=local,
        order=order,
    ).run(0.3)
    assert all(budget.imbalance < 1e-12 for budget in end.budgets.values())
    assert (end.uniform == 3).all()
    assert -1e-14 <= end.rough.min() <= end.rough.max() <= 1 + 1e-14


def test_a_tracer_is_carried_to_second_order_and_decays():
    def wave(x, y):
        return np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y)

    meshes, errors = [fv.rectangle((0, 1), (0, 1), (n, n), periodic=True) for n in (20, 40)], []
    for mesh in meshes:
        tracers = {"dye": fv.Tracer(wave, decay=0.3)}
        first, end = fv.ShallowWater(mesh, depth=0.1, velocity=(1, 1), tracers=tracers).evolve(1)
        errors.append(l1(mesh, end.dye - np.exp(-0.3) * first.dye))
    assert order(meshes, errors) > 1.7


def test_rain_dilutes_a_tracer_and_evaporation_leaves_it_behind():
    pond = {"depth": 0.1, "tracers": {"salt": 6}, "boundary": CLOSED}
    assert fv.ShallowWater(LINE, rain=1e-3, **pond).run(50).salt == pytest.approx(4)
    half, dry = list(fv.ShallowWater(LINE, rain=-1e-3, **pond).evolve(120, every=[50]))[1:]
    assert half.salt == pytest.approx(12)
    assert dry.budgets["salt"]["rain"] == pytest.approx(-60)


def test_a_spill_delivers_its_mass_and_is_never_ignored():
    spill = fv.Well(
        50, 0.1, concentration=fv.TimeSeries([0, 3, 4, 5, 20], [0, 0, 8, 0, 0]), name="spill"
    )
    model = fv.ShallowWater(LINE, depth=1, inflows=spill, tracers={"dye": 0}, boundary=CLOSED)
    assert model.run(20).budgets["dye"].storage == pytest.approx(0.8, rel=1e-12)
    with pytest.warns(fv.FvkitWarning, match="no tracer"):
        replace(model, tracers=None)


@pytest.mark.parametrize("wind", [-20, lambda t: -20 * min(t / 5000, 1), lambda x: -20 + 0 * x])
def test_wind_tilts_a_lake(wind):
    mesh = fv.interval(0, 2000, 20)
    lake = fv.ShallowWater(
        mesh,
        -2,
        surface=0,
        wind=wind,
        friction=fv.Drag(1),
        boundary={"left": CLOSED, "right": fv.Radiation()},
    ).run(40_000)
    tilt = G * np.diff(lake.depth**2) / 2 / 100
    assert tilt[2:-2] == pytest.approx(-1.225e-3 * 2.1e-3 * 400, rel=1e-3)


def test_a_soil_follows_green_and_ampt_and_takes_light_rain_whole():
    ponded = fv.ShallowWater(
        LINE, depth=1, infiltration=fv.GreenAmpt(1e-5, 0.2, 0.3), boundary=CLOSED
    )
    exact = brentq(lambda f: f - 0.06 * np.log1p(f / 0.06) - 1e-5 * 3600, 1e-6, 1)
    assert ponded.run(3600).infiltrated == pytest.approx(exact, rel=1e-4)
    end = replace(ponded, depth=0, rain=1e-6, infiltration=2e-6).run(3600)
    assert not end.max_depth.any()
    assert end.budget["infiltration"] == pytest.approx(-0.36, rel=1e-13)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"structures": [fv.Weir(50, 0)]}, "must be a dict"),
        (lambda: {"structures": {"a": fv.Wall()}}, "fv.Weir or"),
        (lambda: {"structures": {"a": fv.Weir([(200, 0), (200, 9)], 0)}}, "crosses no face"),
        (lambda: {"structures": {"a": fv.Weir("left", 0)}}, "on the boundary"),
        (lambda: {"structures": {"a": fv.Weir("levee", 0)}}, "face group"),
        (lambda: {"structures": {"a": fv.Weir([(50, 0), (50, 9)], [1, 2, 3])}}, "each of the 2"),
        (lambda: {"structures": {"a": fv.Weir(shapely.Point(1, 1), 0)}}, "Point"),
        (lambda: {"structures": {"a": fv.Culvert((1, 1), (2, 2), 1)}}, "one cell"),
        (lambda: {"structures": {"a": fv.Culvert((1, 1), (200, 2), 1)}}, "outside the mesh"),
        (lambda: {"structures": {"a": fv.Culvert((1, 1), (20, 2), width=1)}}, "and a height"),
        (lambda: {"tracers": {"depth": 0}}, "none of"),
        (lambda: {"tracers": {"a": 0}, "boundary": fv.Level(1, concentration={"b": 1})}, "tracer"),
        (lambda: {"boundary": fv.NormalDepth(0.01)}, "friction"),
        (lambda: {"boundary": fv.NormalDepth(-1)}, "positive"),
        (lambda: {"boundary": fv.Rating([1, 0], [0, 1])}, "rise"),
        (lambda: {"boundary": fv.Rating([0, 1], [0, -1])}, "outflows"),
        (lambda: {"infiltration": -1}, "non-negative"),
        (lambda: {"infiltration": fv.GreenAmpt(1e-5, 0.1, 30)}, "at most 1"),
        (lambda: {"wind": 10}, "wind has shape"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(fv.InputError, match=message):
        fv.ShallowWater(SQUARES, **({"depth": 1, "boundary": CLOSED} | make()))
