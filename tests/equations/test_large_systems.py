"""What only large systems use must give what a factorisation of each Jacobian gives."""

import numpy as np
import pytest
from scipy import sparse

import fvkit as fv
from fvkit._autodiff import dual
from fvkit._linalg import krylov
from fvkit._linalg.ilu import IncompleteFactors
from fvkit._mpi import SERIAL_MAP
from fvkit._nonlinear import functions, newton

MESH = fv.rectangle((0, 1), (0, 1), (24, 20))


def plate():
    def diffusivity(x, u):
        return (1 + x) * (1 + u**3)

    edge = fv.Dirichlet(lambda t: np.sin(3 * t))
    return fv.Diffusion(MESH, diffusivity, boundary=edge).run(0.6, 0.05), "u"


def valley():
    exchanges = {"drain": fv.Drain("left", 1.05, 50), "plants": fv.Evaporation("*", 0.1, 1.2, 0.2)}
    options = {"exchanges": exchanges, "initial": 1, "boundary": fv.NoFlow(), "tolerance": 0.02}
    model = fv.Aquifer(MESH, 1, lambda x: 1.3 * x, specific_yield=0.2, recharge=0.2, **options)
    return model.run(0.5, 0.05), "head"


def phases():
    start = 0.3 * np.cos(9 * MESH.centroids).prod(axis=1)
    c = fv.Equation(fv.Diffusive(1, "mu"), initial=start, boundary=fv.NoFlow())
    mu = fv.Equation(fv.Diffusive(2e-3, "c"), lambda c, mu: mu - c**3 + c, 0, boundary=fv.NoFlow())
    return fv.System(MESH, {"c": c, "mu": mu}, tolerance=1e-2).run(0.02), "c"


@pytest.mark.parametrize("run", [plate, valley, phases])
def test_forecasts_and_iterations_change_no_answer(run, monkeypatch):
    small, name = run()
    monkeypatch.setattr(newton, "_LARGE", 0)
    monkeypatch.setattr(functions, "MANY", 0)
    monkeypatch.setattr(dual, "MANY", 0)
    monkeypatch.setattr(krylov, "_ALWAYS_FACTORED", 0)
    monkeypatch.setattr(krylov, "_CYCLED_FROM", 0)
    large, _ = run()
    assert large.steps == small.steps
    assert large.fields[name] == pytest.approx(small.fields[name], abs=1e-8)


def chain(size, peclet):
    return sparse.diags_array(
        [-1.0 - peclet, 2 + peclet, -1], offsets=[-1, 0, 1], shape=(size,) * 2
    )


def test_incomplete_factors_of_a_chain_of_blocks_are_complete():
    matrix = sparse.csr_array(
        sparse.kron([[0, 1], [-1, 0.5]], chain(30, 1)) + sparse.kron([[0, 0], [0, 1]], np.eye(30))
    )
    x = np.random.default_rng(0).random(60)
    solve = IncompleteFactors(matrix, np.arange(60).reshape(2, 30))
    assert solve(matrix @ x) == pytest.approx(x, abs=1e-4)


@pytest.mark.parametrize("peclet", [0, 30])
def test_multigrid_follows_shuffled_matrices_whose_diagonal_and_scale_change(peclet):
    random, size = np.random.default_rng(0), 120**2
    order = random.permutation(size)
    fluxes = sparse.csr_array(sparse.kronsum(chain(120, peclet), chain(120, 0)))[order][:, order]
    solver, x = krylov.KrylovSolver(SERIAL_MAP, None, reused=True), random.random(size)
    for step, drained in [(1, 0), (1, 0.05), (8, 0), (1e-3, 0)]:
        matrix = sparse.csr_array(
            step * fluxes + sparse.diags_array(1e-4 + drained * (order < 999))
        )
        assert solver(matrix, matrix @ x, np.ones(size), 1e-11) == pytest.approx(x, abs=1e-7)
    assert solver.method == "multigrid"
    assert solver.iterations < 80
