import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from meshing import l2, shaken, triangles
from scipy.sparse.linalg import spsolve

import fvkit as fv

THROUGH = {"left": fv.Dirichlet(1), "right": fv.Dirichlet(0), "*": fv.NoFlow()}
seeds = st.integers(0, 2**32 - 1)


def outflow(flow):
    first, second = flow.mesh.face_cells.T
    size, inner = flow.mesh.n_cells, second >= 0
    return np.bincount(first, flow.flux, size) - np.bincount(second[inner], flow.flux[inner], size)


@given(seeds)
def test_an_admissible_mesh_gives_an_m_matrix_and_the_maximum_principle(seed):
    mesh, random = triangles(0.15), np.random.default_rng(seed)
    assert mesh.check().admissible
    conductivity = 10 ** random.uniform(-6, 0, mesh.n_cells)
    boundary = fv.Dirichlet(random.uniform(2, 3, mesh.n_faces))
    matrix = fv.operators.diffusion(mesh, conductivity, boundary).matrix.toarray()
    assert np.array_equal(matrix, matrix.T)
    assert (matrix - np.diag(matrix.diagonal()) <= 0).all()
    assert (np.linalg.inv(matrix) >= 0).all()
    head = fv.Darcy(mesh, conductivity, boundary=boundary).solve().head
    assert 2 <= head.min() <= head.max() <= 3
    fed = fv.Darcy(mesh, conductivity, random.random(mesh.n_cells), boundary=boundary).solve()
    assert (fed.head > head).all()


@given(seeds, st.sampled_from(["quads", "triangles", "mixed"]), st.booleans())
def test_every_cell_balances(seed, kind, tensor):
    mesh, random = shaken(6, seed=seed, kind=kind), np.random.default_rng(seed)
    conductivity = 10 ** random.uniform(-4, 4, mesh.n_cells)
    if tensor:
        roots = random.normal(size=(mesh.n_cells, 2, 2))
        conductivity = (roots @ roots.mT + 0.01 * np.eye(2)) * conductivity[:, None, None]
    source = random.normal(size=mesh.n_cells)
    boundary = THROUGH | {"top": fv.Robin(2, 5), "bottom": fv.Neumann(lambda x: x)}
    flow = fv.Darcy(mesh, conductivity, source, boundary=boundary).solve()
    scale = np.abs(flow.flux).max()
    assert np.abs(outflow(flow) - source * mesh.volumes).max() < 1e-11 * scale
    assert flow.budget["bottom"] == pytest.approx(0.5)
    assert flow.budget.imbalance < 1e-11
    assert abs(sum(flow.budget.values())) < 1e-10 * scale


def test_the_operator_alone_gives_the_same_solution():
    mesh = shaken(6, kind="mixed")
    flow = fv.Darcy(mesh, 3, source=2, boundary=THROUGH | {"top": fv.Neumann(1)}).solve()
    operator = fv.operators.diffusion(mesh, 3, THROUGH | {"top": fv.Neumann(1)})
    rhs = operator.rhs.copy()
    rhs[: mesh.n_cells] += 2 * mesh.volumes
    u = spsolve(operator.matrix, rhs)
    assert u[: mesh.n_cells] == pytest.approx(flow.head)
    assert operator.flux_matrix @ u + operator.flux_offset == pytest.approx(flow.flux)


def test_auto_says_what_it_used():
    def solved(mesh, conductivity=1):
        return fv.Darcy(mesh, conductivity, boundary=THROUGH).solve()

    grid, gmsh = fv.rectangle((0, 1), (0, 1), (4, 4)), triangles(1 / 32)
    assert solved(grid, np.diag([1, 100])).scheme == "tpfa"
    assert solved(grid, [[2, 1], [1, 2]]).scheme == "hybrid"
    assert solved(shaken(4, 0, kind="triangles")).scheme == "hybrid"
    assert len(solved(gmsh).hybrid_cells) < 0.01 * gmsh.n_cells
    assert len(solved(gmsh.voronoi()).hybrid_cells) <= len(gmsh.boundary_faces)
    assert "'tpfa'" in repr(solved(grid))


@pytest.mark.parametrize(
    ("mesh", "conductivity"),
    [(shaken(4), 1), (shaken(4, 0, kind="triangles"), 1), (shaken(4, 0), [[2, 1], [1, 2]])],
)
def test_forced_two_point_fluxes_warn_where_they_are_inconsistent(mesh, conductivity):
    with pytest.warns(
        fv.FvkitWarning, match=r"inconsistent in \d+ of \d+ cells, such as"
    ) as caught:
        flow = fv.Darcy(mesh, conductivity, boundary=THROUGH, scheme="tpfa").solve()
    assert caught[0].filename == __file__
    assert flow.scheme == "tpfa"
    assert 0 < flow.head.min() < flow.head.max() < 1


def test_forced_two_point_fluxes_are_silent_on_an_admissible_mesh():
    flow = fv.Darcy(triangles(0.15), 1, boundary=THROUGH, scheme="tpfa").solve()
    assert flow.head == pytest.approx(1 - flow.points[:, 0])


@pytest.mark.parametrize("mesh", [triangles(1 / 32), shaken(24)])
def test_a_closed_domain_gets_the_solution_with_zero_mean(mesh):
    def exact(x, y):
        return np.cos(np.pi * x) * np.cos(np.pi * y)

    flow = fv.Darcy(mesh, 0.5, lambda x, y: np.pi**2 * exact(x, y), boundary=fv.NoFlow()).solve()
    assert abs(mesh.volumes @ flow.head) < 1e-14
    assert l2(mesh, flow.head - exact(*flow.points.T)) < 2e-3
    assert flow.budget.imbalance < 1e-12


def test_incompatible_data_is_refused_with_the_imbalance():
    boundary = {"left": fv.Neumann(2), "right": fv.Neumann(-1.75), "*": fv.NoFlow()}
    with pytest.raises(fv.FvkitError, match=r"imbalance is 0.25 \(2 in, 1.75 out\)"):
        fv.Darcy(triangles(0.15), 1, boundary=boundary).solve()


def test_each_separate_part_is_solved_and_checked_alone():
    mesh = fv.Mesh(
        [0, 1, 2, 5, 6, 7, 9, 10],
        [(0, 1), (1, 2), (3, 4), (4, 5), (6, 7)],
        face_groups={"fixed": [0], "in": lambda x: x == 5, "out": lambda x: x == 7},
    )
    boundary = {"fixed": fv.Dirichlet(4), "in": fv.Neumann(3), "*": fv.NoFlow()}
    flow = fv.Darcy(mesh, 1, boundary=boundary | {"out": fv.Neumann(-3)}).solve()
    assert flow.head == pytest.approx([4, 4, 1.5, -1.5, 0])
    with pytest.raises(fv.FvkitError, match=r"part of 2 cells at \(5.5\).*imbalance is 3"):
        fv.Darcy(mesh, 1, boundary=boundary).solve()


@pytest.mark.parametrize(("n", "solver"), [(20, "direct"), (240, "multigrid")])
@pytest.mark.parametrize("closed", [False, True])
def test_the_units_of_conductivity_change_nothing(n, solver, closed):
    mesh = fv.rectangle((0, 1), (0, 1), (n, n))
    conductivity = np.exp(2 * np.random.default_rng(1).normal(size=mesh.n_cells))

    def solved(factor):
        wells = [fv.Well((0.3, 0.4), factor), fv.Well((0.8, 0.7), -factor)]
        boundary = fv.NoFlow() if closed else THROUGH
        return fv.Darcy(mesh, factor * conductivity, wells=wells, boundary=boundary).solve()

    plain = solved(1.0)
    assert plain.solver == solver
    assert np.abs(outflow(plain)[np.abs(outflow(plain)) < 1e-3]).max() < 1e-13
    for factor in (1e-20, 1e20):
        scaled = solved(factor)
        assert np.abs(scaled.head - plain.head).max() < 1e-10
        assert np.abs(scaled.flux / factor - plain.flux).max() < 1e-11
        assert scaled.budget.imbalance < 1e-12


def test_multigrid_resolves_the_head_inside_a_tight_lens():
    mesh = fv.rectangle((0, 1), (0, 1), (240, 240))
    lens = np.hypot(*(mesh.centroids - 0.5).T) < 0.25
    conductivity = np.where(lens, 1e-12, 1)
    flow = fv.Darcy(mesh, conductivity, boundary=THROUGH).solve()
    operator = fv.operators.diffusion(mesh, conductivity, THROUGH)
    assert flow.solver == "multigrid"
    assert np.abs(flow.head - spsolve(operator.matrix, operator.rhs)).max() < 1e-9


def test_multigrid_that_is_too_slow_falls_back_on_a_factorisation(monkeypatch):
    monkeypatch.setattr("fvkit._linalg.solver._PATIENCE", 20)  # this takes nearly 60 cycles
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])
    model = fv.Darcy(shaken(140), turn @ np.diag([1, 1e-4]) @ turn.T, 1, boundary=fv.Dirichlet(0))
    flow = model.solve()
    assert flow.solver == "direct"
    assert 0 < flow.iterations < 40
    assert flow.budget.imbalance < 1e-12


def test_a_solve_that_cannot_converge_is_not_returned():
    mesh = fv.rectangle((0, 1), (0, 1), (12, 12))
    island = np.hypot(*(mesh.centroids - 0.5).T) < 0.25
    with pytest.raises(fv.SolverError, match="contrast"):
        fv.Darcy(mesh, np.where(island, 1e30, 1), source=1, boundary=THROUGH).solve()
