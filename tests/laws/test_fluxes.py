"""Numerical fluxes against their definitions, and the functions that users give."""

import math
from itertools import pairwise

import numpy as np
import pytest
from meshing import l1, order, triangles

import fvkit as fv

OPEN = fv.Outflow()
SPEED = 1.0


def riemann(flux, left, right, n=200, **options):
    mesh = fv.interval(-1, 1, n)
    return fv.ConservationLaw(
        mesh, flux, None, lambda x: np.where(x < 0, left, right), OPEN, **options
    )


def face_fluxes(flux, values, **options):
    """The fluxes between `values`, from one step in a closed row of unit cells."""
    model = fv.ConservationLaw(
        fv.interval(0, len(values), len(values)), flux, None, values, fv.NoFlow(), **options
    )
    return np.cumsum(values - model.run(1e-3, dt=1e-3).u)[:-1] / 1e-3


def wavy(u):
    return np.sin(4 * u) + 0.3 * u


def wavy_slope(u):
    return 4 * np.cos(4 * u) + 0.3


def by_definition(scheme, left, right):
    u = np.linspace(left, right, 200_001)
    mean, slopes = (wavy(left) + wavy(right)) / 2, wavy_slope(u)
    roe = wavy(left if (wavy(right) - wavy(left)) * (right - left) > 0 else right)
    rusanov = mean - np.abs(slopes).max() * (right - left) / 2
    return {
        "godunov": wavy(u).min() if left < right else wavy(u).max(),
        "engquist-osher": mean - np.trapezoid(np.abs(slopes), u) / 2,
        "rusanov": rusanov,
        "roe-uncorrected": roe,
        "roe": rusanov if slopes.min() < 0 < slopes.max() else roe,
    }[scheme]


@pytest.mark.parametrize(
    "scheme", ["godunov", "engquist-osher", "rusanov", "roe", "roe-uncorrected"]
)
def test_a_flux_is_what_its_definition_says(scheme):
    random = np.random.default_rng(0)
    values = np.concatenate([random.uniform(-2, 2, 30), np.cumsum(random.normal(0, 0.1, 30))])
    expected = [by_definition(scheme, *pair) for pair in pairwise(values)]
    tolerance = 1e-8 if scheme in ("godunov", "engquist-osher") else 1e-4
    assert face_fluxes(wavy, values, scheme=scheme) == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize(
    ("flux", "left", "right", "expected"),
    [
        (lambda u: abs(u - 0.3), -1, 1, 0),
        (lambda u: (u - 1e-5) ** 2, 0, 1, 0),
        (lambda u: u * (1 - u), 1, 0, 0.25),
        (lambda u: min(2 * u, 1 - u), 1, 0, 2 / 3),
        (lambda u: u**3 - u, -1, 1, -2 / 27**0.5),
    ],
)
def test_godunov_finds_an_extremum_to_rounding(flux, left, right, expected):
    assert face_fluxes(flux, np.array([left, right], float)) == pytest.approx([expected], abs=2e-12)


def test_a_pair_has_its_extrema_along_each_normal():
    mesh, dt = triangles(0.3), 1e-4
    values = np.random.default_rng(0).uniform(0, 11, mesh.n_cells)
    state = fv.ConservationLaw(mesh, (np.sin, np.cos), initial=values, boundary=OPEN).run(dt, dt)
    first, second = mesh.face_cells.T
    left, right = values[first], values[np.where(second < 0, first, second)]
    u = np.linspace(left, right, 100_001)
    h = mesh.face_normals[:, 0] * np.sin(u) + mesh.face_normals[:, 1] * np.cos(u)
    flux = mesh.face_areas * np.where(left < right, h.min(axis=0), h.max(axis=0))
    outflow = (
        np.bincount(first, flux, mesh.n_cells) - np.bincount(second + 1, flux, mesh.n_cells + 1)[1:]
    )
    assert (values - state.u) * mesh.volumes / dt == pytest.approx(outflow, abs=1e-8)


@pytest.mark.parametrize(
    ("flux", "left", "right", "t"),
    [
        (fv.laws.burgers(), -1, 1, 0.5),
        (fv.laws.burgers(), 1, -0.5, 1),
        (fv.laws.traffic(2, 4), 4, 0, 0.4),
        (fv.laws.buckley_leverett(), 1, 0, 0.5),
        (lambda u: u**3, -1, 2, 0.07),
        (lambda u: np.cos(np.pi * u), 1, -1, 0.25),
        (lambda u: max(u, 0) ** 2, -1, 1, 0.4),
        (lambda u: u**1.5, 0, 1, 0.5),
    ],
)
def test_riemann_problems_converge_to_the_entropy_solution(flux, left, right, t):
    exact = fv.exact.riemann(flux, left, right)
    for options in ({}, {"order": 2}):
        states = [riemann(flux, left, right, n, **options).run(t) for n in (200, 3200)]
        errors = [l1(s.mesh, s.u - exact(s.points[:, 0], t)) for s in states]
        assert errors[1] < errors[0] / 4
        assert errors[1] < 2e-3 * abs(left - right)


def test_the_buckley_leverett_front_on_triangles_converges_to_welges():
    law = fv.laws.buckley_leverett(0.5)
    boundary = {"left": fv.Dirichlet(1), "right": OPEN, "*": fv.NoFlow()}
    meshes = [triangles(1 / n) for n in (16, 32, 64)]
    exact = fv.exact.riemann(law, 1, 0)
    for options in ({}, {"scheme": "rusanov"}, {"order": 2}):
        states = [
            fv.ConservationLaw(m, law, (1, 0), 0, boundary, **options).run(0.5) for m in meshes
        ]
        assert order(meshes, [l1(s.mesh, s.u - exact(s.points[:, 0], 0.5)) for s in states]) > 0.7
        front = states[-1].mesh.volumes[states[-1].u > 0.5 / 3**0.5].sum()
        assert front == pytest.approx((1 + 3**0.5) / 4, abs=1 / 64)
        assert states[-1].budget["left"] == pytest.approx(0.5, rel=1e-13)
        assert states[-1].budget.imbalance < 1e-12


def test_only_uncorrected_roe_keeps_the_stationary_shock():
    kept, fixed = (
        riemann(fv.laws.burgers(), -1, 1, scheme=s).run(0.5) for s in ("roe-uncorrected", "roe")
    )
    assert np.array_equal(kept.u, np.sign(kept.points[:, 0]))
    assert l1(fixed.mesh, fixed.u - np.clip(2 * fixed.points[:, 0], -1, 1)) < 0.015


def test_a_changed_variable_is_never_stale():
    global SPEED

    def scaled(u):
        return SPEED * u

    model = riemann(lambda u: scaled(u), 1, 0)
    for SPEED in (1.0, 0.5):
        assert model.run(0.5).budget.storage == pytest.approx(SPEED / 2)


@pytest.mark.parametrize(
    "flux",
    [
        lambda u: u * u if u > 0 else 0,
        lambda u: np.where(u > 0, u * u, 0),
        lambda u: np.clip(u, 0, 9) ** 2,
        lambda u, power=2: math.pow(np.maximum(u, 0), power),
        fv.laws.Law(lambda u: max(u, 0) ** 2, lambda u: 2 * max(u, 0)),
    ],
)
def test_the_usual_ways_to_write_a_flux_compile(flux):
    reference = riemann(lambda u: max(u, 0) ** 2, 1, -1).run(0.2, dt=0.004)
    assert riemann(flux, 1, -1).run(0.2, dt=0.004).u == pytest.approx(reference.u, abs=1e-14)


TABLE = {"half": 0.5}


@pytest.mark.parametrize(
    "flux", [np.polynomial.Polynomial([0, 0, 0.5]), lambda u: TABLE["half"] * float(u) ** 2]
)
def test_a_flux_that_cannot_be_compiled_runs_with_a_warning(flux):
    with pytest.warns(fv.FvkitWarning, match="slower"):
        state = riemann(flux, -1, 1, n=40).run(0.2, dt=0.01)
    assert state.u == pytest.approx(riemann(fv.laws.burgers(), -1, 1, n=40).run(0.2, dt=0.01).u)


def my_rusanov(left, right, f_left, f_right, speed):
    return (f_left + f_right - speed * (right - left)) / 2


def my_lax_friedrichs(left, right, f_left, f_right, grid_speed):
    return (f_left + f_right - grid_speed * (right - left)) / 2


@pytest.mark.parametrize(
    ("mine", "ours"), [(my_rusanov, "rusanov"), (my_lax_friedrichs, "lax-friedrichs")]
)
def test_a_users_numerical_flux_matches_the_built_in_one(mine, ours):
    one, other = (
        fv.ConservationLaw(triangles(0.1), wavy, (1, -0.5), lambda x, y: x * y, OPEN, scheme).run(
            0.1
        )
        for scheme in (mine, ours)
    )
    assert one.steps == other.steps
    assert one.u == pytest.approx(other.u, abs=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flux": "burgers"}, "function of u"),
        ({"flux": fv.laws.buckley_leverett}, "parentheses"),
        ({"flux": lambda u, t: u * t}, "u alone"),
        ({"flux": lambda u: np.log(u)}, "not finite at u = 0"),
        ({"flux": np.sqrt}, "infinite slope near u = "),
        ({"flux": lambda u: 1.0 * (u > 0.3)}, r"jump .* near u = 0\.(3|29999)"),
        ({"flux": fv.laws.Law(wavy, np.cos)}, "does not match"),
        ({"flux": (np.sin, np.cos)}, "two on a 2D mesh"),
        ({"scheme": "hll"}, "must be one of 'godunov'"),
        ({"scheme": "upwind"}, r"sonic point\) at u = 0.41"),
        ({"scheme": lambda a, b: a}, "takes its parameters from"),
        ({"scheme": lambda f_left, f_right: f_left + f_right}, "not consistent"),
        ({"scheme": lambda f_left, f_right: (f_left + f_right) / 2}, "unstable"),
        ({"scheme": "lax-wendroff", "order": 2}, "order of its own"),
        ({"limiter": "minmod"}, "order=2"),
        ({"order": 3}, "order must be"),
        ({"q": 0.5}, "three-point"),
        ({"cfl": 1.5}, "unstable"),
        ({"splitting": "lie"}, "Cartesian"),
        ({"velocity": (1, 0, 0)}, "velocity has shape"),
    ],
)
def test_bad_choices_are_refused(options, message):
    arguments = {"flux": wavy, "initial": lambda x: x < 0.5, "boundary": OPEN} | options
    with pytest.raises(fv.FvkitError, match=message):
        fv.ConservationLaw(fv.interval(0, 1, 10), **arguments).run(0.1)
