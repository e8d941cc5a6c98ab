"""The level-by-level form: velocity fields and degenerate diffusion."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fvkit as fv

BURGERS = fv.laws.burgers()
BOX = ((-1, 1), (-1, 1))


def rotation(x, y):
    return -y, x


def vortex(x, y):
    return np.sin(np.pi * x) * np.cos(np.pi * y), -np.cos(np.pi * x) * np.sin(np.pi * y)


def hill(x, y):
    return np.exp(-((x - 0.4) ** 2 + y**2) / 0.04)


def orders(runs, exact):
    errors = []
    for state in runs:
        errors.append(np.abs(state.u - exact(*state.points.T, state.t)) @ state.mesh.volumes)
        assert state.budget.imbalance < 1e-11
    return np.log2(np.divide(errors[:-1], errors[1:]))


def test_a_rotation_converges_at_second_order_in_three_steps():
    runs = (
        fv.TransportCollapse(
            fv.laws.linear(), hill, BOX, 0.5, None, fv.Dirichlet(0), velocity=rotation, cells=n
        ).run(5, dt=2)
        for n in (40, 80, 160)
    )
    exact = fv.exact.advection(rotation, hill, form="advective")
    assert orders(runs, exact) == pytest.approx(2, abs=0.2)


def test_the_default_step_keeps_the_peak_of_a_turning_hill():
    model = fv.TransportCollapse(
        fv.laws.linear(), hill, BOX, boundary=fv.Dirichlet(0), velocity=rotation
    )
    assert model.run(2 * np.pi).sample("u", (0.4, 0)) == pytest.approx(1, abs=0.015)


def test_levels_that_turn_both_ways_converge():
    def exact(x, y, t):  # each value turns at the rate u - 1/2
        low, high = np.zeros_like(x), np.ones_like(x)
        for _ in range(40):
            u = (low + high) / 2
            start = (x + 1j * y) * np.exp(-1j * (u - 0.5) * t)
            under = u < hill(start.real, start.imag)
            low, high = np.where(under, u, low), np.where(under, high, u)
        return u

    runs = (
        fv.TransportCollapse(
            lambda u: u * (u - 1) / 2,
            hill,
            BOX,
            4 / n,
            None,
            fv.Outflow(),
            velocity=rotation,
            cells=n,
        ).run(0.3, dt=4 / n)
        for n in (40, 80)
    )
    assert orders(runs, exact) > 0.9


def test_a_field_that_varies_in_time_brings_data_in_and_out():
    def exact(x, y, t):
        start = (x + 1j * y) * np.exp(-1j * t**2)
        return np.sin(2 * start.real) + start.imag

    runs = [
        fv.TransportCollapse(
            fv.laws.linear(),
            exact,
            ((0, 1), (0, 2)),
            dw=0.5,
            boundary=fv.Dirichlet(exact),
            velocity=lambda x, y, t: (-2 * t * y, 2 * t * x),
            cells=(n, 3 * n // 2),
        ).run(1, dt=1 / n)
        for n in (20, 40)
    ]
    errors = [np.abs(state.u - exact(*state.points.T, 1)).mean() for state in runs]
    assert errors[1] < 0.02
    assert errors[0] / errors[1] > 1.7
    assert runs[1].budget.imbalance < 1e-4
    s = (np.arange(400) + 0.5) / 400
    t = s[:, None]
    assert runs[1].budget["bottom"] == pytest.approx((2 * t * s * exact(s, 0, t)).mean(), abs=0.005)


def test_a_shear_crosses_periodic_seams():
    def exact(x, y, t):
        return np.sin(np.pi * (x - shift(y, t))) * np.cos(np.pi * (y - t / 2))

    def shift(y, t):
        return (np.sin(np.pi * y) - np.sin(np.pi * (y - t / 2))) * 2 / np.pi

    runs = (
        fv.TransportCollapse(
            fv.laws.linear(),
            exact,
            BOX,
            dw=1,
            periodic=True,
            velocity=lambda y: (np.cos(np.pi * y), 0.5),
            cells=n,
        ).run(3, dt=1.1)
        for n in (32, 64)
    )
    assert orders(runs, exact) > 1.7


@pytest.mark.parametrize("exponent", [2, 3])
@pytest.mark.parametrize(("position", "sizes"), [(0, (100, 200, 400)), ((0, 0), (40, 80))])
def test_barenblatt(exponent, position, sizes):
    exact = fv.exact.barenblatt(exponent=exponent, mass=1, age=0.1, position=position)
    runs = (
        fv.TransportCollapse(
            None,
            exact,
            np.squeeze([(-3, 3)] * np.size(position)),
            dw=4 / n,
            boundary=fv.NoFlow(),
            diffusivity=lambda u: exponent * u ** (exponent - 1),
            cells=n,
        ).run(0.5, dt=2 / n)
        for n in sizes
    )
    assert (orders(runs, exact) > 0.9).all()


@pytest.mark.parametrize("exponent", [1.5, 2, 4])
def test_barenblatts_solution_has_its_mass_and_obeys_its_equation(exponent):
    line = fv.exact.barenblatt(exponent=exponent, mass=2, age=0.5, position=1)
    plane = fv.exact.barenblatt(exponent=exponent, mass=2, age=0.5, position=(1, 2))
    r = np.linspace(0, 8, 200_001)
    assert 2 * np.trapezoid(line(1 + r, 1), r) == pytest.approx(2, rel=1e-5)
    assert np.trapezoid(2 * np.pi * r * plane(1, 2 + r, 1), r) == pytest.approx(2, rel=1e-5)

    h = 1e-3
    steps, second = h * np.array([-1, 0, 1]), np.array([1, -2, 1]) / h**2
    rate = np.gradient(line(1.4, 1 + steps), h)[1]
    assert rate == pytest.approx(line(1.4 + steps, 1) ** exponent @ second, rel=1e-5)
    rate = np.gradient(plane(1.4, 2.3, 1 + steps), h)[1]
    powers = plane(1.4 + steps, 2.3, 1) ** exponent + plane(1.4, 2.3 + steps, 1) ** exponent
    assert rate == pytest.approx(powers @ second, rel=1e-5)


def test_a_viscous_shock_travels_between_dirichlet_ends():
    def exact(x, t):
        return 0.5 - np.tanh((x - t / 2) / 0.2)

    runs = (
        fv.TransportCollapse(
            BURGERS, exact, (-0.2, 0.6), 4 / n, None, fv.Dirichlet(exact), diffusivity=0.1, cells=n
        ).run(0.8, dt=1 / n)
        for n in (50, 100)
    )
    assert orders(runs, exact) > 0.8


def test_heat_drifts_across_a_periodic_seam():
    def exact(x, t):
        return np.exp(-t / 2) * np.sin(x - t + 1)

    runs = (
        fv.TransportCollapse(
            fv.laws.linear(), exact, (0, 2 * np.pi), 1, periodic=True, diffusivity=0.5, cells=n
        ).run(2, dt=20 / n)
        for n in (200, 400)
    )
    assert orders(runs, exact) == pytest.approx(1, abs=0.15)


@given(st.integers(0, 10**6), st.sampled_from([0.01, 1, 100, 1e6]), st.booleans())
def test_amount_and_variation_with_diffusion_at_any_step(seed, dt, periodic):
    u = np.random.default_rng(seed).normal(size=20)
    states = fv.TransportCollapse(
        np.sin,
        u,
        (0, 20),
        dw=0.3,
        boundary=None if periodic else fv.Outflow(),
        periodic=periodic,
        diffusivity=lambda u: np.maximum(u, 0),
    ).evolve(3 * dt, dt, every=dt)
    variations = []
    for state in states:
        assert state.budget.imbalance < 1e-10
        variations.append(np.abs(np.diff(state.u, append=state.u[0 if periodic else -1])).sum())
    assert (np.diff(variations) < 1e-10).all()


@given(st.integers(0, 10**6), st.sampled_from([0.1, 1, 100]))
def test_amount_in_a_closed_vortex_at_any_step(seed, courant):
    u, dt = np.random.default_rng(seed).uniform(-1, 1, (16, 16)), courant / 8
    model = fv.TransportCollapse(BURGERS, u, BOX, 0.4, boundary=fv.NoFlow(), velocity=vortex)
    state = model.run(2 * dt, dt)
    assert state.u.sum() == pytest.approx(u.sum(), abs=1e-10)
    assert state.budget["*"] == 0


def test_a_dirichlet_side_along_the_flow_lets_nothing_in():
    model = fv.TransportCollapse(
        fv.laws.linear(), hill, BOX, 0.5, boundary=fv.Dirichlet(1), velocity=vortex, cells=20
    )
    closed = fv.TransportCollapse(
        fv.laws.linear(), hill, BOX, 0.5, boundary=fv.NoFlow(), velocity=vortex, cells=20
    )
    assert model.run(1, 0.1).sample("u", (-0.95, -0.5)) < 1e-3
    assert model.run(1, 0.1).u.sum() == pytest.approx(closed.run(1, 0.1).u.sum())


def test_samples_do_not_depend_on_the_mesh_that_a_state_is_put_on():
    model = fv.TransportCollapse(None, lambda x: x, (0, 1), diffusivity=1, boundary=fv.NoFlow())
    coarse = model.run(0).on(fv.interval(0, 1, 2))
    assert coarse.u == pytest.approx([0.25, 0.75])
    assert coarse.sample("u", [0.1234]) == pytest.approx(0.1234)
