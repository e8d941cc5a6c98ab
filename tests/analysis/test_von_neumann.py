"""Measured linear schemes against the formulas of the textbooks."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fvkit as fv
from fvkit.analysis import stability_range, von_neumann

THETA = np.linspace(-3, 3, 25)
FROMM = {"order": 2, "limiter": "unlimited"}


def doubly_viscous(left, right, f_left, f_right, speed):
    return (f_left + f_right) / 2 - speed * (right - left)


def beam_warming(nu, theta):
    back = 1 - np.exp(-1j * theta)
    return 1 - nu * back - nu * (1 - nu) / 2 * back**2


def three_point(nu, q, theta):
    return 1 - q * (1 - np.cos(theta)) - 1j * nu * np.sin(theta)


FACTORS = {
    "upwind": lambda nu, theta: three_point(nu, nu, theta),
    "lax-friedrichs": lambda nu, theta: three_point(nu, 1, theta),
    "lax-wendroff": lambda nu, theta: three_point(nu, nu**2, theta),
    "centred": lambda nu, theta: three_point(nu, 0, theta),
    "centred-implicit": lambda nu, theta: 1 / (1 + 1j * nu * np.sin(theta)),
    "beam-warming": beam_warming,
    doubly_viscous: lambda nu, theta: three_point(nu, 2 * nu, theta),
}


@pytest.mark.parametrize("scheme", FACTORS)
@pytest.mark.parametrize("nu", [0.3, 2.5])
def test_amplification_factors(scheme, nu):
    for sign in (1, -1):
        step = von_neumann(scheme, sign * nu, speed=7, dx=1e-3)
        assert step.amplification(sign * THETA) == pytest.approx(
            FACTORS[scheme](nu, THETA), abs=1e-11
        )


@pytest.mark.parametrize(
    ("scheme", "options", "expected"),
    [
        ("upwind", {}, (-1, 1)),
        ("left", {}, (0, 1)),
        ("right", {}, (-1, 0)),
        ("lax-friedrichs", {"dx": 0.1, "speed": 3}, (-1, 1)),
        ("lax-wendroff", {}, (-1, 1)),
        ("beam-warming", {}, (-2, 2)),
        ("centred", {}, (0, 0)),
        ("centred-implicit", {}, (-np.inf, np.inf)),
        ("godunov", FROMM, (-1, 1)),
        ("three-point", {"q": 0.3}, (-(0.3**0.5), 0.3**0.5)),
        ("three-point", {"q": 1.001}, (0, 0)),
        (doubly_viscous, {}, (-0.5, 0.5)),
    ],
)
def test_stability_ranges(scheme, options, expected):
    assert stability_range(scheme, **options) == pytest.approx(expected, abs=1e-9)


@given(st.floats(0.01, 0.99), st.sampled_from([1, -1]))
def test_three_point_schemes_are_stable_exactly_from_nu_squared_to_one(nu, sign):
    def step(q):
        return von_neumann("three-point", sign * nu, q=q)

    assert [step(q).stable for q in (nu**2 - 1e-9, nu**2, 1, 1 + 1e-9)] == [0, 1, 1, 0]
    assert [step(q).monotone for q in (nu - 1e-9, nu, 1, 1 + 1e-9)] == [0, 1, 1, 0]


def test_the_diffusion_of_lax_friedrichs_is_three_times_upwinds():
    lax, upwind = (
        von_neumann(scheme, 0.5, dx=0.1).modified_equation()
        for scheme in ("lax-friedrichs", "upwind")
    )
    assert (lax.diffusion, upwind.diffusion) == pytest.approx((0.075, 0.025), rel=1e-12)
    assert str(lax) == "u_t + 1 u_x = 0.075 u_xx + 0.0025 u_xxx - 3.125e-05 u_xxxx + ..."


@given(st.floats(0.05, 0.95), st.floats(0.1, 10), st.floats(1e-4, 10))
def test_the_modified_equations_of_second_order_schemes(nu, a, dx):
    for scheme, dispersion in {
        "lax-wendroff": nu**2 - 1,
        "beam-warming": 2 - 3 * nu + nu**2,
    }.items():
        equation = von_neumann(scheme, nu, speed=a, dx=dx).modified_equation()
        assert equation.speed == pytest.approx(a, rel=1e-12)
        assert equation.diffusion == 0
        assert equation.dispersion == pytest.approx(a * dx**2 / 6 * dispersion, rel=1e-9, abs=0)


@pytest.mark.parametrize("scheme", FACTORS)
def test_the_modified_equation_is_the_series_of_log_g(scheme):
    terms = von_neumann(scheme, 0.4).modified_equation(8).coefficients
    rate = -0.1j + sum(c * 0.1j**m for m, c in terms.items())
    assert np.exp(0.4 * rate) == pytest.approx(FACTORS[scheme](0.4, 0.1), abs=1e-9)


def test_the_velocities_of_the_implicit_centred_scheme():
    step, nu, theta = von_neumann("centred-implicit", -3, speed=2), 3, THETA + 0.01
    phase = np.arctan(nu * np.sin(theta)) / (nu * theta)
    group = np.cos(theta) / (1 + (nu * np.sin(theta)) ** 2)
    assert step.phase_velocity(theta) == pytest.approx(-2 * phase, abs=1e-10)
    assert step.group_velocity(theta) == pytest.approx(-2 * group, abs=1e-10)


def test_a_phase_of_more_than_half_a_turn_is_followed():
    shift = von_neumann("beam-warming", 2)
    assert shift.phase_velocity([0, 1, 2, np.pi]) == pytest.approx(1)


def test_a_wave_that_vanishes_has_no_velocity():
    step = von_neumann("upwind", 0.5)
    assert np.isnan([step.phase_velocity(np.pi), step.group_velocity(np.pi)]).all()


def test_a_packet_moves_at_the_group_velocity():
    # A short run, because damping slowly shifts the packet towards longer waves.
    mesh = fv.interval(0, 1200, 1200, periodic=True)
    x = mesh.centroids[:, 0]
    packet = np.exp(-(((x - 400) / 100) ** 2)) * np.cos(x)
    model = fv.ConservationLaw(mesh, fv.laws.linear(), initial=packet, scheme="lax-wendroff")
    moved = np.average(x, weights=model.run(20, dt=0.5).u ** 2) - 400
    group = von_neumann("lax-wendroff", 0.5).group_velocity(1)
    assert moved / 20 == pytest.approx(group, rel=1e-3)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: von_neumann("godunov", 0.5, order=2), "not linear"),
        (lambda: stability_range("godunov", order=2, limiter="minmod"), "not linear"),
        (
            lambda: von_neumann(
                lambda left, right, f_left: f_left - 1e-6 * (right - left) ** 3, 0.5
            ),
            "not linear",
        ),
        (lambda: von_neumann("upwind", 0), "must not be 0"),
        (lambda: von_neumann("upwind", 0.5, speed=-1), "has the sign"),
        (lambda: von_neumann("upwind", 0.5, source=1), "option must be one of"),
        (lambda: von_neumann("leapfrog", 0.5), "scheme must be one of"),
        (lambda: von_neumann("upwind", 0.5).amplification(4), "from -π to π"),
        (lambda: von_neumann("upwind", 0.5).modified_equation(2), "from 3 to 8"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(fv.InputError, match=message):
        attempt()
