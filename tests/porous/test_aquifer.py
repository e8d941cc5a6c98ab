"""`Aquifer` against exact solutions and its own invariants."""

from dataclasses import replace

import numpy as np
import pytest
import resumable
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from meshing import shaken

import fvkit as fv

CLOSED = fv.NoFlow()
GRID = fv.rectangle((0, 100), (0, 100), (5, 5))
SHORE = {"left": fv.Dirichlet(4), "*": CLOSED}
MODEL = fv.Aquifer(GRID, 2, 0, specific_yield=0.2, initial=4, boundary=SHORE)


@pytest.mark.parametrize(
    "kind", ["grid", *(pytest.param(k, marks=pytest.mark.slow) for k in ("triangles", "tensor"))]
)
def test_second_order_over_a_sloping_base(kind):
    def head(x, y):
        return 3 + x + 0.5 * y**2

    xx, xy, yy = (2, 0.6, 1) if kind == "tensor" else (1, 0, 1)

    def recharge(x, y):  # the base is 0.6 x
        thickness = head(x, y) - 0.6 * x
        return -(0.4 * (xx + xy * y) + y * (xy + yy * y) + thickness * yy)

    errors = []
    for n in (8, 16):
        mesh = (
            fv.rectangle((0, 1), (0, 1), (n, n)) if kind == "grid" else shaken(n, kind="triangles")
        )
        conductivity = [[xx, xy], [xy, yy]] if xy else 1
        flow = fv.Aquifer(
            mesh, conductivity, lambda x: 0.6 * x, recharge=recharge, boundary=fv.Dirichlet(head)
        ).solve()
        errors.append(np.sqrt(mesh.volumes @ (flow.head - head(*flow.points.T)) ** 2))
    assert errors[0] / errors[1] > 3.3


def test_a_confined_aquifer_is_darcys():
    def top(x):
        return np.where(x < 40, 1.0, 3.0)

    wells = [fv.Well((50, 50), -0.5, radius=0.1), fv.Well((90, 10), head=5, radius=0.1)]
    flow = replace(MODEL, top=top, wells=wells).solve()
    darcy = fv.Darcy(GRID, lambda x: 2 * top(x), wells=wells, boundary=SHORE).solve()
    assert flow.head == pytest.approx(darcy.head, rel=1e-9)
    assert flow.well_heads == pytest.approx(darcy.well_heads, rel=1e-9)
    assert flow.velocity * flow.thickness[:, None] == pytest.approx(darcy.velocity, abs=1e-9)


def test_the_square_of_the_head_is_linear_on_a_flat_base_down_to_the_bore():
    wells = [fv.Well((50, 50), -3, radius=0.1)]
    flow = replace(MODEL, wells=wells).solve()
    squared = fv.Darcy(GRID, 1, wells=wells, boundary=SHORE | {"left": fv.Dirichlet(16)}).solve()
    assert flow.head**2 == pytest.approx(squared.head, rel=1e-9)
    assert flow.well_heads["well 1"] ** 2 == pytest.approx(squared.well_heads["well 1"], rel=1e-9)


@pytest.mark.parametrize("radius", [None, 0.1])
def test_a_well_that_runs_dry_delivers_what_it_can(radius):
    model = replace(MODEL, wells=[fv.Well((50, 50), -500, radius=radius)])
    with pytest.warns(fv.FvkitWarning, match="'well 1' runs dry: it delivers .* of the 500"):
        flow = model.solve()
    unit = fv.Darcy(GRID, 1, wells=[fv.Well((50, 50), -1, radius=radius)], boundary=SHORE).solve()
    drawdown = 4 - (unit.well_heads["well 1"] if radius else unit.head.min())
    assert flow.budget["well 1"] == pytest.approx(-16 / drawdown, rel=1e-5)
    with pytest.warns(fv.FvkitWarning, match="runs dry at t"):
        late = model.run(20, dt=10, probes={"pump": "well 1"})
    assert -500 < late.probes["pump"]["rate"][-1] < flow.budget["well 1"]
    assert late.budget.imbalance < 1e-10


def test_a_lake_between_dry_banks_stays_at_rest():
    model = replace(MODEL, base=lambda x, y: 0.08 * x + 0.01 * y)
    for flow in (model.run(1e4, dt=5e3), replace(model, initial=None).solve()):
        assert flow.head == pytest.approx(np.maximum(4, model.base(*flow.points.T)), abs=1e-8)
        assert np.abs(flow.flux).max() < 1e-8


@pytest.mark.slow
def test_a_mound_spreads_over_a_dry_base_as_barenblatts():
    def exact(x, t):
        return np.maximum(1 - x**2 / (6 * t ** (2 / 3)), 0) / t ** (1 / 3)

    mesh = fv.interval(-6, 6, 80)
    model = fv.Aquifer(mesh, 1, 0, specific_yield=1, initial=lambda x: exact(x, 1), boundary=CLOSED)
    flow = model.run(5)
    assert np.abs(flow.head - exact(flow.points[:, 0], 6)).mean() < 2e-3
    assert flow.thickness.min() == 0


@pytest.mark.slow
@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0.1, 3, 30]), st.sampled_from([1, [[2, 1], [1, 2]]]))
def test_rough_ground_needs_no_guess_and_keeps_its_water(seed, relief, conductivity):
    random, mesh = np.random.default_rng(seed), fv.rectangle((0, 800), (0, 800), (8, 8))
    base = 500 + relief * random.uniform(size=64)
    exchanges = {
        "river": fv.River(shapely.LineString([(0, 90), (800, 330)]), 501, 0.5, 500.5),
        "springs": fv.Drain("*", base + 5, 0.1),
        "plants": fv.Evaporation("*", 1e-3, base + 2, 3),
    }
    conductivity = np.multiply.outer(10 ** random.uniform(-1, 2, 64), conductivity)
    model = fv.Aquifer(
        mesh, conductivity, base, np.inf, 0.1, recharge=6e-4, exchanges=exchanges, boundary=CLOSED
    )
    steady = model.solve()
    drought = replace(model, recharge=0).run(600, dt=200, start=steady)
    assert max(steady.budget.imbalance, drought.budget.imbalance) < 1e-9
    assert (drought.head >= base).all()
    lost = 0.1 * (drought.thickness - steady.thickness) @ mesh.volumes
    assert sum(drought.budget.values()) == pytest.approx(lost, rel=1e-8)


def test_a_run_resumes_from_a_checkpoint(tmp_path):
    model, path = resumable.aquifer(resumable.GRID), tmp_path / "run.checkpoint"
    model.run(0.2, dt=0.1, checkpoint=path)
    whole, resumed = model.run(0.4, dt=0.1, every=0.2), model.run(0.4, dt=0.1, start=path)
    assert all(np.array_equal(resumed.fields[name], own) for name, own in whole.fields.items())
    assert (dict(resumed.budget), resumed.budget.inflow) == (
        dict(whole.budget),
        whole.budget.inflow,
    )
    with pytest.raises(fv.InputError, match="exchanges"):
        changed = {**model.exchanges, "sea": fv.Fixed("left", 2)}
        replace(model, exchanges=changed).run(0.4, dt=0.1, start=path)


def test_a_map_has_no_head_where_it_is_dry(tmp_path):
    pytest.importorskip("rasterio")
    replace(MODEL, base=lambda x: 0.1 * x).solve().write(tmp_path / "head.tif")
    assert np.isfinite(fv.read_raster(tmp_path / "head.tif").values).mean() == 0.4


def carrying(concentration):
    exchanges = {
        "river": fv.River(
            shapely.LineString([(50, 0), (50, 100)]), 4.5, 0.1, concentration=concentration
        ),
        "lake": fv.Fixed(shapely.Point(30, 90), 5, concentration=concentration),
        "drain": fv.Drain(shapely.Point(30, 10), 3, 1),
    }
    return replace(MODEL, base=lambda x: 8.0 * (x > 80) + 0.01 * x, exchanges=exchanges).solve()


@pytest.mark.parametrize("options", [{}, {"implicit": True, "dispersivity": (5, 5)}])
def test_a_steady_flow_carries_a_solute_in_its_wet_thickness(options):
    flow, inlet = carrying(2), {"left": fv.Dirichlet(2), "*": CLOSED}
    uniform = fv.Transport(flow, 0.3, initial=2, boundary=inlet, **options).run(500)
    assert uniform.concentration == pytest.approx(2, abs=1e-9)
    assert uniform.budget["river"] == pytest.approx(2 * 500 * flow.budget["river"])
    rising = fv.Transport(flow, 0.3, boundary=fv.Outflow(), **options).run(200)
    held = 0.3 * (flow.thickness * rising.concentration) @ GRID.volumes
    assert held > 0
    assert sum(rising.budget.values()) == pytest.approx(held, rel=1e-6)


def test_an_aquifer_brings_its_own_thickness():
    with pytest.raises(fv.InputError, match="has its own thickness"):
        fv.Transport(MODEL.solve(), 0.3, boundary=CLOSED, thickness=4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"top": lambda x: 50 - x}, "top must be above the base"),
        ({"storativity": 1e-4}, "Give a top"),
        ({"specific_yield": 20}, "at most 1"),
        ({"specific_yield": None}, "needs a specific_yield"),
        ({"specific_yield": None, "top": 9, "storativity": 1e-4}, "head is below the top"),
        ({"initial": None}, "Give `initial`"),
        ({"exchanges": {"sea": fv.Fixed("left", -1)}}, "below the base"),
        ({"wells": [fv.Well((5, 5), 1, name="recharge")]}, "already taken"),
    ],
)
def test_a_wrong_aquifer_is_refused(changes, message):
    with pytest.raises(fv.InputError, match=message):
        replace(MODEL, **changes).run(1)


def test_a_steady_state_needs_a_level_and_constant_data():
    with pytest.raises(fv.InputError, match="Nothing sets the level"):
        fv.Aquifer(GRID, 1, 0, boundary=CLOSED).solve()
    with pytest.raises(fv.InputError, match="does not depend on t"):
        replace(MODEL, recharge=lambda t: t).solve()
    with pytest.raises(fv.InputError, match="10 more enters than leaves"):
        replace(MODEL, recharge=1e-3, boundary=CLOSED).solve()


@pytest.mark.parametrize("dt", [0.25, None])
def test_a_river_that_falls_below_its_bottom_during_a_run_is_refused(dt):
    river = fv.River("left", lambda t: 5 - 2 * t, 1, 4)
    options = {"exchanges": {"river": river}, "initial": 5, "boundary": fv.NoFlow()}
    model = fv.Aquifer(fv.interval(0, 100, 10), 1, 0, specific_yield=0.2, **options)
    with pytest.raises(fv.InputError, match="below its bottom"):
        model.run(1, dt)
