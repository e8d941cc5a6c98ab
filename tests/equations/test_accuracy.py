"""Systems against exact solutions."""

from dataclasses import replace

import numpy as np
import pytest
from meshing import jittered_triangles, kershaw, order, triangles
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import fvkit as fv

CLOSED, LINE = fv.NoFlow(), fv.interval(0, 1, 40)


def ends(left, right):
    return {"left": left, "right": right}


def exact_a(x, y):
    return 1 + 0.5 * np.sin(2 * x) * np.cos(3 * y)


def exact_b(x, y):
    return 0.5 + 0.4 * x * np.exp(-x * y)


def gradient(f, x, y, h=1e-4):
    return np.array([f(x + h, y) - f(x - h, y), f(x, y + h) - f(x, y - h)]) / (2 * h)


def manufactured(mesh, flux_a, flux_b):
    """Shigesada's cross-diffusion. The sources are found by differences of the exact fluxes."""

    def source(flux):
        return lambda x, y: sum(gradient(lambda x, y, k=k: flux(x, y)[k], x, y)[k] for k in (0, 1))

    source_a, source_b = source(flux_a), source(flux_b)
    a = fv.Equation(
        [fv.Diffusive(lambda a, b: 1 + a * b), fv.Diffusive(lambda a: 0.5 * a, "b")],
        lambda a, b, x, y: source_a(x, y) + exact_a(x, y) * exact_b(x, y) - a * b,
        initial=1,
        boundary=fv.Dirichlet(exact_a),
    )
    b = fv.Equation(
        [fv.Diffusive(1, lambda a, b: b + 0.2 * a * b), fv.Advective((1, 0.5))],
        source_b,
        boundary={"left": fv.Neumann(lambda x, y: flux_b(x, y)[0]), "*": fv.Dirichlet(exact_b)},
    )
    return fv.System(mesh, {"a": a, "b": b})


def flux_a(x, y):
    a, b = exact_a(x, y), exact_b(x, y)
    return -(1 + a * b) * gradient(exact_a, x, y) - 0.5 * a * gradient(exact_b, x, y)


def flux_b(x, y):
    potential = gradient(lambda x, y: exact_b(x, y) * (1 + 0.2 * exact_a(x, y)), x, y)
    return np.multiply.outer([1, 0.5], exact_b(x, y)) - potential


def error(state, name, exact):
    return np.sqrt(state.mesh.volumes @ (state.fields[name] - exact(*state.points.T)) ** 2)


@pytest.mark.parametrize(
    "family", [lambda n: triangles(1 / n), lambda n: kershaw(2 * n)], ids=["Gmsh", "Kershaw"]
)
def test_cross_diffusion_is_of_second_order(family):
    meshes = [family(n) for n in (12, 24, 36)]
    states = [manufactured(mesh, flux_a, flux_b).solve() for mesh in meshes]
    for name, exact in {"a": exact_a, "b": exact_b}.items():
        assert order(meshes, [error(state, name, exact) for state in states]) > 1.8
        assert states[0].budgets[name].imbalance < 1e-10


def test_a_tensor_that_turns_with_the_unknown_is_of_second_order():
    def tensor(u):
        return [[1 + u**2, u - 1], [u - 1, 2 + 0 * u]]

    def flux(x, y):
        return -np.einsum("ij...,j...->i...", tensor(exact_a(x, y)), gradient(exact_a, x, y))

    def source(x, y):
        return sum(gradient(lambda x, y, k=k: flux(x, y)[k], x, y)[k] for k in (0, 1))

    meshes = [jittered_triangles(n, 0) for n in (8, 16, 32)]
    models = [
        fv.Diffusion(m, tensor, source=source, boundary=fv.Dirichlet(exact_a)) for m in meshes
    ]
    assert order(meshes, [error(model.solve(), "u", exact_a) for model in models]) > 1.8


def test_a_radiating_wall_sees_the_value_on_its_face():
    walls = ends(fv.Dirichlet(1000), fv.Neumann(lambda T: 5.67e-8 * (300**4 - T**4)))
    state = fv.System(fv.interval(0, 0.1, 3), {"T": fv.Equation(fv.Diffusive(2), boundary=walls)})
    surface = brentq(lambda T: 20 * (1000 - T) + 5.67e-8 * (300**4 - T**4), 300, 1000)
    assert state.solve().budget["left"] == pytest.approx(20 * (1000 - surface), rel=1e-9)


def test_a_reaction_at_the_wall_feeds_another_unknown():
    taken, given = fv.Neumann(lambda a: -3 * a), fv.Neumann(lambda a: 6 * a)
    state = fv.System(LINE, {
        "a": fv.Equation(fv.Diffusive(1), boundary=ends(fv.Dirichlet(1), taken)),
        "b": fv.Equation(fv.Diffusive(2), boundary=ends(fv.Dirichlet(0), given)),
    }).solve()  # fmt: skip
    assert state.b == pytest.approx(0.75 * state.points[:, 0], rel=1e-9)
    assert state.budgets["a"]["right"] == pytest.approx(-0.75, rel=1e-9)


@pytest.mark.parametrize("peclet", [0.5, 50, -500])
def test_linear_advection_is_exponentially_fitted(peclet):
    fluxes = [fv.Diffusive(1), fv.Advective(peclet)]
    equation = fv.Equation(fluxes, boundary=ends(fv.Dirichlet(0), fv.Dirichlet(1)))
    state = fv.System(LINE, {"u": equation}).solve()
    assert state.u == pytest.approx(
        np.expm1(peclet * state.points[:, 0]) / np.expm1(peclet), abs=1e-9
    )


@pytest.mark.parametrize(
    ("flux", "left", "right"),
    [(lambda u: u * u / 2, -1, 0.6), (lambda u: u**2 / (u**2 + (1 - u) ** 2 / 2), 1, 0)],
)
def test_a_nonlinear_flux_finds_the_entropy_solution(flux, left, right):
    mesh, sides = fv.interval(-1, 1, 160), ends(fv.Dirichlet(left), fv.Dirichlet(right))
    equation = fv.Equation(
        fv.Advective(1, flux), initial=lambda x: np.where(x < 0, left, right), boundary=sides
    )
    state = fv.System(mesh, {"u": equation}).run(0.5, dt=0.01)
    exact = fv.exact.riemann(flux, left, right)(state.points[:, 0], 0.5)
    assert mesh.volumes @ np.abs(state.u - exact) < 0.06
    assert min(left, right) - 1e-9 <= state.u.min() <= state.u.max() <= max(left, right) + 1e-9


def test_a_force_holds_a_column_at_rest_on_any_mesh():
    flux = fv.Diffusive(lambda p: np.exp(p), force=(0, -2))
    sides = {"top": fv.Dirichlet(-1), "*": CLOSED}
    state = fv.System(kershaw(8), {"p": fv.Equation(flux, boundary=sides)}).solve()
    assert state.p == pytest.approx(1 - 2 * state.points[:, 1], abs=1e-9)


def test_drift_in_a_known_potential_settles_to_boltzmanns_law():
    fluxes = [fv.Diffusive(1), fv.Diffusive(1, lambda x: 2 * x**2, "n")]
    state = fv.System(
        fv.interval(0, 1, 400), {"n": fv.Equation(fluxes, initial=1, boundary=CLOSED)}
    ).solve()
    shape = np.exp(-2 * state.points[:, 0] ** 2)
    assert state.n == pytest.approx(shape / shape.mean(), rel=0.01)


def robertson():
    return {
        "a": fv.Equation(source=lambda a, b, c: 1e4 * b * c - 0.04 * a, initial=1),
        "b": fv.Equation(source=lambda a, b, c: 0.04 * a - 1e4 * b * c - 3e7 * b**2),
        "c": fv.Equation(source=lambda b: 3e7 * b**2),
    }


def test_stiff_chemistry_is_right_with_default_settings():
    sources = [equation.source for equation in robertson().values()]

    def rates(t, u):
        return sources[0](*u), sources[1](*u), sources[2](u[1])

    exact = solve_ivp(rates, (0, 1e4), [1, 0, 0], "Radau", rtol=1e-9, atol=1e-14).y[:, -1]
    state = fv.System(fv.interval(0, 1, 1), robertson()).run(1e4)
    assert np.ravel([state.a, state.b, state.c]) == pytest.approx(exact, rel=0.01)
    assert state.steps < 300


@pytest.mark.parametrize(("theta", "expected"), [(1, 1), (0.5, 2), (0, 1)])
def test_given_steps_have_their_order(theta, expected):
    def exact(t):
        return 1 + np.sin(t)

    equation = fv.Equation(
        storage=lambda u: u**3,
        source=lambda u, t: 3 * exact(t) ** 2 * np.cos(t) + exact(t) - u,
        initial=1,
    )
    model = fv.System(fv.interval(0, 1, 1), {"u": equation}, theta)
    errors = [abs(model.run(1, dt).u[0] - exact(1)) for dt in (0.05, 0.025)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(expected, abs=0.15)


def test_an_equation_with_no_storage_follows_its_data_at_once():
    walls = fv.Dirichlet(0)
    potential = fv.Equation(
        fv.Diffusive(1), lambda x, t: np.cos(3 * t) * np.sin(np.pi * x), 0, boundary=walls
    )
    states = fv.System(LINE, {"v": potential, "q": fv.Equation(source="v")}).evolve(1, every=1)
    for state in states:
        mode = np.sin(np.pi * state.points[:, 0]) / np.pi**2
        assert state.v == pytest.approx(np.cos(3 * state.t) * mode, abs=1e-4)
        assert state.q == pytest.approx(np.sin(3 * state.t) / 3 * mode, abs=1e-4)


def test_a_closed_system_keeps_what_it_starts_with():
    diffusing = fv.Equation(fv.Diffusive(1), boundary=CLOSED)
    a = replace(diffusing, source=lambda a, b: b - 2 * a**2, initial=lambda x: 6 * x)
    b = replace(diffusing, source=lambda a, b: 2 * a**2 - b)
    state = fv.System(jittered_triangles(6, 1), {"a": a, "b": b}).solve()
    assert np.allclose([state.a - 1, state.b - 2], 0, atol=1e-7)


def test_a_pressure_that_nothing_sets_keeps_its_mean():
    pressure = fv.Equation(fv.Diffusive(lambda c: 1 + c), lambda x: np.cos(np.pi * x), 0, 5, CLOSED)
    solute = fv.Equation(
        fv.Advective("p"), initial=1, source=lambda c, x: c * np.cos(np.pi * x), boundary=CLOSED
    )
    state = fv.System(LINE, {"p": pressure, "c": solute}).run(0.1, dt=0.05)
    assert state.p == pytest.approx(
        5 + np.cos(np.pi * state.points[:, 0]) / (2 * np.pi**2), abs=1e-4
    )


def test_bounds_hold_on_a_mesh_that_would_undershoot():
    spot = fv.Equation(
        fv.Diffusive([[1, 0.9], [0.9, 1]]),
        initial=lambda x, y: np.hypot(x - 0.5, y - 0.5) < 0.2,
        boundary=CLOSED,
    )
    mesh = jittered_triangles(10, 0)
    free, bounded = (
        fv.System(mesh, {"c": replace(spot, bounds=b)}).run(0.004, 0.001) for b in (None, (0, 1))
    )
    assert free.c.min() < -1e-3
    assert 0 <= bounded.c.min() <= bounded.c.max() <= 1
    assert mesh.volumes @ bounded.c == pytest.approx(mesh.volumes @ free.c, rel=1e-10)
    assert mesh.volumes @ np.abs(bounded.c - free.c) < 0.1 * (mesh.volumes @ free.c)


def test_a_pattern_is_not_skipped_by_one_long_step():
    noise = 1e-3 * np.cos(4 * np.pi * fv.interval(0, 1, 64).centroids[:, 0])
    state = fv.System(fv.interval(0, 1, 64), {
        "c": fv.Equation(fv.Diffusive(1, "mu"), initial=noise, boundary=CLOSED),
        "mu": fv.Equation(fv.Diffusive(5e-4, "c"), lambda c, mu: mu - c**3 + c, 0, boundary=CLOSED),
    }).run(1e4)  # fmt: skip
    assert np.ptp(state.c) > 1.9


def test_large_systems_agree_whatever_their_preconditioner(monkeypatch):
    from fvkit._linalg import krylov

    def solved():
        model = manufactured(fv.rectangle((0, 1), (0, 1), (36, 36)), flux_a, flux_b)
        return np.concatenate([model.solve().a, model.run(0.02, 0.01).b])

    by_factors = solved()
    monkeypatch.setattr(krylov, "FACTORED_ONCE", 0)
    monkeypatch.setattr(krylov, "_CYCLED_FROM", 0)
    assert solved() == pytest.approx(by_factors, abs=1e-8)
