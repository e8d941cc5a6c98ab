import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad, simpson

import fvkit as fv
from fvkit import FvkitError, exact
from fvkit.fields import initial_values

WELL = {"rate": -3.0, "transmissivity": 0.7, "head": 5.0, "position": (1.0, -2.0)}
PLUME = {"mass": 2.0, "velocity": (-0.6, 0.8), "dispersivity": (0.5, 0.05), "age": 0.5}


def d(function, axis, step=1e-3):
    """The partial derivative, to fourth order."""

    def derivative(*point):
        def at(shift):
            return function(*point[:axis], point[axis] + shift * step, *point[axis + 1 :])

        return (8 * (at(1) - at(-1)) - at(2) + at(-2)) / (12 * step)

    return derivative


def test_thiem_carries_the_rate_through_every_circle():
    head, radii = exact.thiem(**WELL, distance=5), np.array([0.5, 2, 40])
    assert head(4, 2) == 5
    assert_allclose(-2 * np.pi * radii * 0.7 * d(head, 0)(1 + radii, -2), -3, rtol=1e-9)
    assert exact.thiem(**WELL, distance=5, radius=0.5)(1, -2) == head(1.5, -2) < 5


def test_theis_solves_its_equation_and_stores_what_is_injected():
    head, point = exact.theis(**WELL, storativity=0.2), (np.linspace(-3, 3, 9), 0.5, 1.3)
    laplacian = d(d(head, 0), 0)(*point) + d(d(head, 1), 1)(*point)
    assert_allclose(0.2 * d(head, 2)(*point), 0.7 * laplacian, rtol=0, atol=1e-8)
    stored, _ = quad(lambda r: 0.2 * 2 * np.pi * r * (head(1 + r, -2, 1.3) - 5), 0, 60)
    assert stored == pytest.approx(-3 * 1.3, rel=1e-8)
    assert head([1, 2], -2, 0).tolist() == [5, 5]


@given(st.floats(-2, 2), st.floats(0.2, 2), st.floats(1, 3), st.floats(0, 1))
def test_ogata_banks_solves_its_problem(velocity, diffusivity, retardation, decay):
    c = exact.ogata_banks(
        velocity=velocity, diffusivity=diffusivity, retardation=retardation, decay=decay, inlet=2
    )
    x, t = np.linspace(0.1, 4, 20), 1.2
    storage = retardation * (d(c, 1)(x, t) + decay * c(x, t))
    assert_allclose(
        storage + velocity * d(c, 0)(x, t), diffusivity * d(d(c, 0), 0)(x, t), rtol=0, atol=1e-7
    )
    assert_allclose(c([0, 1e-12, 1e3], t), [2, 2, 0], rtol=0, atol=1e-9)
    assert c([0, 1, 1], [0, 0, 1e-320]).tolist() == [2, 0, 0]


@pytest.mark.parametrize("peclet", [1e4, 1e8, 1e16])
def test_ogata_banks_at_high_peclet_numbers(peclet):
    column = partial(exact.ogata_banks, velocity=1, diffusivity=1 / peclet)
    front = 0.5 + (1 - 0.5 / peclet) / (2 * np.sqrt(np.pi * peclet))
    assert_allclose(column()([0.5, 1, 2], 1), [1, front, 0], rtol=0, atol=1e-9)
    assert column(decay=2)(0.5, 1) == pytest.approx(np.exp(-1 + 2 / peclet), rel=1e-7)


def test_the_plume_solves_its_equation_and_holds_its_mass():
    c = exact.gaussian_plume(
        **PLUME, position=(1, 0), porosity=0.3, diffusivity=0.01, retardation=2, decay=0.2
    )
    v, point = np.array(PLUME["velocity"]), (np.linspace(0, 1.5, 9), 0.7, 1.0)
    tensor = 0.06 * np.eye(2) + 0.45 * np.outer(v, v)
    spreading = sum(tensor[i, j] * d(d(c, i), j)(*point) for i in (0, 1) for j in (0, 1))
    carried = v[0] * d(c, 0)(*point) + v[1] * d(c, 1)(*point)
    assert_allclose(2 * (d(c, 2)(*point) + 0.2 * c(*point)) + carried, spreading, rtol=0, atol=1e-7)
    x, y = np.meshgrid(*[np.arange(-8, 8, 0.1)] * 2)
    masses = 0.3 * 2 * c(x, y, 1) * 0.01
    assert masses.sum() == pytest.approx(2 * np.exp(-0.3), rel=1e-12)
    assert_allclose([np.average(z, weights=masses) for z in (x, y)], [1, 0] + v * 1.5 / 2)
    assert exact.gaussian_plume(**{**PLUME, "age": 0})(1, 1, 0) == 0


@pytest.mark.parametrize("coefficient", [0, 1e-9, 0.3, 40])
@pytest.mark.parametrize("t", [0.2, 0.4, 0.41, 9])  # the series takes over at 0.4
def test_the_slab_solves_its_problem(coefficient, t):
    u = exact.cooled_slab(
        half_width=2, diffusivity=0.6, capacity=3, coefficient=coefficient, initial=7, reference=1
    )
    x = np.linspace(-1.9, 1.9, 21)
    assert_allclose(3 * d(u, 1, 5e-4)(x, t), 0.6 * d(d(u, 0), 0)(x, t), rtol=0, atol=1e-7)
    outward = u(2 - 1e-3 * np.arange(5), t) @ [25, -48, 36, -16, 3] / 12e-3
    assert 0.6 * outward == pytest.approx(coefficient * (1 - u(2, t)), abs=1e-7)
    x = np.linspace(0, 2, 2001)
    inflow, _ = quad(lambda root: 2 * root * coefficient * (1 - u(2, root**2)), 0, np.sqrt(t))
    assert 3 * simpson(u(x, t) - 7, x=x) == pytest.approx(inflow, abs=1e-8)
    assert (u(x, 0) == 7).all()


def test_a_huge_coefficient_holds_the_faces_at_the_reference():
    u = exact.cooled_slab(half_width=1, diffusivity=1, coefficient=1e30)
    assert_allclose(u(1, [1e-3, 1]), 0, rtol=0, atol=1e-15)
    assert u(0, 3) == pytest.approx(4 / np.pi * np.exp(-3 * np.pi**2 / 4), rel=1e-12)


def test_solutions_serve_as_initial_data():
    line, plane = fv.interval(-1, 1, 4), fv.rectangle((-5, 5), (-5, 5), (60, 60))
    assert_allclose(initial_values(exact.riemann(abs, 2, 3), line), [2, 2, 3, 3])
    mass = initial_values(exact.gaussian_plume(**PLUME), plane) @ plane.volumes
    assert mass == pytest.approx(2, rel=1e-6)


def test_importing_loads_none_of_scipys_slow_modules():
    slow = "{'scipy.special', 'scipy.optimize', 'scipy.integrate'}"
    script = f"import sys, fvkit; fvkit.exact.theis; print({slow} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: exact.thiem(**WELL, distance=5)(1, -2), "Give the well a radius"),
        (lambda: exact.theis(**WELL, storativity=0), "storativity must be greater than 0"),
        (lambda: exact.ogata_banks(velocity=1, diffusivity=1)(-1, 1), "outside the column"),
        (lambda: exact.gaussian_plume(**{**PLUME, "velocity": 1}), "velocity must be a pair"),
        (lambda: exact.gaussian_plume(**{**PLUME, "velocity": (0, 0)}), "does not spread"),
        (lambda: exact.gaussian_plume(**{**PLUME, "age": 0})(0, 0, 0), "Give an age"),
        (lambda: exact.cooled_slab(half_width=1, diffusivity=1, coefficient=1)(2, 1), "outside"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(FvkitError, match=message):
        attempt()
