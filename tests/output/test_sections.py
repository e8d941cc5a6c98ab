"""What crosses a section is what the scheme itself moves, in every model."""

import numpy as np
import pytest
import shapely
from hyperbolic_systems import water
from meshing import shaken, triangles
from resumable import models

import fvkit as fv

MESH = shaken(8, kind="mixed")
CLOSED = {"left": fv.Dirichlet(1), "*": fv.NoFlow()}
GRADED = fv.Mesh(np.linspace(0, 1, 61)[:, None] ** 2, np.column_stack([range(60), range(1, 61)]))


def bump(x):
    return np.exp(-30 * (x - 0.4) ** 2)


CONSERVING = {
    "one pass": fv.ConservationLaw(MESH, fv.laws.burgers(), (1, 0), bump, CLOSED, order=1),
    "second order": fv.ConservationLaw(MESH, fv.laws.burgers(), (1, 0), bump, CLOSED, order=2),
    "local steps": fv.ConservationLaw(
        GRADED, fv.laws.burgers(), 1, bump, fv.NoFlow(), local_steps=True
    ),
    "hybrid diffusion": fv.Diffusion(MESH, [[1, 0.3], [0.3, 1]], boundary=CLOSED, theta=0.5),
    "explicit diffusion": fv.Diffusion(triangles(0.2), 0.1, boundary=CLOSED, theta=0),
}


def total(state, name):
    series = state.probes[name]
    return series["discharge"][1:] @ np.diff(series["t"])


@pytest.mark.parametrize("name", CONSERVING)
def test_what_crosses_is_what_is_gained_beyond(name):
    mesh = (model := CONSERVING[name]).mesh
    line = [(0.503, -1), (0.503, 2)] if mesh.dim == 2 else 0.503
    first, end = model.evolve(0.3, sections={"cut": line})
    gained = (mesh.volumes * (end.u - first.u))[mesh.centroids[:, 0] > 0.503].sum()
    assert total(end, "cut") == pytest.approx(gained, rel=1e-10)
    assert end.u == pytest.approx(model.run(0.3).u, abs=1e-12)


@pytest.mark.parametrize("local_steps", [False, True])
def test_a_system_has_a_series_for_each_unknown(local_steps):
    mesh = fv.Mesh(
        MESH.points * (0.2 + 0.8 * abs(MESH.points)),
        np.split(MESH.cell_vertices, MESH.cell_offsets[1:-1]),
    )
    model = water(mesh, lambda x: 1 + bump(x), boundary=fv.Wall(), local_steps=local_steps)
    first, end = model.evolve(0.1, sections={"cut": [(0.503, -1), (0.503, 2)]})
    series = end.probes["cut"]
    gained = (mesh.volumes * (end.h - first.h))[mesh.centroids[:, 0] > 0.503].sum()
    assert list(series) == ["t", "h", "qx", "qy"]
    assert series["h"][1:] @ np.diff(series["t"]) == pytest.approx(gained, rel=1e-10)


@pytest.mark.parametrize("name", models())
def test_a_section_on_the_boundary_agrees_with_the_budget_and_resumes(name, tmp_path):
    model, run = (
        models()[name],
        {"every": 0.1, "sections": {"inlet": "left", "a": [(0, 0), (1, 1)]}},
    )
    whole = model.run(0.2, **run)
    assert total(whole, "inlet") == pytest.approx(whole.budget["left"], rel=1e-11)
    model.run(0.1, **run, checkpoint=tmp_path / "half")
    resumed = model.run(0.2, **run, start=tmp_path / "half")
    assert resumed.probes["a"]["discharge"] == pytest.approx(whole.probes["a"]["discharge"], 1e-9)


@pytest.mark.parametrize("mesh", [MESH, triangles(0.1).voronoi()], ids=["mixed", "voronoi"])
def test_a_steady_flow_crosses_every_line_alike(mesh):
    sides = {"left": fv.Neumann(2), "right": fv.Dirichlet(0), "*": fv.NoFlow()}
    flow = fv.Darcy(
        mesh, lambda y: 1 + y, wells=[fv.Well((0.8, 0.5), -0.5)], boundary=sides
    ).solve()
    along = np.linspace(0, 1, 500)
    assert flow.discharge(
        np.column_stack([0.4 + 0.2 * np.sin(20 * along), along])
    ) == pytest.approx(2)
    assert flow.discharge([(0.5, 1), (0.5, 0)]) == pytest.approx(-2)
    assert flow.discharge("right") == pytest.approx(1.5)
    assert flow.discharge(shapely.Point(0.8, 0.5).buffer(0.18).reverse()) == pytest.approx(-0.5)


@pytest.mark.parametrize(
    ("run", "message"),
    [
        ({"sections": [(0, 0), (1, 1)]}, "must be a dict"),
        ({"sections": {"a": (0.5, 0.5)}}, "two or more points"),
        ({"sections": {"a": [(2, 0), (2, 1)]}}, "crosses no face"),
        ({"sections": {"a": "left"}, "probes": {"a": (0.5, 0.5)}}, "different names"),
    ],
)
def test_bad_sections_are_named(run, message):
    with pytest.raises(fv.InputError, match=message):
        CONSERVING["hybrid diffusion"].run(1, **run)
