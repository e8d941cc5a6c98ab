"""Jacobians against differences, and the convergence that exact ones give."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from meshing import jittered_triangles
from scipy import special

import fvkit as fv
from fvkit._autodiff.dual import Dual, Pattern
from fvkit._nonlinear.newton import Newton
from fvkit._nonlinear.stage import Stage

FUNCTIONS = [
    lambda u: np.where(u > 0.5, u**3, np.exp(-u)) / (2 + np.sin(u)),
    lambda u: np.maximum(u, 0.3) * np.minimum(1 - u, 0.6) + np.clip(3 * u, 1, 2),
    lambda u: abs(u - 0.4) ** 1.5 + 2**u + u**u + np.hypot(u, 2 * u) + np.arctan2(u, 1 - u),
    lambda u: np.select([u < 0.3, u < 0.6], [np.log(u), np.tanh(u)], np.sqrt(u)) * (u > 0.1),
    lambda u: np.interp(u, [0.2, 0.5, 0.8], [1, 3, 2]) + np.polyval([1, -2, 3], u),
    lambda u: special.erf(u) + special.expit(u) + special.j0(u) + u.clip(max=0.7) + np.ones_like(u),
    *(
        getattr(np, name)
        for name in ["cbrt", "exp2", "expm1", "log2", "log10", "log1p", "tan", "arcsin", "arccos"]
    ),
    *(
        getattr(np, name)
        for name in ["arctan", "sinh", "cosh", "arcsinh", "arctanh", "reciprocal", "square"]
    ),
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_dual_has_the_slope_of_its_function(function):
    u, seed = np.random.default_rng(0).uniform(0.05, 0.95, 50), Pattern()
    found = function(Dual(u, {seed: 1.0}))
    assert np.array_equal(found.value, function(u))
    slopes = (function(u + 1e-7) - function(u - 1e-7)) / 2e-7
    assert found.partials[seed] == pytest.approx(slopes, rel=1e-6, abs=1e-7)


def in_place(a):
    a[a < 0] = 0
    return 1 + a**2


def everything(mesh):
    """Each kind of term and of condition, and a function that only differences can follow."""
    weights = 1 + mesh.centroids[:, 0]
    a = fv.Equation(
        [
            fv.Diffusive(lambda a, b, x: (1 + x) * np.exp(a * b), force=lambda b: (b, 0.3)),
            fv.Diffusive([[0.2, 0.1], [0.1, 0.3]], lambda a, b: b**2 + a, lambda a: a * weights),
        ],
        source=lambda a, b, t: np.sin(a * t) - b,
        storage=lambda a, b: a**3 + a + b,
        boundary={
            "left": fv.Neumann(lambda a, b: b - a**4),
            "right": fv.Dirichlet(lambda b: b**2),
            "*": fv.Robin(lambda b: 1 + b**2, 0.5),
        },
    )
    b = fv.Equation(
        [
            fv.Diffusive(lambda a, b: [[2 + b, 0.2 * a], [0.2 * a, in_place(a)]]),
            fv.Advective("a", lambda a, b: (b - 0.6) ** 2 * a),
            fv.Advective(lambda a, y: (a, y)),
        ],
        boundary={"left": fv.Inflow(0.2), "top": fv.Outflow(), "*": fv.Dirichlet(0.7)},
    )
    return fv.System(mesh, {"b": b, "a": a})._residual


def stage_and_vector(seed):
    residual, random = everything(jittered_triangles(3, seed)), np.random.default_rng(seed)
    old, x = 0.6 + 0.1 * random.uniform(-1, 1, (2, residual.size))
    return Stage(residual=residual, t=0.3, old=old, scales={"a": 1, "b": 1}, span=0.05), x


@settings(max_examples=8)
@given(st.integers(0, 1000))
def test_the_jacobian_is_that_of_the_residual(seed):
    assert_exact_jacobian(*stage_and_vector(seed))


def test_newtons_method_converges_quadratically():
    flux = fv.Diffusive(lambda a, b: 1 + a**2 + b**2)
    walls = {"left": fv.Neumann(lambda a: 1 - a**4), "*": fv.Dirichlet(0.2)}
    equations = {
        "a": fv.Equation(flux, lambda a, b: 9 * np.exp(-a * b), boundary=walls),
        "b": fv.Equation([flux, fv.Diffusive(lambda b: b, "a")], 5, boundary=fv.Dirichlet(0)),
    }
    residual = fv.System(jittered_triangles(5, 0), equations)._residual
    newton, x = Newton(residual), np.zeros(residual.size)
    newton.solve(Stage(residual=residual, t=0, old=x, scales={"a": 1, "b": 1}, span=1.0), [x])
    sizes = np.array(newton.history) / newton.history[0]
    orders = np.log(sizes[2:]) / np.log(sizes[1:-1])
    assert len(sizes) <= 7
    assert orders[-2:].max() > 1.8


@pytest.mark.parametrize("seed", range(3))
def test_the_compiled_slopes_of_an_aquifer_are_those_of_its_residual(seed):
    """Some cells are thin and some confined, and one side is held below the base."""
    sides = {"left": fv.Dirichlet(-1), "right": fv.Robin(2, -0.5), "*": fv.NoFlow()}
    base, top = lambda x, y: np.sin(5 * x) * y, lambda x: 1.5 + x
    model = fv.Aquifer(jittered_triangles(4, seed), 2, base, top, 0.2, 0.01, boundary=sides)
    floor, random = model._storage.base, np.random.default_rng(seed)
    residual = model._problem.residual(floor, model._storage)
    x = residual.guess(0, {"head": floor + 3 * random.random(len(floor)) ** 2 + 1e-3})
    x[len(floor) :] -= 2 * random.random(len(x) - len(floor))
    assert_exact_jacobian(Stage(residual=residual, t=0, old=x, scales={"head": 1}, span=1.0), x)


def test_the_compiled_slopes_of_unlike_cells_are_those_of_the_residual():
    flux = fv.Diffusive(lambda u, x: np.maximum(u - 3 * x, 0) + 0.01)
    mesh = fv.rectangle((0, 1), (0, 1), (7, 3))
    residual = fv.System(mesh, {"u": fv.Equation(flux, boundary=fv.NoFlow())})._residual
    x = 3 * mesh.centroids[:, 0] + np.random.default_rng(0).uniform(0.05, 0.6, mesh.n_cells)
    assert_exact_jacobian(Stage(residual=residual, t=0, old=x, scales={"u": 1}, span=1.0), x)


def assert_exact_jacobian(stage, x):
    direction = np.random.default_rng(0).normal(size=len(x))
    ahead, behind = (stage(x + h * direction).values for h in (1e-7, -1e-7))
    found = stage(x, differentiate=True).jacobian @ direction
    assert found == pytest.approx((ahead - behind) / 2e-7, abs=2e-4 * np.abs(found).max())
