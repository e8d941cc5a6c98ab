import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

from fvkit import FvkitError, exact, laws


def table(solution):
    return [(wave.left, wave.right, *wave.speeds) for wave in solution.waves]


def kinds(solution):
    return " ".join(wave.kind for wave in solution.waves)


def assert_minimises(flux, left, right):
    """Osher's formula: the state at speed s is where f(u) - s u is least, or greatest."""
    solution, sign = exact.riemann(flux, left, right), np.sign(right - left)
    states = np.linspace(left, right, 20_001)
    values = flux(states)
    chords = np.diff(values) / np.diff(states)
    speeds = np.linspace(chords.min() - 1, chords.max() + 1, 101)
    u = solution(speeds, 1.0)
    best = (sign * (values - speeds[:, None] * states)).min(axis=1)
    assert (sign * (flux(u) - speeds * u) <= best + 1e-12 * (1 + np.abs(values).max())).all()
    rows = np.array(table(solution))
    assert [*rows[:, 0], right] == [left, *rows[:, 1]]
    assert (np.diff(rows[:, 2:].ravel()) > -1e-9).all()


@pytest.mark.parametrize("scale", [1e-30, 1e-6, 1, 1e9])
def test_cubic_is_a_shock_then_a_fan_at_any_scale(scale):
    solution = exact.riemann(lambda u: u**3, -scale, 2 * scale)
    assert kinds(solution) == "shock fan"
    rows = np.array(table(solution)) / [scale, scale, scale**2, scale**2]
    assert_allclose(rows, [(-1, 0.5, 0.75, 0.75), (0.5, 2, 0.75, 12)], rtol=1e-13)
    x = np.linspace(0.76, 12, 1000)
    assert_allclose(solution(2 * x * scale**2, 2) / scale, np.sqrt(x / 3), rtol=1e-13)


@pytest.mark.parametrize("flux", [laws.buckley_leverett(0.5), laws.buckley_leverett(0.5).flux])
def test_buckley_leverett_front(flux):
    solution = exact.riemann(flux, 1, 0)
    front, speed = 1 / math.sqrt(3), (1 + math.sqrt(3)) / 2
    assert kinds(solution) == "fan shock"
    assert_allclose(
        table(solution), [(1, front, 0, speed), (front, 0, speed, speed)], rtol=0, atol=1e-11
    )


def test_breniers_cosine_has_two_shocks_and_its_opposite_one():
    solution = exact.riemann(lambda w: math.cos(math.pi * w), 1, -1)
    w = brentq(lambda w: np.pi * np.sin(np.pi * w) * (1 - w) - 1 - np.cos(np.pi * w), 0.1, 0.5)
    s = np.pi * np.sin(np.pi * w)
    assert kinds(solution) == "shock fan shock"
    assert_allclose(
        table(solution), [(1, w, -s, -s), (w, -w, -s, s), (-w, -1, s, s)], rtol=0, atol=1e-11
    )
    assert table(exact.riemann(lambda w: -np.cos(np.pi * w), 1, -1)) == [(1, -1, 0, 0)]


@pytest.mark.parametrize(
    ("flux", "left", "right", "names", "rows"),
    [
        (lambda u: u * u / 2, -1, 1, "fan", [(-1, 1, -1, 1)]),
        (lambda u: u * u / 2, 2, 0, "shock", [(2, 0, 1, 1)]),
        (lambda u: u**4, -1, 2, "fan", [(-1, 2, -4, 32)]),
        (lambda u: u**3, -1, 0.5, "shock", [(-1, 0.5, 0.75, 0.75)]),
        (lambda u: 3 * u + 1, 5, -2, "contact", [(5, -2, 3, 3)]),
        (lambda u: 7, 0, 1, "contact", [(0, 1, 0, 0)]),
        (abs, -1, 2, "contact contact", [(-1, 0, -1, -1), (0, 2, 1, 1)]),
        (abs, 3, -1, "shock", [(3, -1, 0.5, 0.5)]),
        (lambda u: max(u, 0) ** 2, -1, 2, "contact fan", [(-1, 0, 0, 0), (0, 2, 0, 4)]),
        (lambda u: np.min([u, 0 * u]) ** 2, -1, 2, "fan contact", [(-1, 0, -2, 0), (0, 2, 0, 0)]),
        (lambda u: u * u + abs(u), -1, 2, "fan fan", [(-1, 0, -3, -1), (0, 2, 1, 5)]),
        (
            lambda u: (abs(u) - 1) ** 2,
            -2,
            3,
            "fan shock fan",
            [(-2, -1, -2, 0), (-1, 1, 0, 0), (1, 3, 0, 4)],
        ),
        (
            lambda u: 2 * u if u < 0.3 else 0.9 - u,
            1,
            0,
            "contact contact",
            [(1, 0.3, -1, -1), (0.3, 0, 2, 2)],
        ),
        (
            np.sin,
            -np.pi,
            12 * np.pi,
            "fan shock fan",
            np.array([(-1, -0.5, -1, 0), (-0.5, 11.5, 0, 0), (11.5, 12, 0, 1)])
            * [np.pi, np.pi, 1, 1],
        ),
        (CubicSpline([0, 1, 2, 3], [0, 1, 4, 9]), 0, 3, "fan", [(0, 3, 0, 6)]),
    ],
)
def test_waves_known_by_hand(flux, left, right, names, rows):
    solution = exact.riemann(flux, left, right)
    assert kinds(solution) == names
    assert_allclose(table(solution), rows, rtol=0, atol=1e-11)


@pytest.mark.parametrize("power", [1.5, 2.5, 3, 4, 7])
@pytest.mark.parametrize("side", [1, -1])
def test_a_flat_stretch_meets_a_power_with_no_shock(power, side):
    solution = exact.riemann(lambda u: np.maximum(side * u, 0) ** power, -1, 1)
    assert kinds(solution).split()[::side] == ["contact", "fan"]
    u = np.linspace(0.1, 1, 50)
    assert_allclose(solution(side * power * u ** (power - 1), 1), side * u, rtol=0, atol=1e-8)


@pytest.mark.parametrize("gap", [1e-3, 1e-2])
def test_two_close_seams_in_a_convex_flux_make_no_shock(gap):
    solution = exact.riemann(lambda u: abs(u) ** 3 + np.maximum(u - gap, 0) ** 2, -1, 2)
    assert kinds(solution) == "fan"
    assert solution(-3e-10, 1) == pytest.approx(-1e-5, abs=1e-8)


def test_an_infinite_speed_at_one_end():
    x = np.linspace(0.5, 100, 50)
    assert_allclose(exact.riemann(math.sqrt, 1, 0)(x, 1), 1 / (2 * x) ** 2, rtol=0, atol=1e-10)


def test_a_shock_far_weaker_than_the_jump():
    shock, _ = exact.riemann(lambda u: u**3, -1e-4, 2).waves
    assert shock.right == pytest.approx(5e-5, rel=1e-6)


def test_states_far_from_zero_and_a_flux_that_cancels():
    solution = exact.riemann(lambda u: (u - 1e6) ** 3, 1e6 - 1, 1e6 + 2)
    assert solution.waves[0].right - 1e6 == pytest.approx(0.5, abs=1e-8)
    solution = exact.riemann(lambda u: 1 - np.cos(u), -1e-3, 1e-3)
    assert solution(5e-4, 1) == pytest.approx(np.arcsin(5e-4), rel=1e-7)


@pytest.mark.parametrize("gap", [1e-6, 1e-11, 1e-15])
def test_close_states_move_at_the_given_derivative(gap):
    (wave,) = exact.riemann(laws.burgers(), 0.7 + gap, 0.7).waves
    assert wave.speeds[0] == pytest.approx(0.7, abs=gap + 1e-10)


states = st.integers(-200, 200).map(lambda n: n / 100)
jumps = st.tuples(states, states).filter(lambda pair: pair[0] != pair[1])


@given(st.integers(0, 10**6), jumps)
def test_wavy_fluxes_with_kinks(seed, jump):
    a, b, c, d = np.random.default_rng(seed).uniform(-1, 1, 4)
    assert_minimises(lambda u: np.sin(12 * a * u) + b * u**3 + c * np.abs(u - d), *jump)


@given(st.lists(st.integers(-3, 3), min_size=2, max_size=9), jumps)
def test_tabulated_fluxes(values, jump):
    assert_minimises(lambda u: np.interp(u, np.linspace(-2, 2, len(values)), values), *jump)


def test_a_narrow_dip_is_seen():
    assert_minimises(lambda u: u * u - 0.1 * np.exp(-(((u - 0.3137) / 1e-3) ** 2)), -1, 1)


def test_shapes_and_the_initial_time():
    solution = exact.riemann(laws.burgers(), -1, 1, position=2)
    assert solution([1, 2, 3], 0).tolist() == [-1, 1, 1]
    assert_allclose(solution([[1.5], [2.5]], [0, 1, 2]), [[-1, -0.5, -0.25], [1, 0.5, 0.25]])
    assert isinstance(solution(2.5, 1), float)
    assert solution([], 1).shape == (0,)
    assert exact.riemann(np.sin, 3, 3)([-1, 1], 1).tolist() == [3, 3]


def test_jump_conditions():
    burgers = laws.burgers()
    assert exact.shock_speed(lambda u: u**3, -1, 0.5) == 0.75
    assert exact.satisfies_rankine_hugoniot(burgers, -1, 1, 0)
    assert not exact.satisfies_rankine_hugoniot(burgers, 2, 0, 1.0001)
    assert exact.satisfies_oleinik(burgers, 1, -1)
    assert not exact.satisfies_oleinik(burgers, -1, 1)
    assert exact.satisfies_oleinik(lambda u: u**3, -1, 0.5)
    assert not exact.satisfies_oleinik(lambda u: u**3, -1, 0.501)
    assert exact.satisfies_oleinik(lambda u: 0.1 * u, 0, 3)
    # Lax's inequalities hold at both ends, yet the flux crosses its chord.
    assert not exact.satisfies_oleinik(lambda u: u**4 - 2 * u**2, 1.2, -1.2)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: exact.riemann("burgers", 0, 1), "one function of u"),
        (lambda: exact.riemann(abs, np.nan, 1), "left must be a finite"),
        (lambda: exact.riemann(np.log, 1, -1), "must be finite over all the data"),
        (lambda: exact.riemann(math.sqrt, -1, 1), "ValueError at u = -1"),
        (lambda: exact.riemann(lambda u: (u, u), 0, 1), "one number for each u"),
        (lambda: exact.riemann(lambda u: u + (u > 0.3), 1, 0), "jumps .* near u = 0.29"),
        (lambda: exact.riemann(lambda u: np.sin(1e9 * u), 0, 1), "too rough"),
        (lambda: exact.riemann(laws.Law(np.sin, np.sin), 0, 1), "not the derivative"),
        (lambda: exact.riemann(abs, 0, 1)(0, -1), "t must be at least 0"),
        (lambda: exact.riemann(abs, 0, 1)(np.nan, 1), "x must be finite"),
        (lambda: exact.riemann(abs, 0, 1)([0, 1], [1, 2, 3]), "broadcast"),
        (lambda: exact.shock_speed(abs, 1, 1), "no jump"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(FvkitError, match=message):
        attempt()
