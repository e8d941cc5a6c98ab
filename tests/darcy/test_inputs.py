from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
from meshing import shaken, triangles

import fvkit as fv

GRID = (
    fv.rectangle((0, 4), (0, 2), (4, 2))
    .with_cell_group("sand", lambda x: x < 3)
    .with_cell_group("clay", lambda x: x > 3)
    .with_cell_group("low", lambda y: y < 1)
    .with_face_group("corner", lambda x, y: (x < 1e-9) & (y < 1))
    .with_face_group("fault", lambda x: abs(x - 2) < 1e-9)
)
CLOSED = {"*": fv.NoFlow()}


def initial(mesh, value):
    return fv.Diffusion(mesh, 1, initial=value, boundary=CLOSED).run(0).u


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"conductivity": {"sand": 1, "cley": 2}}, r"no cell group 'cley'.*Did you mean 'clay'"),
        ({"conductivity": {"sand": 1}}, r"no value for 2 cells.*\(3.5, 0.5\).*'clay'"),
        ({"conductivity": {"low": 1, "clay": 2, "*": 3}}, r"cell 3 .* both 'low' and 'clay'"),
        ({"conductivity": {"clay": 0, "*": 1}}, r"positive, but is 0.0 in cell 3 at \(3.5, 0.5\)"),
        ({"conductivity": -1}, "conductivity must be positive"),
        ({"conductivity": lambda x: np.sqrt(3 - x)}, r"finite, but is nan in cell 3"),
        ({"conductivity": np.ma.masked_equal(np.arange(8), 0)}, "finite, but is nan in cell 0"),
        ({"conductivity": np.ones(7)}, r"shape \(7,\).*\(8,\)"),
        ({"conductivity": np.ones((2, 4))}, r"shape \(2, 4\)"),
        ({"conductivity": [[1, 2], [2, 1]]}, "positive definite"),
        ({"conductivity": [[1, 1], [1, 1]]}, "positive definite"),
        ({"conductivity": [[-1, 0], [0, -1]]}, "positive definite"),
        ({"conductivity": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"conductivity": "1e-4"}, "is text"),
        ({"conductivity": None}, "real numbers"),
        ({"conductivity": 1j}, "real numbers"),
        ({"conductivity": lambda x: 1 if x > 0 else 2}, "whole arrays"),
        ({"conductivity": lambda a, b, c: 1}, "cannot supply"),
        ({"conductivity": lambda x: None}, "returns"),
        ({"source": lambda t: t}, "source is a function of t"),
        ({"source": np.inf}, "source must be finite"),
        ({"boundary": {"lefft": fv.Dirichlet(0)}}, r"no face group 'lefft'.*Did you mean 'left'"),
        ({"boundary": {"left": fv.Dirichlet(0)}}, r"10 faces .*'right', 'bottom', 'top'"),
        ({"boundary": None}, "12 faces with no condition"),
        (
            {"boundary": {"left": fv.Dirichlet(0), "corner": fv.Dirichlet(1)}},
            r"\(0, 0.5\) is in both",
        ),
        ({"boundary": {"fault": fv.Dirichlet(0)} | CLOSED}, "inside the mesh"),
        ({"boundary": {"*": fv.NoFlow}}, "parentheses"),
        ({"boundary": {"*": fv.Outflow()}}, "takes fv.Dirichlet"),
        ({"boundary": {"*": 0}}, "takes fv.Dirichlet"),
        ({"boundary": {"top": fv.Dirichlet(np.nan)} | CLOSED}, r"\['top'\].value must be finite"),
        ({"boundary": fv.Robin(-1, 0)}, "coefficient must be non-negative"),
        ({"wells": [fv.Well((9, 1), 1)]}, r"'well 1' at \(9, 1\) is outside"),
        ({"wells": [fv.Well((1, 1, 1), 1)]}, "2 coordinates"),
        ({"wells": [fv.Well((1, 1), 1, name="left")]}, "already taken"),
        ({"wells": [fv.Well((1, 1), lambda t: t)]}, "cannot depend on t"),
        ({"wells": [fv.Well((1, 1), head=0, radius=5)]}, "too large"),
        ({"wells": [(1, 1)]}, "list of fv.Well"),
        ({"scheme": "mpfa"}, "'auto', 'tpfa', 'hybrid'"),
        ({"mesh": "aquifer.msh"}, "read_mesh"),
    ],
)
def test_bad_input_says_which_and_where(changes, message):
    arguments = {"mesh": GRID, "conductivity": 1, "boundary": fv.Dirichlet(0)} | changes
    with pytest.raises(fv.FvkitError, match=message):
        fv.Darcy(**arguments).solve()


@pytest.mark.parametrize(
    "options", [{}, {"rate": 1, "head": 1}, {"head": 1}, {"rate": np.nan}, {"rate": 1, "radius": 0}]
)
def test_a_well_needs_one_sound_control(options):
    with pytest.raises(fv.FvkitError, match=r"The well at \(1, 1\)"):
        fv.Well((1, 1), **options)


def test_overlapping_groups_may_agree():
    boundary = {"left": fv.Dirichlet(1), "corner": fv.Dirichlet(1.0), "*": fv.Dirichlet(0)}
    flow = fv.Darcy(GRID, {"low": 2, "clay": 2, "*": 2}, boundary=boundary).solve()
    assert flow.budget["corner"] == pytest.approx(flow.budget["left"] / 2)
    assert flow.budget.imbalance < 1e-14


def test_a_condition_on_a_partly_interior_group_warns():
    mesh = GRID.with_face_group("west", lambda x: x < 0.9)
    with pytest.warns(fv.FvkitWarning, match="1 faces of 'west' are inside"):
        fv.Darcy(mesh, 1, boundary={"west": fv.Dirichlet(0)} | CLOSED)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (lambda y: y, lambda x, y: y),
        (lambda y, x: x - y, lambda x, y: x - y),
        (lambda a, b: a - b, lambda x, y: x - y),
        (lambda x, y, t: x + t, lambda x, y: x),
        (lambda x, t=2: x + t, lambda x, y: x),
        (lambda x, k=2: k * x, lambda x, y: 2 * x),
        (np.negative, lambda x, y: -x),
        ({"clay": lambda x: x, "*": 5}, lambda x, y: np.where(x > 3, x, 5)),
        ({"clay": np.arange(8), "*": {"low": 1, "*": 2}}, lambda x, y: [1, 1, 1, 3, 2, 2, 2, 7]),
        ({"clay": [8, 9], "*": 0}, lambda x, y: [0, 0, 0, 8, 0, 0, 0, 9]),
    ],
)
def test_the_forms_of_a_coefficient(value, expected):
    assert initial(GRID, value) == pytest.approx(expected(*GRID.centroids.T))


@pytest.mark.parametrize(
    "make", [lambda: shaken(3, kind="mixed"), lambda: triangles(0.3).voronoi()]
)
def test_initial_data_becomes_cell_means(make):
    mesh = make()
    assert mesh.volumes @ initial(mesh, lambda x, y: x**3 * y + y**4) == pytest.approx(0.325, 1e-13)
    assert (initial(mesh, lambda x: 0.3 + 0 * x) == 0.3).all()


def test_field_data_serves_as_coefficients_and_boundary_values():
    raster = fv.Raster([0, 4], [0, 2], [[1, 5], [1, 5]])
    scattered = fv.Scattered([(0, 0), (4, 0), (0, 2), (4, 2)], [1, 5, 1, 5])
    nodal = fv.Mesh(
        GRID.points, GRID.cell_vertices.reshape(-1, 4), point_data={"h": GRID.points[:, 0] + 1}
    )
    for mesh, data in [
        (GRID, raster),
        (GRID, scattered),
        (nodal, "h"),
        (nodal, nodal.point_data["h"]),
    ]:
        assert initial(mesh, data) == pytest.approx(1 + mesh.centroids[:, 0])
        flow = fv.Darcy(mesh, 1, boundary=fv.Dirichlet(data)).solve()
        assert flow.head == pytest.approx(1 + mesh.centroids[:, 0])
    with pytest.raises(fv.FvkitError, match=r"conductivity: .*outside"):
        fv.Darcy(GRID, fv.Raster([0, 1], [0, 1], np.ones((2, 2))), boundary=CLOSED)


def test_a_function_may_return_a_tensor_in_any_natural_form():
    mesh = fv.rectangle((0, 1), (0, 1), (2, 1))
    x = mesh.centroids[:, 0]
    by_cell = np.array([[1 + x, x / 2], [x / 2, 2 + 0 * x]]).transpose(2, 0, 1)
    heads = [
        fv.Darcy(mesh, conductivity, 1, boundary=fv.Dirichlet(0)).solve().head
        for conductivity in (
            by_cell,
            lambda x: [[1 + x, x / 2], [x / 2, 2]],
            lambda x: np.array([[1 + x, x / 2], [x / 2, 2 + 0 * x]]),
            lambda x: np.array([[1 + x, x / 2], [x / 2, 2 + 0 * x]]).T,
        )
    ]
    assert np.ptp(heads, axis=0).max() == 0


def test_a_model_is_immutable():
    conductivity = np.ones(8)
    model = fv.Darcy(GRID, conductivity, 1, boundary=fv.Dirichlet(0))
    before = model.solve().head
    conductivity *= 2
    assert np.array_equal(model.solve().head, before)
    assert replace(model, conductivity=4).solve().head == pytest.approx(before / 4)
    with pytest.raises(FrozenInstanceError):
        model.source = 2


def test_an_unknown_budget_entry_lists_the_known_ones():
    budget = fv.Darcy(GRID, 1, 1, boundary=fv.Dirichlet(0)).solve().budget
    assert "river" not in budget
    with pytest.raises(fv.FvkitError, match="'left'"):
        budget["river"]
    assert budget["source"] == pytest.approx(8)
