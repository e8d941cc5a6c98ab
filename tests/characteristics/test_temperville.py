import math

import numpy as np
import pytest

import fvkit as fv

C = np.sqrt(9.81 * 50)
PERIOD = 44_700


def tide(t):
    return 1.5 * np.sin(2 * np.pi * t / PERIOD)


def test_the_tide_breaks_on_its_front():
    when = C / (1.5 * 1.5 * 2 * np.pi / PERIOD)
    wave = fv.exact.temperville(velocity=tide, depth=50, until=3 * PERIOD)
    assert wave.breaking == pytest.approx((C * when, when), rel=1e-9)
    assert when / PERIOD == pytest.approx(1.5666, abs=1e-5)
    assert fv.exact.temperville(velocity=tide, depth=50, until=PERIOD).breaking is None


def test_a_steady_ramp_has_a_closed_form():
    # With f = a t, the time of launch is the root of a quadratic.
    a, t, x = -0.1, 2.0, np.linspace(0, 2.5, 26)
    b = 1 - 1.5 * a * t
    launch = ((-b + np.sqrt(b**2 + 6 * a * (t - x))) / (3 * a)).clip(0)
    wave = fv.exact.temperville(velocity=lambda t: a * t, depth=1, until=t, g=1)
    assert wave.velocity(x, t) == pytest.approx(a * launch, abs=1e-14)
    assert wave.surface(x, t) == pytest.approx((1 + a * launch / 2) ** 2 - 1, abs=1e-14)
    assert wave.reach == np.inf


def test_it_solves_the_equations():
    wave = fv.exact.temperville(velocity=tide, depth=50, until=2 * PERIOD)
    x, t, dx, dt = np.linspace(1e4, 9e5, 30), 1.1 * PERIOD, 10.0, 0.5
    u, surface = wave(x, t)
    u_x, surface_x = np.subtract(wave(x + dx, t), wave(x - dx, t)) / (2 * dx)
    u_t, surface_t = np.subtract(wave(x, t + dt), wave(x, t - dt)) / (2 * dt)
    assert surface_t == pytest.approx(-(50 + surface) * u_x - u * surface_x, abs=1e-9)
    assert u_t == pytest.approx(-u * u_x - 9.81 * surface_x, abs=1e-9)


def test_a_function_of_one_time_is_enough():
    wave = fv.exact.temperville(velocity=lambda t: 0.1 * math.sin(t), depth=1, until=3)
    assert wave.velocity(0, 2.0) == pytest.approx(0.1 * math.sin(2))


def test_after_breaking_it_holds_only_near_the_inlet():
    wave = fv.exact.temperville(velocity=tide, depth=50, until=3 * PERIOD)
    x = 1.5 * C * PERIOD
    assert wave.velocity(x, 2.9 * PERIOD) == pytest.approx(wave.velocity(x, 1.9 * PERIOD))
    for where, when, cause in ((2 * x, 2.9, "breaks"), (-1, 1, "inlet"), (0, 4, "later until")):
        with pytest.raises(fv.InputError, match=cause):
            wave(where, when * PERIOD)


@pytest.mark.parametrize(
    ("velocity", "cause"),
    [
        (np.cos, "jumps by 1 at t = 0"),
        (lambda t: 0.1 * (t > 1), "jumps by 0.1 at t = 1"),
        (lambda t: -2 * t, "supercritical"),
        (0.5, "function of t"),
        (lambda x, t: t, "raised TypeError"),
    ],
)
def test_bad_signals_are_refused(velocity, cause):
    with pytest.raises(fv.InputError, match=cause):
        fv.exact.temperville(velocity=velocity, depth=1, until=2)
