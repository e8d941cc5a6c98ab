"""Aquifers against MODFLOW 6.8.1 with Newton's method, and against exact solutions.

MODFLOW takes the wet thickness upstream, which is of first order. Where that shows, the test holds
us to the exact solution, and checks that we are the nearer to it.
"""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from running import run_case
from scipy.integrate import solve_ivp

import fvkit as fv
from fvkit._autodiff.dual import value_of
from fvkit._nonlinear.water_table import Layer

CLOSED = fv.NoFlow()


@pytest.fixture
def upstream(monkeypatch):
    """Call it to take MODFLOW's thickness at faces, and so show that nothing else differs."""

    def at_faces(layer, state, flux):
        sides = (state.left, state.maps.left.indices), (state.right, state.maps.right.indices)
        shares = (layer.thickness(u["head"], at) / layer.reference[at] for u, at in sides)
        return np.where(value_of(flux) >= 0, *shares)

    return lambda: monkeypatch.setattr(Layer, "at_faces", at_faces)


def held_ends(mesh, first, last, margin=0.0):
    x = mesh.centroids[:, 0]
    mesh = mesh.with_cell_group("first", x < x.min() + margin + 1e-6)
    mesh = mesh.with_cell_group("last", x > x.max() - margin - 1e-6)
    return mesh, {"in": fv.Fixed("first", first), "out": fv.Fixed("last", last)}


def test_zaidels_stairs():
    mesh, held = held_ends(fv.interval(0, 1000, 200), 23, 10)
    base = 20.0 - 5 * (np.arange(200) // 40)
    flow = fv.Aquifer(mesh, 1e-4, base, 25, exchanges=held, boundary=CLOSED).solve()
    heads = flow.head[[24, 74, 124, 174]]
    assert heads == pytest.approx([21.821, 15.999, 11.193, 10.295], abs=0.13)
    exact = 1e-4 * 3**2 / (2 * 197.5)  # the water table meets the base at the first step's edge
    assert abs(flow.budget["in"] - exact) < 0.3 * abs(2.3936e-6 - exact)
    assert flow.budget["out"] == pytest.approx(-flow.budget["in"], rel=1e-9)


def bump(public_data, split):
    base = np.loadtxt(public_data / "bump/bottom.txt").reshape(51, 51)[::-1]
    mesh = fv.rectangle((0, 100), (0, 100), (51 * split, 51 * split))
    columns, rows = (mesh.centroids.T * 0.51).astype(int)
    mesh, held = held_ends(mesh, 7.5, 2.5, margin=(1 - 1 / split) / 1.02)
    return fv.Aquifer(mesh, 1, base[rows, columns], 25, exchanges=held, boundary=CLOSED).solve()


@pytest.mark.slow
def test_the_bump(public_data, upstream):
    flow = bump(public_data, 1)
    rows, columns = np.divmod([325, 650, 975, 1625], 51)
    cells = flow.mesh.locate(np.column_stack([columns + 0.5, 50.5 - rows]) / 0.51)
    assert flow.head[cells] == pytest.approx([6.487, 3.849, 7.379, 2.711], abs=0.05)
    finer = bump(public_data, 3).budget["in"]
    assert flow.budget["in"] == pytest.approx(finer, rel=0.01)
    assert abs(flow.budget["in"] - finer) < 0.5 * abs(10.9465 - finer)
    upstream()
    assert bump(public_data, 1).budget["in"] == pytest.approx(10.9465, rel=1e-4)


def test_hillslope():
    sides = {"left": fv.Dirichlet(3), "right": CLOSED}
    model = fv.Aquifer(
        fv.interval(0, 1000, 20), 10, lambda x: 0.05 * x, recharge=5e-4, boundary=sides
    )
    flow = model.solve()
    exact = solve_ivp(
        lambda x, b: 5e-4 * (1000 - x) / (10 * b) - 0.05, (0, 525), [3.0], "Radau", rtol=1e-8
    ).y[0, -1]
    assert abs(flow.thickness[10] - exact) <= abs(0.509 - exact)
    assert flow.thickness[10] == pytest.approx(0.509, abs=0.03)
    assert flow.budget["left"] == pytest.approx(-0.5, rel=1e-9)


@pytest.mark.slow
def test_a_bank_wets_and_dries():
    mesh = fv.interval(0, 400, 40).with_cell_group("foot", lambda x: x < 10)
    lake = {"lake": fv.River("foot", lambda t: 6 if t <= 100 else 1, 10 / 10)}
    model = fv.Aquifer(
        mesh, 20, lambda x: 0.02 * x, specific_yield=0.2, exchanges=lake, initial=1, boundary=CLOSED
    )
    states = list(model.evolve(500, dt=5, every=100))
    water = {state.t: 0.2 * state.thickness @ mesh.volumes for state in states}
    assert [water[100], water[500]] == pytest.approx([149.76, 5.002], rel=0.01)
    budget = states[-1].budget
    assert budget.inflow["lake"] == pytest.approx(water[100] - 5, rel=1e-9)
    assert budget.outflow["lake"] == pytest.approx(water[100] - water[500], rel=1e-9)


def test_from_confined_to_unconfined(upstream):
    """On a flat base the mean thickness is exact. The upstream one understates the drawdown."""
    mesh, well = fv.rectangle((0, 1050), (0, 1050), (21, 21)), fv.Well((525, 525), -1000)
    model = fv.Aquifer(mesh, 10, 0, 20, 0.2, 2e-4, wells=[well], initial=22, boundary=CLOSED)
    flow = model.run(100, dt=10)
    cells, modflow = mesh.locate([(25, 1025), (275, 525), (525, 525)]), [19.805, 19.387, 16.710]
    assert flow.head[cells[:2]] == pytest.approx(modflow[:2], abs=0.01 * (22 - 16.71))
    # By symmetry, each face of the well's cell carries a quarter of what its storage does not give.
    beside, before = flow.head[cells[2] + 1], model.run(90, dt=10).head[cells[2]]
    needed = 1000 - 0.2 * 2500 * (before - flow.head[cells[2]]) / 10
    assert 4 * 10 * (beside**2 - flow.head[cells[2]] ** 2) / 2 == pytest.approx(needed)
    water = 0.2 * flow.thickness + 2e-4 * np.maximum(flow.head - 20, 0)
    assert (water - 0.2 * 20 - 2e-4 * 2) @ mesh.volumes == pytest.approx(-1e5, rel=1e-9)
    upstream()
    assert model.run(100, dt=10).head[cells] == pytest.approx(modflow, abs=2e-3)


def test_valley():
    def land(x, y):
        return 20 + 0.004 * np.abs(x - 1025) + 0.001 * y

    mesh, line = fv.rectangle((0, 2000), (0, 2000), (40, 40)), shapely.LineString
    exchanges = {
        "river": fv.River(
            line([(1025, 0), (1025, 2000)]), lambda y: 18 + y / 1e3, 4, lambda y: 17 + y / 1e3
        ),
        "drain": fv.Drain(line([(0, 525), (900, 525)]), lambda x, y: land(x, y) - 2, 10),
        "general head": fv.River(line([(1975, 0), (1975, 2000)]), 22, 0.1),
        "evaporation": fv.Evaporation("*", 3e-3, land, 2),
    }
    wells = [fv.Well((525, 1475), -800)]
    flow = fv.Aquifer(
        mesh, 10, 0, recharge=8e-4, wells=wells, exchanges=exchanges, boundary=CLOSED
    ).solve()
    heads = flow.head[mesh.locate([(25, 1975), (525, 1475), (1975, 25)])]
    assert heads == pytest.approx([20.139, 17.580, 21.067], abs=0.01 * np.ptp(flow.head))
    terms = [flow.budget[name] for name in exchanges]
    assert terms == pytest.approx([-2134.07, -53.47, 133.06, -345.52], rel=0.01)
    for name in exchanges:
        assert flow.fields[name] @ mesh.volumes == pytest.approx(flow.budget[name])


FREYBERG = {"river": -0.0432003, "recharge": 0.0695, "held": -0.0042497}


def freyberg(folder):
    """Three grids, with the lowest row first, and three tables."""
    grids = ("base", "conductivity", "modflow_head")
    tables = ("river", "fixed_heads", "wells")
    return [np.loadtxt(folder / f"{name}.asc", skiprows=6)[::-1] for name in grids] + [
        np.loadtxt(folder / f"{name}.csv", delimiter=",", skiprows=1) for name in tables
    ]


def test_freyberg(public_data):
    """MODFLOW's held cells get no recharge and no river."""
    base, conductivity, modflow, river, held, wells = freyberg(public_data / "freyberg")
    rows, columns = np.nonzero(active := modflow > 0)
    used, cells = np.unique((21 * rows + columns)[:, None] + [0, 1, 22, 21], return_inverse=True)
    mesh = fv.Mesh(250.0 * np.column_stack([used % 21, used // 21]), cells.reshape(-1, 4))
    exchanges = {
        "river": fv.River(shapely.points(river[:-1, :2]), *river[:-1, 2:].T),
        "held": fv.Fixed(shapely.points(held[:, :2]), held[:, 2]),
    }
    flow = fv.Aquifer(
        mesh,
        conductivity[active],
        base[active],
        35,
        recharge=1.6e-9 * ~np.isin(np.arange(705), mesh.locate(held[:, :2])),
        wells=[fv.Well((x, y), rate) for x, y, rate in wells],
        exchanges=exchanges,
        boundary=CLOSED,
    ).solve()
    assert flow.head == pytest.approx(modflow[active], abs=0.01 * np.ptp(modflow[active]))
    assert {name: flow.budget[name] for name in FREYBERG} == pytest.approx(FREYBERG, rel=0.01)


@pytest.mark.slow
def test_freyberg_on_triangles(public_data, tmp_path):
    """A grid six times finer than MODFLOW's is the reference: it too is 0.2 m from MODFLOW."""
    case = run_case("freyberg", tmp_path, public_data / "freyberg")
    whole = fv.rectangle((0, 5000), (0, 10_000), (120, 240))
    inside = shapely.intersects_xy(case.outline, *whole.centroids.T)
    used, cells = np.unique(whole.cell_vertices.reshape(-1, 4)[inside], return_inverse=True)
    grid = fv.Mesh(whole.points[used], cells.reshape(-1, 4)).with_face_group("south", case.south)
    grid = grid.with_face_group("course", shapely.LineString(case.course))
    fine, flow = replace(case.model, mesh=grid).solve(), case.flow
    # A well is spread over its cell, which shifts the heads next to it.
    points = case.centres[
        np.linalg.norm(case.centres[:, None] - case.wells[:, :2], axis=2).min(1) > 300
    ]
    heads, reference = flow.sample("head", points), fine.sample("head", points)
    assert heads == pytest.approx(reference, abs=0.01 * np.ptp(reference))
    assert flow.budget["river"] == pytest.approx(FREYBERG["river"], rel=0.01)
    # This is the 6% of the recharge that the river and the wells leave over.
    assert flow.budget["south"] == pytest.approx(FREYBERG["held"], abs=0.002 * FREYBERG["recharge"])
    assert np.sqrt(np.mean(case.misses**2)) < 0.015 * np.ptp(reference)
    assert set(case.zone.ends) <= {"until", "river", "recharge"}


@pytest.mark.slow
def test_a_valley_through_the_seasons(tmp_path):
    case = run_case("valley_seasons", tmp_path)
    first, last = case.states[0], case.states[-1]
    gained = 0.1 * (last.thickness - first.thickness) @ case.mesh.volumes
    assert sum(last.budget.values()) - sum(first.budget.values()) == pytest.approx(gained, rel=1e-8)
    assert last.budget["well 1"] == pytest.approx(-600 * 730)
    assert last.budget["recharge"] == pytest.approx(2e-3 * 4e6 * 730 / np.pi)
    assert last.budget["ditch"] < 0
    assert first.river.sum() < 0 < case.states[14].river.sum()
    assert case.autumn.thickness.min() < 0.01 < last.thickness.min()
