import inspect
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fvkit import FvkitError, exact


def bump(x, y):
    return np.exp(-((x - 0.5) ** 2) - 2 * y**2)


@pytest.mark.parametrize(
    ("velocity", "drift"),
    [
        (-2, lambda t: -2 * t),
        (lambda t: math.cos(t), np.sin),
        (lambda t: 1 if t < 2 else -3, lambda t: np.minimum(t, 8 - 3 * t)),
        (lambda x, t: np.cos(t) + 0 * x, np.sin),
    ],
)
def test_a_uniform_velocity_shifts_the_data(velocity, drift):
    x, t = np.linspace(-3, 3, 40), np.array([[0], [1], [7]])
    assert_allclose(
        exact.advection(velocity, np.tanh)(x, t), np.tanh(x - drift(t)), rtol=0, atol=1e-10
    )


def test_periodic_data_comes_round_again():
    solution = exact.advection(1, lambda x: x < 1.25, periodic=(1, 2))
    assert solution([1.1, 1.4, 1.6, 1.9], 10.5).tolist() == [0, 0, 1, 0]


@pytest.mark.parametrize("size", [1, 50, 20_000])
def test_both_forms_in_a_sine_flow(size):
    x, t = np.linspace(-3, 3, size), 1.5
    shrink = np.exp(-np.sin(t))
    feet = 2 * np.arctan(np.tan(x / 2) * shrink)
    jacobians = shrink / (np.cos(x / 2) ** 2 + (shrink * np.sin(x / 2)) ** 2)
    for form, factor in (("advective", 1), ("conservative", jacobians)):
        solution = exact.advection(lambda t, x: np.sin(x) * np.cos(t), np.exp, form=form)
        assert_allclose(solution(x, t), np.exp(feet) * factor, rtol=1e-9)


def test_the_conservative_form_keeps_its_mass():
    solution = exact.advection(
        lambda x, t: 1 + 0.6 * np.sin(2 * np.pi * x + t),
        lambda x: 2 + np.cos(2 * np.pi * x),
        periodic=(0, 1),
    )
    assert solution(np.arange(400) / 400, 2.3).mean() == pytest.approx(2, rel=1e-9)


@pytest.mark.parametrize("size", [2, 100])
def test_a_spreading_spiral(size):
    solution = exact.advection(lambda x, y: (0.1 * x - y, x + 0.1 * y), bump)
    x, y = np.meshgrid(np.linspace(-2, 2, size), np.linspace(-1, 2, size))
    feet = (x + 1j * y) * np.exp(-(0.1 + 1j) * 2)
    assert_allclose(
        solution(x, y, 2), bump(feet.real, feet.imag) * np.exp(-0.4), rtol=0, atol=1e-10
    )


def test_a_swirl_that_reverses_gives_back_its_data():
    def swirl(x, y, t):
        return np.cos(np.pi * t) * np.array([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)])

    x, y = np.random.default_rng(0).uniform(0, 3, (2, 50))
    assert_allclose(exact.advection(swirl, bump)(x, y, 1), bump(x, y), rtol=0, atol=1e-10)


def test_a_shear_on_many_points():
    solution = exact.advection(lambda x, y: (np.sin(3 * y), 0), bump)
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 20_000))
    assert_allclose(solution(x, y, 2), bump(x - 2 * np.sin(3 * y), y), rtol=1e-8)


def test_a_pair_makes_the_problem_plane():
    solution = exact.advection((1, -2), bump, periodic=((0, 1), (-1, 1)))
    assert list(inspect.signature(solution).parameters) == ["x", "y", "t"]
    assert solution(0.5, 0.5, 0.75) == pytest.approx(bump(0.75, 0))
    assert exact.advection(lambda t: (2 * t, 1), bump)(1, 2, 3) == pytest.approx(bump(-8, -1))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: exact.advection(1, np.sin, form="weak"), "form must be one of"),
        (lambda: exact.advection(1, np.sin, periodic=True), "domain that repeats"),
        (lambda: exact.advection(np.nan, np.sin), "velocity must be finite"),
        (lambda: exact.advection(lambda x, y: x + y, bump)(0, 0, 1), "two components"),
        (lambda: exact.advection(lambda u: u, np.sin)(0, 1), "cannot depend on u"),
        (lambda: exact.advection(lambda t: math.sqrt(t - 1), np.sin)(0, 2), "velocity"),
        (lambda: exact.advection(lambda x: -x * x, np.sin)(2, 1), "infinity"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(FvkitError, match=message):
        attempt()
