"""The solvers of large systems, against SciPy's direct one."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve

import fvkit as fv
from fvkit._linalg import amg, products
from fvkit._linalg import gauss_seidel as _smoothing
from fvkit._linalg import solver as _solvers
from fvkit._linalg.amg import Multigrid
from fvkit._linalg.jacobi_cg import Projection
from fvkit._linalg.red_black import reduce_red_black
from fvkit.operators import _network

seeds = st.integers(0, 2**32 - 1)
THROUGH = {"left": fv.Dirichlet(1), "right": fv.Dirichlet(0), "*": fv.NoFlow()}


def square(n):
    return fv.rectangle((0, 1), (0, 1), (n, n))


def rough_matrix(n, rng):
    conductivity = np.exp(2 * rng.normal(size=n * n))
    return fv.operators.diffusion(square(n), conductivity, THROUGH).matrix


@given(seeds, st.integers(2, 12))
def test_the_schur_complement_has_the_same_solution(seed, n):
    rng = np.random.default_rng(seed)
    matrix, rhs = rough_matrix(n, rng), rng.normal(size=n * n)
    elimination, complement = reduce_red_black(matrix)
    assert complement.shape[0] == n * n // 2
    solution = elimination.expand(spsolve(complement, elimination.reduce(rhs)), rhs)
    assert solution == pytest.approx(np.linalg.solve(matrix.toarray(), rhs), rel=1e-8, abs=1e-10)


@given(seeds)
def test_a_cycle_is_symmetric_and_cuts_the_energy_of_an_error(seed):
    rng = np.random.default_rng(seed)
    matrix, (a, b) = rough_matrix(50, rng), rng.normal(size=(2, 2500))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_smoothing, "_CHUNK", 300)
        cycle = Multigrid(matrix)
    assert a @ cycle(b) == pytest.approx(b @ cycle(a), rel=1e-8)
    left = a - cycle(matrix @ a)
    assert left @ matrix @ left < 0.1 * (a @ matrix @ a)


def test_multigrid_gives_the_same_bits_on_any_number_of_threads():
    mesh = square(300)
    conductivity = np.exp(2 * np.random.default_rng(0).normal(size=mesh.n_cells))
    model, threads = fv.Darcy(mesh, conductivity, boundary=THROUGH), numba.get_num_threads()
    together = model.solve()
    numba.set_num_threads(1)
    try:
        assert np.array_equal(model.solve().head, together.head)
    finally:
        numba.set_num_threads(threads)
    assert together.solver == "multigrid" and together.iterations < 30


@pytest.mark.parametrize(("contrast", "gap"), [(1e8, 1e-10), (1e12, 1e-7)])
def test_multigrid_keeps_its_rate_on_conductive_islands(contrast, gap, monkeypatch):
    monkeypatch.setattr(amg, "_SPLIT_AT_ONCE", 7_000)
    mesh = square(240)
    islands = np.sin(20 * mesh.centroids).prod(axis=1) ** 2 > 0.4
    islands &= np.abs(mesh.centroids[:, 0] - 0.5) < 0.45
    flow = fv.Darcy(mesh, np.where(islands, contrast, 1), boundary=THROUGH).solve()
    assert flow.solver == "multigrid" and flow.iterations < 100
    monkeypatch.setattr(_solvers, "_DIRECT_ONCE", mesh.n_cells)
    # The head is within one over the contrast of its limit.
    factored = fv.Darcy(mesh, np.where(islands, 1e8, 1), boundary=THROUGH).solve()
    assert np.abs(flow.head - factored.head).max() < gap


@given(seeds, st.integers(1, 30))
def test_history_recovers_any_mixture_of_the_latest_solutions(seed, count):
    rng = np.random.default_rng(seed)
    matrix = rough_matrix(40, rng) + sparse.eye_array(1600)
    history, solutions = Projection(1600), rng.normal(size=(count, 1600))
    for solution in solutions:
        change = solution - history.project(matrix @ solution)
        history.add(change, matrix @ change)
    mixture = rng.normal(size=min(count, 12)) @ solutions[-12:]
    assert np.abs(history.project(matrix @ mixture) - mixture).max() < 1e-10


@pytest.fixture
def factorisations(monkeypatch):
    """Treat small meshes as large ones, and list the sizes of what is factored."""
    sizes, factor = [], _solvers.factor
    monkeypatch.setattr(_solvers, "_JACOBI_CG_FROM", 0)
    monkeypatch.setattr(_network, "_COMPILED_FROM", 0)
    monkeypatch.setattr(_solvers, "factor", lambda m, *a: sizes.append(m.shape[0]) or factor(m, *a))
    return sizes


def with_a_hybrid_patch(x, y):
    return np.eye(2) + 0.3 * (np.hypot(x - 0.5, y - 0.5) < 0.1)[:, None, None]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"theta": 0.5, "decay": 3, "source": lambda x, t: x * np.cos(900 * t)},
        {"boundary": {"top": fv.Robin(5, 1e3), "left": fv.Neumann(2), "*": fv.NoFlow()}},
        {"diffusivity": with_a_hybrid_patch},
        {"diffusivity": lambda t: 1 + 20 * t},
    ],
)
def test_iterated_steps_give_the_same_run_as_factored_ones(options, request, monkeypatch):
    monkeypatch.setattr(_solvers, "_FACTOR_COST", 100)  # so small a mesh would soon be factored
    mesh = square(40)
    initial = np.random.default_rng(0).random(mesh.n_cells)
    model = fv.Diffusion(mesh, **{"diffusivity": 1, "boundary": THROUGH} | options, initial=initial)
    direct = model.run(0.02, 1e-3)
    factored = request.getfixturevalue("factorisations")
    iterated = model.run(0.02, 1e-3)
    assert not factored
    assert np.abs(iterated.u - direct.u).max() < 1e-10 * np.ptp(direct.u)
    assert dict(iterated.budget) == pytest.approx(dict(direct.budget), rel=1e-10)
    assert iterated.budget.imbalance < 1e-14


def test_steps_move_on_to_factors_once_iterating_has_cost_as_much(factorisations):
    mesh, rng = square(40), np.random.default_rng(0)
    model = fv.Diffusion(mesh, 1, source=lambda x, t: rng.normal(size=len(x)), boundary=THROUGH)
    model.run(0.04, 0.02)
    assert not factorisations
    assert model.run(0.6, 0.02).budget.imbalance < 1e-13
    assert factorisations == [mesh.n_cells // 2]


@pytest.mark.parametrize(("dt", "lens"), [(10, 1), (1e-3, 1e-9)])
def test_long_steps_and_faint_regions_are_factored_at_once(dt, lens, factorisations):
    def weight(x):
        return np.where(x < 0.3, lens, 1)

    fv.Diffusion(square(40), weight, weight, boundary=THROUGH).run(dt, dt)
    assert factorisations == [1600]


def test_a_function_of_u_is_not_given_values_that_iterations_left_below_zero(factorisations):
    model = fv.Diffusion(
        square(60), lambda u: 0.1 + np.sqrt(u), initial=lambda x: x < 0.1, boundary=fv.NoFlow()
    )
    assert model.run(1e-4, 5e-5).u.min() >= 0


def test_short_steps_keep_a_state_of_rest(factorisations):
    state = fv.Diffusion(square(40), 1, initial=7, boundary=fv.Dirichlet(7)).run(0.01, 1e-3)
    assert state.u == pytest.approx(7, abs=1e-14)


@given(seeds)
def test_products_by_blocks_are_scipys(seed):
    rng = np.random.default_rng(seed)
    a, b, c = (
        sparse.csr_array(rng.normal(size=shape) * (rng.random(shape) < 0.1))
        for shape in ((30, 20), (20, 40), (40, 10))
    )
    rows = np.flatnonzero(rng.random(30) < 0.5)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(products, "_BLOCK_ENTRIES", 10)
        found = products.product_by_blocks(a, b, c, rows=rows)
    assert found.toarray() == pytest.approx((a @ b @ c).toarray()[rows], abs=1e-13)


@pytest.mark.parametrize("boundary", [THROUGH, fv.Robin(50, 1)])
def test_vertices_are_a_good_coarse_level_under_strong_anisotropy(boundary, monkeypatch):
    model = fv.Darcy(square(50), [[75, 43], [43, 26]], source=1, boundary=boundary)
    factored = model.solve()
    monkeypatch.setattr(_solvers, "_DIRECT_ONCE", 0)
    flow = model.solve()
    assert flow.solver == "multigrid" and flow.iterations < 45
    assert flow.head == pytest.approx(factored.head, abs=1e-11)
