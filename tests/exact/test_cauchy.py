import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fvkit import FvkitError, exact, laws

BURGERS = laws.burgers()
CIRCLE = (0, 2 * np.pi)


def hat(x):
    return np.maximum(1 - np.abs(x), 0)


def step(left, right):
    return lambda x: np.where(x < 0, left, right)


@pytest.mark.parametrize(
    ("flux", "initial", "domain", "time"),
    [
        (BURGERS, np.sin, CIRCLE, 1),
        (BURGERS, hat, (-2, 3), 1),
        (BURGERS, lambda x: np.exp(-x * x), (-5, 6), np.sqrt(np.e / 2)),
        (BURGERS, lambda x: 1e-6 * np.sin(x / 1e3), (0, 6e3), 1e9),
        (lambda u: u**3, np.sin, CIRCLE, 1 / 3),
        (lambda u: max(u, 0) ** 2, np.sin, CIRCLE, 0.5),
        (BURGERS, np.tanh, (-30, 30), np.inf),
        (BURGERS, lambda x: np.maximum(x, 0) ** 2, (-1, 2), np.inf),
        (BURGERS, step(0, 1), (-1, 1), np.inf),
        (BURGERS, 3, (-1, 1), np.inf),
        (BURGERS, 0, (-1, 1), np.inf),
        (lambda u: np.sqrt(1 - u), 1, (-1, 1), np.inf),
        (lambda u: 0.3 * u, step(1, 0), (-1, 1), np.inf),
        (BURGERS, step(1, 0), (-1, 1), 0),
        (lambda u: u**3, step(-1, 2), (-1, 1), 0),
        (abs, np.sin, CIRCLE, 0),
    ],
)
def test_breaking_times(flux, initial, domain, time):
    solution = exact.characteristics(flux, initial, domain)
    assert solution.breaking_time == pytest.approx(time, rel=1e-9)


def test_a_periodic_ramp_breaks_at_its_seam():
    assert exact.characteristics(BURGERS, lambda x: x, (0, 1), periodic=True).breaking_time == 0


def test_values_are_constant_along_characteristics():
    solution = exact.characteristics(lambda u: u**3, np.sin, CIRCLE, periodic=True)
    feet, t = np.linspace(-20, 20, 2001), np.array([[0], [0.1], [0.3]])
    u = solution(feet + 3 * t * np.sin(feet) ** 2, t)
    assert_allclose(u - np.sin(feet), 0, rtol=0, atol=1e-12)
    with pytest.raises(FvkitError, match="past the breaking time 0.33333"):
        solution(0, 0.34)


@pytest.mark.parametrize("t", [1.001, 3, 1000])
def test_burgers_hat_after_its_shock_is_born(t):
    solution, shock = exact.lax_oleinik(BURGERS, hat, (-1, 1)), -1 + np.sqrt(2 * (1 + t))
    x = np.r_[np.linspace(-3, 50, 500), shock - 1e-10, shock + 1e-10]
    assert_allclose(
        solution(x, t), np.where((x > -1) & (x < shock), (1 + x) / (1 + t), 0), rtol=0, atol=1e-13
    )


def test_the_hat_is_defined_up_to_its_breaking_time():
    assert_allclose(exact.characteristics(BURGERS, hat, (-1, 1))([0, 0.9, 1.1], 1), [0.5, 0.95, 0])


def test_a_square_wave_whose_fan_overtakes_its_shock():
    solution = exact.lax_oleinik(lambda u: u * u / 2, lambda x: (x > 0) & (x < 1), (-1, 2))
    x = np.linspace(-1, 5, 1000)
    assert_allclose(solution(x, 1), np.where(x < 1.5, np.clip(x, 0, 1), 0), rtol=0, atol=1e-13)
    assert_allclose(solution(x, 8), np.where(x < 4, np.maximum(x, 0) / 8, 0), rtol=0, atol=1e-13)


@pytest.mark.parametrize("t", [0.3, 1e4])
def test_a_drifting_sawtooth_decays(t):
    solution = exact.lax_oleinik(BURGERS, lambda x: 2 + x, (-1, 1), periodic=True)
    x = np.linspace(-7.01, 7.02, 500)
    assert_allclose(solution(x, t), 2 + ((x - 2 * t + 1) % 2 - 1) / (1 + t), rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    "flux", [laws.traffic(), np.exp, abs, lambda u: max(u, 0) ** 2, lambda u: -u * u - abs(u)]
)
@pytest.mark.parametrize("jump", [(-0.7, 1.1), (1.1, -0.7), (0, 1), (1, 0)])
def test_lax_oleinik_agrees_with_the_envelope(flux, jump):
    x = np.linspace(-5.003, 5, 300)
    u = exact.lax_oleinik(flux, step(*jump), (-1, 2))(x, 1.3)
    assert_allclose(u, exact.riemann(flux, *jump)(x, 1.3), rtol=0, atol=1e-11)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.floats(0.01, 20))
def test_mass_bounds_and_oleiniks_inequality(seed, t):
    levels = np.random.default_rng(seed).uniform(-1, 1, 5)

    def initial(x):
        return levels[np.minimum(5 * x, 4).astype(int)] + np.sin(4 * np.pi * x)

    x = (np.arange(10_000) + 0.5) / 10_000
    u = exact.lax_oleinik(BURGERS, initial, (0, 1), periodic=True)(x, t)
    variation = np.abs(u - np.roll(u, 1)).sum()
    assert u.mean() == pytest.approx(levels.mean(), abs=variation / len(x) / 2)
    assert levels.min() - 1 <= u.min() <= u.max() <= levels.max() + 1
    assert np.diff(u).max() <= (x[1] - x[0]) / t + 1e-12


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: exact.lax_oleinik(lambda u: u**3, np.sin, CIRCLE), "convex or concave"),
        (lambda: exact.lax_oleinik(BURGERS, np.sin, (1, 0)), "a < b"),
        (lambda: exact.lax_oleinik(BURGERS, np.log, (0, 1)), r"initial must be finite.*\(0\)"),
        (lambda: exact.lax_oleinik(BURGERS, [1, 2], (0, 1)), "a number or a function"),
        (lambda: exact.lax_oleinik(BURGERS, lambda x: max(x, 0), (0, 1)), "np.where"),
        (lambda: exact.characteristics(BURGERS, np.sin, CIRCLE, periodic=CIRCLE), "periodic"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(FvkitError, match=message):
        attempt()
