"""Pathlines, against exact ones."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from meshing import shaken, with_sides

import fvkit as fv

POROSITY, RATE = 0.25, 0.8
RADIUS = RATE / (2 * np.pi)  # from the well to the stagnation point, in a unit flow along x
STARTS = np.column_stack([np.full(8, -0.9), [-0.6, -0.3, -0.2, -0.05, 0.1, 0.25, 0.5, 0.8]])


def well_in_uniform_flow(mesh):
    head = fv.Dirichlet(lambda x, y: -x + RADIUS * np.log(np.hypot(x, y)))
    well = fv.Well((0, 0), -RATE, name="pump")
    return fv.Darcy(mesh, 1, wells=[well], boundary={"*": head}).solve()


def stream_function(points):
    return points[:, 1] + RADIUS * np.arctan2(points[:, 1], -points[:, 0])


def exact_time(points):
    """To the well, or for any pathline up to a constant (Bear and Jacobs, 1965)."""
    x, y = points.T / RADIUS
    angle = np.arctan2(y, -x)
    return POROSITY * RADIUS * (-x + np.log(np.abs(np.sin(angle) / np.sin(angle + y))))


def squares(n):
    return fv.rectangle((-1, 1), (-1, 1), (n, n))


def triangles(n):
    """By Gmsh, with a vertex on the well."""
    outline = [(-1, -1), (1, -1), (1, 1), (-1, 1)]
    return fv.polygon(outline, 2 / n, lines={"to the well": [(0, 0), (0, 2 / n)]})


@pytest.fixture(scope="module")
def pumped():
    return well_in_uniform_flow(squares(40))


def errors(flow):
    paths = flow.pathlines(STARTS, POROSITY)
    captured = np.abs(stream_function(STARTS)) < RATE / 2
    assert paths.ends.tolist() == np.where(captured, "pump", "*").tolist()
    assert np.allclose(paths.end_points[captured], 0)
    exact = exact_time(STARTS)
    exact[~captured] -= exact_time(paths.end_points[~captured])
    drift = [np.ptp(stream_function(p[np.hypot(*p.T) > 0.2])) for p in paths.points]
    return max(drift), np.abs(paths.travel_times / exact - 1).max()


@pytest.mark.parametrize("make", [squares, triangles])
def test_a_well_in_uniform_flow(make):
    coarse, fine = (np.array(errors(well_in_uniform_flow(make(n)))) for n in (20, 80))
    assert (fine < [1e-3, 5e-3]).all()
    assert (fine < coarse / 4).all()


@pytest.mark.parametrize("make", [squares, triangles])
def test_a_capture_zone_ends_on_the_exact_isochrone(make):
    zone = well_in_uniform_flow(make(80)).capture_zone("pump", POROSITY, until=0.1, lines=40)
    assert set(zone.ends) == {"until"}
    # As a distance, since the time is infinitely sensitive at the stagnation point.
    ends = zone.end_points
    slopes = [(exact_time(ends + step) - exact_time(ends)) / 1e-7 for step in 1e-7 * np.eye(2)]
    assert np.abs((exact_time(ends) - 0.1) / np.hypot(*slopes)).max() < 0.2 * 2 / 80
    shares = np.diff(np.sort(stream_function(zone.end_points)))
    assert shares == pytest.approx(RATE / 40, rel=0.1)


def test_times_within_the_cells_of_a_well(pumped):
    zone = pumped.capture_zone("pump", POROSITY, until=1e-5, lines=8)
    radius = np.sqrt(RATE * 1e-5 / (np.pi * POROSITY))
    assert np.hypot(*zone.end_points.T) == pytest.approx(radius, rel=0.03)
    assert pumped.pathlines((0.01, 0.01), POROSITY, until=1e-5).ends == ["until"]
    assert pumped.pathlines((0, 0), POROSITY).travel_times == pytest.approx(0)


def test_backwards_retraces_forwards(pumped):
    there = pumped.pathlines(STARTS, POROSITY, until=0.1)
    back = pumped.pathlines(there.end_points, POROSITY, until=0.1, backward=True)
    assert back.end_points == pytest.approx(STARTS, abs=1e-12)


def odd_cells():
    """A U-shaped cell with a hanging node, and the cell in its notch."""
    points = np.array([(0, 0), (2, 0), (4, 0), (4, 4), (3, 4), (3, 1), (1, 1), (1, 4), (0, 4)]) / 4
    return with_sides(fv.Mesh(points, [list(range(9)), [4, 7, 6, 5]]))


@pytest.mark.parametrize(
    "make",
    [odd_cells, lambda: shaken(6, kind="mixed"), lambda: shaken(6, kind="triangles").voronoi()],
)
def test_uniform_flow_is_exact_on_any_polygons(make):
    mesh = make()
    flow = fv.Darcy(mesh, 1, boundary=fv.Dirichlet(lambda x, y: -2 * x - y)).solve()
    starts = np.vstack([np.random.default_rng(0).uniform(size=(50, 2)), mesh.points.clip(0, 1)])
    paths = flow.pathlines(starts, 0.5, thickness=2)
    times = ((1 - starts) / [2, 1]).min(axis=1)
    assert paths.travel_times == pytest.approx(times, abs=1e-9)
    assert paths.end_points == pytest.approx(starts + times[:, None] * [2, 1], abs=1e-9)


@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.sampled_from(["mixed", "triangles"]), st.booleans())
def test_closed_sides_are_never_crossed(seed, kind, backward):
    mesh, random = shaken(7, kind=kind), np.random.default_rng(seed)
    tensors = 10 ** random.uniform(-3, 0, (mesh.n_cells, 1, 1)) * np.array([[2, 1], [1, 1]])
    sides = {"left": fv.Dirichlet(1), "right": fv.Dirichlet(0), "*": fv.NoFlow()}
    flow = fv.Darcy(mesh, tensors, boundary=sides).solve()
    paths = flow.pathlines(np.vstack([mesh.points, mesh.face_centers]), 0.3, backward=backward)
    assert set(paths.ends) == {"left" if backward else "right"}
    assert np.abs(np.vstack(paths.points) - 0.5).max() <= 0.5 + 1e-12


def test_recharge_in_1d(tmp_path):
    sides = {"left": fv.NoFlow(), "right": fv.Dirichlet(0)}
    flow = fv.Darcy(fv.interval(0, 1, 10), 1, 2, boundary=sides).solve()
    paths = flow.pathlines([0.03, 0.5, 0], 0.2)
    assert paths.ends.tolist() == ["right", "right", "stagnant"]
    assert paths.travel_times == pytest.approx([-0.1 * np.log(0.03), 0.1 * np.log(2), np.inf])
    assert flow.pathlines([0.5], 0.2, backward=True).ends == ["source"]
    early = flow.pathlines([0.5], 0.2, until=0.3, backward=True)
    assert early.end_points[0] == pytest.approx(0.5 * np.exp(-3))
    paths.plot(tmp_path / "a.png")
    wet = replace(flow, fields={**flow.fields, "thickness": np.full(10, 3.0)})
    assert wet.pathlines([0.5], 0.2).travel_times == pytest.approx(0.3 * np.log(2))


def test_periodic_sides_and_closed_paths():
    mesh = fv.rectangle((0, 1), (0, 1), (5, 5), periodic=True)
    still = fv.Darcy(mesh, 1).solve()
    assert still.pathlines((0.5, 0.5), 1).ends == ["stagnant"]
    flow = replace(still, flux=mesh.face_normals @ [1, 0.5] * mesh.face_areas)
    paths = flow.pathlines((0.15, 0.33), 1, until=30.5)
    assert paths.end_points[0] == pytest.approx([0.65, 0.58])
    rows, offsets, _ = paths._pieces()
    assert np.diff(np.split(paths._points[rows, 0], offsets[1:-1])[5]).min() > 0
    assert flow.pathlines((0.15, 0.33), 1).ends == ["circling"]


def test_a_weak_well():
    sides = {"left": fv.Neumann(1), "right": fv.Dirichlet(0), "*": fv.NoFlow()}
    flow = fv.Darcy(squares(5), 1, wells=[fv.Well((0, 0), -0.01)], boundary=sides).solve()
    with pytest.warns(fv.FvkitWarning, match="only part"):
        assert flow.pathlines((-1, 0.1), 0.2).ends == ["right"]
    assert flow.pathlines((-1, 0.1), 0.2, weak_sinks="stop").ends == ["well 1"]
    with pytest.warns(fv.FvkitWarning, match="too wide"):
        assert set(flow.capture_zone("well 1", 0.2).ends) == {"left"}


def test_paraview_reads_them(pumped, tmp_path):
    paths = pumped.pathlines([*STARTS, (1, 0.9)], POROSITY)
    paths.write(tmp_path / "a.vtu")
    grid = pytest.importorskip("pyvista").read(tmp_path / "a.vtu")
    assert grid["travel_time"] == pytest.approx(paths.travel_times)
    assert grid["end:pump"].sum() == 5
    assert grid.get_cell(1).points[:, :2] == pytest.approx(paths.points[1])


@pytest.mark.parametrize("suffix", ["gpkg", "geojson"])
def test_a_gis_reads_them(pumped, tmp_path, suffix):
    pytest.importorskip("pyogrio")
    paths = replace(pumped, mesh=pumped.mesh.with_crs(32756)).pathlines(STARTS, POROSITY)
    paths.write(tmp_path / f"a.{suffix}")
    shapes = fv.read_shapes(tmp_path / f"a.{suffix}")
    assert shapes["end"].tolist() == paths.ends.tolist()
    assert shapes["travel_time"] == pytest.approx(paths.travel_times)
    assert shapes.points == pytest.approx(np.vstack(paths.points))


def test_bad_input(pumped):
    good = {"points": STARTS, "porosity": 0.2}
    for bad in [{"points": (3, 0)}, {"porosity": 20}, {"until": -1}, {"weak_sinks": "no"}]:
        with pytest.raises(fv.InputError, match=next(iter(bad))):
            pumped.pathlines(**good | bad)
    with pytest.raises(fv.InputError, match="Did you mean 'pump'"):
        pumped.capture_zone("pumps", 0.2)
