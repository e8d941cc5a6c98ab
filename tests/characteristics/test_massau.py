"""The net against exact solutions, its invariants and the finite-volume model."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import fvkit as fv

G, PERIOD = 9.81, 44_700
WAVELENGTH = np.sqrt(G * 50) * PERIOD


def tide(t):
    return 1.5 * np.sin(2 * np.pi * t / PERIOD)


def tidal_channel(n, **options):
    ends = {"left": fv.Velocity(tide), "right": fv.Radiation()}
    return fv.Massau(length=2.8 * WAVELENGTH, depth=50, n=n, boundary=ends, **options)


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


@pytest.fixture(scope="module")
def exact():
    return fv.exact.temperville(velocity=tide, depth=50, until=2 * PERIOD)


@pytest.mark.parametrize("order", [1, 2])
def test_the_nodes_carry_the_simple_wave(exact, order):
    net = tidal_channel(60, order=order).run(1.4 * PERIOD)
    assert net.breaking is None
    assert net.velocity == pytest.approx(exact.velocity(net.x, net.t), abs=1e-10)
    assert net.surface == pytest.approx(exact.surface(net.x, net.t), abs=1e-10)


def test_interpolation_is_of_second_order(exact):
    x, t = np.random.default_rng(0).random((2, 300)) * [[WAVELENGTH], [PERIOD]]
    nets = [tidal_channel(n).run(PERIOD) for n in (100, 200, 400)]
    errors = [np.abs(net.sample("surface", x, t) - exact.surface(x, t)).mean() for net in nets]
    assert orders(errors) == pytest.approx(2, abs=0.15)
    assert orders([net.budget.imbalance for net in nets]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("n", "tolerance"), [(100, 0.01), (400, 2e-4)])
def test_the_run_stops_where_the_tide_breaks(exact, order, n, tolerance):
    net = tidal_channel(n, order=order).run(3 * PERIOD)
    assert net.breaking == pytest.approx(exact.breaking, rel=tolerance)
    assert net.t.max() <= net.until == net.breaking[1]
    with pytest.raises(fv.InputError, match="The wave broke"):
        net.sample("surface", 0, 2 * PERIOD)


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_wave_breaks_behind_its_front_in_either_direction(side):
    def signal(t):
        return 0.1 * np.sin(t) ** 2

    x, t = fv.exact.temperville(velocity=signal, depth=1, until=12, g=1).breaking
    sign = 1 if side == "left" else -1
    ends = {side: fv.Velocity(lambda t: sign * signal(t)), "*": fv.Radiation()}
    net = fv.Massau(10, 1, 400, ends, g=1).run(12)
    assert net.breaking == pytest.approx((x if side == "left" else 10 - x, t), rel=3e-3)


def test_the_overturned_crest_is_the_simple_wave_continued():
    t, model = 2.5 * PERIOD, tidal_channel(400)
    net = model.run(t, multivalued=True)
    profile = net.profile()
    launch = t - profile["x"] / (WAVELENGTH / PERIOD + 1.5 * profile["velocity"])
    assert profile["velocity"] == pytest.approx(tide(launch.clip(0)), abs=2e-3)
    assert (np.diff(launch) < 1e-3).all()
    assert (np.diff(profile["x"]) < 0).any()
    assert net.breaking == model.run(t).breaking
    assert net.sample("velocity", 0) == pytest.approx(tide(t), abs=2e-3)
    with pytest.raises(fv.InputError, match="overturned"):
        net.sample("surface", 2.51 * WAVELENGTH)


def test_an_overturned_crest_leaves_through_the_far_end():
    model = tidal_channel(200)
    for t in PERIOD * np.linspace(2.7, 2.9, 9):
        net = model.run(t, multivalued=True)
        assert net.profile()["x"].max() == pytest.approx(model.length)
        assert net.x.max() == model.length
        assert net.budget.imbalance < 1e-4


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("friction", "drag"),
    [
        (fv.Manning(0.03), lambda h: G * 0.03**2 / h ** (4 / 3)),
        (fv.Chezy(40), lambda h: G / 40**2 / h),
        (fv.Drag(0.005), lambda h: 0.005 / h),
    ],
)
def test_the_order_on_a_backwater_curve(order, friction, drag):
    def rise(x, h):
        slope = 5e-4 + 0.2 / 300 * np.cos(x / 300)
        return (G * slope - drag(h) * (2 / h) ** 2) / (G - 4 / h**3)

    def depth(x):
        return 1 + 5e-4 * x + 0.2 * np.sin(x / 300)

    curve = solve_ivp(rise, (2000, 0), [2.5], rtol=1e-12, atol=1e-12, dense_output=True).sol
    ends = {"left": fv.Discharge(2), "right": fv.Level(2.5 - depth(2000))}
    start = {"surface": lambda x: curve(x)[0] - depth(x), "velocity": lambda x: 2 / curve(x)[0]}
    errors = []
    for n in (40, 80, 160):
        net = fv.Massau(2000, depth, n, ends, friction=friction, order=order, **start).run(1500)
        errors.append(np.abs(net.depth - curve(net.x)[0]).max())
    assert orders(errors) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("order", [1, 2])
def test_the_order_as_a_stream_gathers_speed(order):
    # A uniform sheet of depth 2 on a slope: u' = g slope - drag u² / 2.
    terminal = np.sqrt(2 * G * 1e-3 / 0.01)

    def speed(t):
        return terminal * np.tanh(G * 1e-3 * t / terminal)

    options = {"surface": lambda x: 2 - 1e-3 * x, "friction": fv.Drag(0.01), "order": order}
    errors = []
    for n in (40, 80, 160):
        net = fv.Massau(1000, lambda x: 1e-3 * x, n, fv.Velocity(speed), **options).run(400)
        errors.append(np.abs(net.velocity - speed(net.t)).max())
    assert orders(errors) == pytest.approx(order, abs=0.1)


@given(st.lists(st.floats(1, 3), min_size=12, max_size=12), st.floats(0.1, 2))
def test_still_water_stays_still_over_any_bed(depths, level):
    ends = {"left": fv.Radiation(), "right": fv.Level(level)}
    net = fv.Massau(100, depths, 12, ends, surface=level).run(100)
    assert np.abs(net.velocity).max() < 1e-11
    assert np.abs(net.surface - level).max() < 1e-11


@given(st.floats(-0.05, 0.05), st.floats(-0.05, 0.05), st.floats(0, 0.1), st.sampled_from([1, 2]))
def test_a_wall_is_a_mirror(height, speed, drag, order):
    options = {
        "depth": lambda x: 1 + 0.3 * (np.abs(x - 1) - 0.2).clip(0) ** 2,
        "surface": lambda x: height * np.cos(np.pi * x),
        "velocity": lambda x: speed * np.sin(np.pi * x),
        "friction": fv.Drag(drag),
        "boundary": fv.Wall(),
        "order": order,
    }
    half, whole = fv.Massau(1, n=16, **options).run(0.6), fv.Massau(2, n=32, **options).run(0.6)
    for name in ("x", "t", "velocity", "surface"):
        mirrored = getattr(whole, name)[whole.x < 1 + 1e-9]
        assert np.abs(getattr(half, name) - mirrored).max() < 1e-11


@given(st.floats(-1, 1), st.floats(-1, 1))
def test_each_end_obeys_its_relation(left, right):
    def psi(t):
        return 0.02 * np.sin(3 * t)

    ends = {
        "left": fv.Reflection(left, lambda t: 2 + 2 * left + psi(t)),
        "right": fv.Reflection(right, lambda t: -2 - 2 * right + psi(t)),
    }
    net = fv.Massau(1, 1, 10, ends, g=1).run(3)
    r, s = (net.velocity + sign * 2 * np.sqrt(net.depth) for sign in (1, -1))
    assert (r - 2 - left * (s + 2))[net.x == 0] == pytest.approx(psi(net.t[net.x == 0]), abs=1e-11)
    assert (s + 2 - right * (r - 2))[net.x == 1] == pytest.approx(psi(net.t[net.x == 1]), abs=1e-11)


@pytest.mark.parametrize("condition", [fv.Level, fv.Radiation, fv.Discharge])
def test_other_conditions_send_in_the_same_wave(condition):
    def signal(t):
        u = tide(t)
        depth = (WAVELENGTH / PERIOD + u / 2) ** 2 / G
        return u * depth if condition is fv.Discharge else depth - 50

    ends = {"right": condition(signal), "left": fv.Radiation()}
    net = fv.Massau(WAVELENGTH, 50, 30, ends).run(2 * PERIOD)
    launch = net.t - (WAVELENGTH - net.x) / (WAVELENGTH / PERIOD - 1.5 * net.velocity)
    assert net.velocity == pytest.approx(-tide(launch.clip(0)), abs=1e-9)


def test_it_agrees_with_finite_volumes_before_breaking():
    def depth(x):
        return 50 - 20 * x / WAVELENGTH

    ends = {"left": fv.Velocity(tide), "right": fv.Radiation()}
    shared = {"boundary": ends, "friction": fv.Manning(0.02), "surface": 0}
    net = fv.Massau(WAVELENGTH, depth, 800, **shared).run(1.5 * PERIOD)
    gaps = []
    for n in (100, 200, 400):
        mesh = fv.interval(0, WAVELENGTH, n)
        state = fv.ShallowWater(mesh, bed=lambda x: -depth(x), **shared).run(1.5 * PERIOD)
        gaps.append(np.abs(state.surface - net.state(mesh=mesh).surface).mean())
    assert net.breaking is None
    assert gaps[-1] < 1e-3
    assert (orders(gaps) > 1.5).all()
    assert net.budget["left"] == pytest.approx(state.budget["left"], rel=1e-3)
