"""`River`, `Drain`, `Evaporation` and `Fixed`, on each model that takes them."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from meshing import shaken

import fvkit as fv

CLOSED = fv.NoFlow()
GRID = fv.rectangle((0, 1), (0, 1), (4, 4))
BENT = shapely.LineString([(0.1, 0.1), (0.5, 0.4), (0.5, 2)])


@pytest.mark.parametrize("mesh", [GRID, shaken(4, kind="triangles")])
@pytest.mark.parametrize(
    ("where", "size", "moment"),
    [
        ("*", 1, 0.5),
        ("right", 1, 1),
        (BENT, 1.1, 0.45),
        (shapely.LineString([(1, 0), (1, 0.6)]), 0.6, 0.6),
        (shapely.box(0.3, -1, 0.32, 0.5), 0.01, 0.0031),
        (shapely.MultiPoint([(0.9, 0.3), (0.1, 0.1), (0.11, 0.1)]), 3, 1.11),
    ],
)
def test_a_conductance_is_for_each_unit_of_the_shape(mesh, where, size, moment):
    """The head is below the bed, so the river loses its depth times its conductance."""
    exchanges = {"river": fv.River(where, lambda x: 11 + x, 2, 10)}
    flow = fv.Darcy(mesh, 100, boundary=fv.Dirichlet(0), exchanges=exchanges).solve()
    assert flow.budget["river"] == pytest.approx(2 * (size + moment), rel=1e-9)
    assert flow.river @ mesh.volumes == pytest.approx(flow.budget["river"])


def test_an_interior_face_group_is_its_line():
    line = shapely.LineString([(0.5, 0), (0.5, 1)])
    mesh = GRID.with_face_group("canal", line)
    flows = [
        fv.Darcy(mesh, 1, 1, boundary=CLOSED, exchanges={"canal": fv.Drain(where, 0, 2)}).solve()
        for where in ("canal", line)
    ]
    assert flows[0].head == pytest.approx(flows[1].head)
    assert flows[0].head.min() == pytest.approx(0.5)


def test_points_take_values_in_their_own_order():
    points = shapely.points([(0.9, 0.9), (0.1, 0.1)])
    flow = fv.Darcy(GRID, 1, boundary=CLOSED, exchanges={"bores": fv.Fixed(points, [5, 1])}).solve()
    assert flow.head[GRID.locate([(0.9, 0.9), (0.1, 0.1)])] == pytest.approx([5, 1], abs=1e-12)
    assert flow.budget.inflow["bores"] == pytest.approx(flow.budget.outflow["bores"])
    assert flow.budget.inflow["bores"] > 1


def test_a_leaky_aquifer_in_darcy_and_in_diffusion():
    mesh, ends = fv.interval(0, 3, 90), {"left": fv.Dirichlet(1), "right": CLOSED}
    options = {"boundary": ends, "exchanges": {"aquitard": fv.River("*", 0, 4)}}
    flow, state = fv.Darcy(mesh, 1, **options).solve(), fv.Diffusion(mesh, 1, **options).solve()
    exact = np.cosh(2 * (3 - flow.points[:, 0])) / np.cosh(6)
    assert flow.head == pytest.approx(exact, abs=1e-3)
    assert state.u == pytest.approx(flow.head, abs=1e-9)
    assert state.aquitard == pytest.approx(-4 * state.u)
    assert state.budget.outflow["aquitard"] == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("options", [{"dt": 0.5}, {}])
def test_rates_in_time_deliver_their_integrals(options):
    pulse = fv.TimeSeries([0, 0.3, 0.35, 0.4, 1], [0, 0, 2, 0, 0])
    exchanges = {"plants": fv.Evaporation("*", pulse, 1, 0.5)}
    model = fv.Aquifer(GRID, 1, 0, np.inf, 0.2, 0, pulse, (), exchanges, 5, CLOSED)
    budget = model.run(1, **options).budget
    assert [budget["recharge"], budget["plants"]] == pytest.approx([0.1, -0.1], rel=1e-9)


@pytest.mark.parametrize(("theta", "dt"), [(1, 0.05), (0.5, 0.05), (1, None)])
def test_a_held_value_follows_time_and_pays_for_it(theta, dt, tmp_path):
    mesh = fv.interval(0, 1, 10)
    exchanges = {"heater": fv.Fixed("left", lambda t: np.sin(3 * t))}
    model = fv.Diffusion(mesh, 0.1, 2, boundary=CLOSED, theta=theta, exchanges=exchanges)
    state = model.run(1, dt)
    assert state.u[0] == pytest.approx(np.sin(3), abs=1e-9)
    assert state.budget["heater"] == pytest.approx(2 * state.u @ mesh.volumes, rel=1e-9)
    assert min(state.budget.inflow["heater"], state.budget.outflow["heater"]) > 0.1
    state.write(tmp_path / "state.vtu")
    assert fv.read_results(tmp_path / "state.vtu")[0].budget.inflow == state.budget.inflow
    with pytest.raises(fv.InputError, match=r"theta < 0\.5"):
        replace(model, theta=0).run(1)


def test_a_stage_that_falls_below_its_bottom_stops_the_run():
    river = {"a": fv.River("*", lambda t: 1 - t, 1, 0.5)}
    with pytest.raises(fv.InputError, match=r"At t = 0\.5.* below its bottom, 0\.5"):
        fv.Diffusion(GRID, 1, boundary=CLOSED, exchanges=river).run(1, dt=0.25)


def test_a_held_concentration_feeds_a_plume():
    mesh = fv.interval(0, 1, 20).with_cell_group("spill", lambda x: abs(x - 0.525) < 0.01)
    flow = fv.Darcy(mesh, 1, boundary={"left": fv.Neumann(1), "right": fv.Dirichlet(0)}).solve()
    ends, held = {"left": fv.Dirichlet(0), "right": fv.Outflow()}, {"spill": fv.Fixed("spill", 3)}
    state = fv.Transport(flow, 0.2, boundary=ends, implicit=True, exchanges=held).run(5, dt=0.5)
    assert state.concentration == pytest.approx([0] * 10 + [3] * 10, abs=1e-6)
    assert state.spill @ mesh.volumes == pytest.approx(3)
    assert state.budget.imbalance < 1e-10
    state = fv.Transport(flow, 0.2, boundary=ends, exchanges=held).run(1)
    assert state.concentration == pytest.approx([0] * 10 + [3] * 10, abs=1e-6)
    assert state.spill @ mesh.volumes == pytest.approx(3)
    with pytest.raises(fv.InputError, match=r"only fv\.Fixed"):
        fv.Transport(flow, 0.2, boundary=ends, exchanges={"d": fv.Drain("*", 0, 1)})


@pytest.mark.parametrize(
    ("exchanges", "message"),
    [
        ({"a": fv.River("*", 1, 1, 2)}, "stage of 'a' is 1 .* below its bottom, 2"),
        ({"a": fv.Drain("*", 1, -1)}, "conductance of 'a' must be non-negative"),
        ({"a": fv.Evaporation("*", 1, 1, 0)}, "depth of 'a' must be positive"),
        ({"a": fv.Drain(shapely.box(5, 5, 6, 6), 1, 1)}, "misses the mesh"),
        ({"a": fv.Drain(shapely.LineString([(-1, 0.5), (0.5, 3)]), 1, 1)}, "is in no cell"),
        ({"a": fv.Fixed(shapely.MultiPoint([(0.3, 0.3), (3, 3)]), 1)}, "is outside"),
        ({"a": fv.Drain([BENT, shapely.Point(0.3, 0.3)], 1, 1)}, "mixes points"),
        ({"a": fv.Drain(BENT, [1, 2, 3], 1)}, "has 3 values"),
        ({"a": fv.Drain("lft", 1, 1)}, "left"),
        ({"a": fv.Drain((0.5, 0.5), 1, 1)}, "Shapely geometry"),
        ({"a": fv.Fixed("left", 1), "b": fv.Fixed("top", 2)}, "twice"),
        ({"a": fv.Fixed("left", 1, concentration=1)}, "brings no water"),
        ({"left": fv.Drain("*", 1, 1)}, "cannot be called"),
        ({"a": fv.Dirichlet(1)}, "must be an fv.River"),
        ([fv.Drain("*", 1, 1)], "must be a dict"),
    ],
)
def test_a_wrong_exchange_is_refused(exchanges, message):
    with pytest.raises(fv.InputError, match=message):
        fv.Diffusion(GRID, 1, boundary=CLOSED, exchanges=exchanges).run(1, dt=0.25)
