"""Transport-collapse in 1D, against exact solutions and its own invariants."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fvkit as fv

BURGERS = fv.laws.burgers()
staircases = st.lists(st.integers(-4, 4), min_size=2, max_size=30).map(np.array)
fluxes = st.lists(st.floats(-1, 1), min_size=4, max_size=4).map(
    lambda c: lambda u: c[0] * u + c[1] * u**2 / 8 + c[2] * np.sin(u) + c[3] * abs(u - 1)
)
courants = st.sampled_from([0.1, 1, 7.3, 100, 1e4])


def distance(state, exact, **options):
    x = state.mesh.points[[0, -1], 0]
    x = np.linspace(*x, 40_001)[:-1] + np.ptp(x) / 80_000
    return np.abs(state.sample("u", x, **options) - exact(x, state.t)).mean() * np.ptp(x)


# The L1 errors of an independent implementation, with 50 particles and with 200.
@pytest.mark.parametrize(
    ("flux", "expected"),
    [
        (lambda w: np.cos(np.pi * w), (0.063, 0.016)),
        (lambda w: 1 / (1 + ((1 - w) / (1 + w)) ** 2 / 2), (0.011, 0.0028)),
        (lambda w: -np.cos(np.pi * w / 2) * np.cos(np.pi * w), (0.065, 0.016)),
        (lambda w: -np.cos(np.pi * w / 2) * np.cos(3 * np.pi * w / 2), (0.095, 0.024)),
    ],
)
def test_breniers_riemann_problems(flux, expected):
    with np.errstate(divide="ignore"):
        exact = fv.exact.riemann(lambda w: flux(np.float64(w)), 1, -1)
        for dw, reference in zip((0.04, 0.01), expected, strict=True):
            model = fv.TransportCollapse(flux, lambda x: -np.sign(x), domain=(-4, 4), dw=dw)
            error = distance(model.run(1, dt=dw / 2), exact)
            assert error == pytest.approx(reference, rel=0.07)


def test_first_order_through_the_birth_of_a_periodic_shock():
    def wave(x):
        return 0.3 + np.sin(2 * np.pi * x)

    exact = fv.exact.lax_oleinik(BURGERS, wave, (0, 1), periodic=True)
    errors = [
        distance(fv.TransportCollapse(BURGERS, wave, (0, 1), h, periodic=True).run(2, h / 2), exact)
        for h in (0.04, 0.02, 0.01)
    ]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(1, abs=0.15)


def test_the_broken_line_is_of_second_order_before_breaking_in_one_step():
    def ramp(x):
        return x + x**3

    exact, x = fv.exact.characteristics(BURGERS, ramp, (-1, 1)), np.linspace(-1, 1, 999)
    errors = []
    for dw in (0.1, 0.05):
        state = fv.TransportCollapse(BURGERS, ramp, (-1, 1), dw).run(0.2, dt=0.2)
        errors.append(np.abs(state.sample("u", x, broken_line=True) - exact(x, 0.2)).max())
        assert np.abs(state.sample("u", x) - exact(x, 0.2)).max() <= dw / 2 + 1e-5
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.2)


@given(staircases, fluxes, courants, st.booleans())
def test_amount_bounds_and_variation_at_any_step(values, flux, courant, periodic):
    n = len(values)
    model = fv.TransportCollapse(flux, values, (0, n), dw=0.25, periodic=periodic)
    states = list(model.evolve(4 * courant, dt=courant, every=courant))
    counts = [len(state.particles) for state in states]
    ring = np.append(values, values[0]) if periodic else values
    assert counts[0] == 4 * np.abs(np.diff(ring)).sum()
    assert counts == sorted(counts, reverse=True)

    reach = 0 if periodic else 16 * courant
    whole = fv.interval(-reach, n + reach, 1)
    inflow = 0 if periodic else flux(values[0]) - flux(values[-1])
    for state in states:
        assert (values.min() < state.particles.w).all()
        assert (state.particles.w < values.max()).all()
        assert (np.diff(state.particles.x) >= 0).all()
        gained = (state.on(whole).u - states[0].on(whole).u) @ whole.volumes
        assert gained == pytest.approx(inflow * state.t, abs=1e-11 * (n + courant))
        assert sum(state.budget.values()) == pytest.approx(state.budget.storage, abs=1e-9)


@given(staircases, fluxes, courants, st.randoms(use_true_random=False))
def test_order_is_kept_and_distance_never_grows(values, flux, courant, random):
    lower = np.array([-4, 4, *values])
    upper = np.array([-4, 4, *(min(value + random.randint(0, 3), 4) for value in values)])
    x = np.linspace(0.001, 0.999, 2000)
    low, high = (
        fv.TransportCollapse(flux, data, (0, 1), 0.5, periodic=True).run(3 * courant, courant)
        for data in (lower, upper)
    )
    assert (low.u <= high.u + 1e-7).all()
    assert np.abs(high.u - low.u).mean() == pytest.approx((upper - lower).mean(), abs=1e-8)
    assert np.isin(low.sample("u", x), np.arange(-8, 9) / 2).all()


def test_jumps_and_thin_features_are_placed_to_round_off():
    def data(x):
        return (x > 1 / 3) + 2.0 * ((x > 0.7) & (x < 0.7002))

    particles = fv.TransportCollapse(BURGERS, data, (0, 1), dw=1).run(0).particles
    assert particles.x == pytest.approx([1 / 3, 0.7, 0.7, 0.7002, 0.7002], abs=1e-14)
    assert particles.w.tolist() == [0.5, 1.5, 2.5, 2.5, 1.5]
    assert particles.sign.tolist() == [1, 1, 1, -1, -1]


@pytest.mark.parametrize("sign", [1, -1])
def test_of_two_particles_that_meet_the_higher_stays_higher(sign):
    # Bands 0 and 2 rise at x = 3 and x = 1, on either side of a valley, and meet at x = 4.
    def flux(u):
        return sign * np.interp(u, [0, 1, 2, 3], [0, 1, 11, 14])

    values = np.array([2, 3, 0, 1])[::sign]
    paths = fv.TransportCollapse(flux, values, sorted((0, 4 * sign)), dw=1).paths(1, dt=1)
    met = np.flatnonzero(abs(paths.x[1].filled(0) - 4 * sign) < 1e-9)
    assert len(met) == 2
    assert np.diff(paths.w[0, met]) * np.diff(paths.w[1, met]) > 0


def test_pairs_cancel_and_their_paths_end():
    # The top band runs into a dip of the bottom band, and fills it.
    def flux(u):
        return np.maximum(u - 1, 0)

    model = fv.TransportCollapse(flux, [1, 2, 1, 0, 1], (0, 5), dw=1)
    paths = model.paths(3, dt=2)
    assert paths.t.tolist() == [0, 2, 3]
    assert paths.x.count(axis=1).tolist() == [4, 0, 0]
    assert (model.run(3, dt=2).u == 1).all()


def test_paths_in_a_fan_are_its_characteristics():
    paths = fv.TransportCollapse(BURGERS, np.sign, (-1, 1), dw=0.25).paths(2, dt=0.5)
    speeds = np.arange(-0.875, 1, 0.25)
    assert np.allclose(paths.x, np.outer(paths.t, speeds), atol=1e-13)
    assert np.allclose(paths.w, speeds)


def test_waves_leave_a_domain_with_no_boundary_and_come_back():
    model = fv.TransportCollapse(
        fv.laws.linear(), lambda x: abs(x) < 0.5, (-1, 1), velocity=lambda t: 5 * np.cos(t)
    )
    first, away, back = model.evolve(np.pi, dt=np.pi / 20, every=np.pi / 2)
    assert away.sample("u", [0, 4.49, 4.51, 5.49, 5.51]).tolist() == [0, 0, 1, 1, 0]
    assert away.budget["right"] == pytest.approx(-1)
    assert back.u == pytest.approx(first.u, abs=1e-7)


def test_a_signal_enters_through_a_dirichlet_side():
    def exact(x, t):
        return np.sin(5 * np.maximum(t - x, 0))

    boundary = {"left": fv.Dirichlet(lambda t: np.sin(5 * t)), "right": fv.Outflow()}
    states = [
        fv.TransportCollapse(fv.laws.linear(), 0, (0, 1), h, boundary=boundary).run(1.5, h)
        for h in (0.02, 0.005)
    ]
    assert distance(states[0], exact) < 0.02
    assert distance(states[1], exact) < 0.005
    assert states[1].budget["left"] == pytest.approx((1 - np.cos(7.5)) / 5, abs=1e-3)
    assert states[1].budget.imbalance < 1e-13


@pytest.mark.parametrize("form", [{}, {"diffusivity": 0}])
@pytest.mark.parametrize("initial", [0, lambda x: 1.0 * (x > 0.9)])
@pytest.mark.parametrize("height", [3, -3])
def test_a_pulse_too_brief_to_be_foreseen_adds_levels(form, initial, height):
    pulse = fv.Dirichlet(lambda t: height * (abs(t - 0.75) < 1e-9))
    boundary = {"left": pulse, "right": fv.Outflow()}
    model = fv.TransportCollapse(fv.laws.linear(), initial, (0, 1), 0.5, None, boundary, **form)
    state = model.run(1, dt=0.1)
    assert state.sample("u", [0.1, 0.25, 0.4]) == pytest.approx([0, height, 0], abs=1e-9)
    assert state.budget["left"] == pytest.approx(0.1 * height)


def test_a_dirichlet_value_does_not_act_where_waves_leave():
    boundary = {"left": fv.Dirichlet(1), "right": fv.Dirichlet(0)}
    state = fv.TransportCollapse(BURGERS, 0, (0, 1), boundary=boundary).run(3)
    assert state.sample("u", [0, 0.5, 1]).tolist() == [1, 1, 1]
    assert dict(state.budget) == pytest.approx({"left": 1.5, "right": -0.5})


def test_the_flux_is_read_only_within_the_data_and_may_take_only_numbers():
    def flux(u):
        assert 0.1 <= u <= 0.83
        return u if u < 0.5 else 2 * u - 0.5

    state = fv.TransportCollapse(flux, [0.1, 0.83], (-1, 1), dw=0.007).run(0.4)
    assert state.sample("u", [-1, 1]).tolist() == [0.1, 0.83]
    assert distance(state, fv.exact.riemann(flux, 0.1, 0.83)) < 0.002


def test_constant_data_stay():
    state = fv.TransportCollapse(np.sqrt, 4, (0, 1)).run(3)
    assert (state.u == 4).all()
    assert dict(state.budget) == {"left": 6, "right": -6}


def test_map_coordinates_and_small_units():
    start, scale = 5e6, 1e-9
    model = fv.TransportCollapse(
        lambda u: u**2 / 2 / scale, lambda x: scale * (x < start + 20), (start, start + 100)
    )
    state = model.run(100)
    assert state.sample("u", start + np.array([69, 71])).tolist() == [scale, 0]
    assert state.budget.imbalance < 1e-9


def test_the_default_step_does_not_shrink_without_end_with_dw():
    assert fv.TransportCollapse(BURGERS, np.sign, (-1, 1), dw=4e-4).run(1).steps == 1000


def test_a_million_particles():
    state = fv.TransportCollapse(BURGERS, lambda x: -x, (-1, 1), dw=2e-6).run(1.5, dt=0.75)
    assert len(state.particles) == 1_000_000
    # The second step turns the ramp over, and the collapse turns it back.
    x = np.linspace(-0.45, 0.45, 50)
    assert state.sample("u", x) == pytest.approx(-2 * x, abs=2e-6)


def test_a_flux_that_would_reduce_an_array_is_called_on_each_number():
    def solved(flux):
        return fv.TransportCollapse(flux, np.sin, (-3, 3)).run(0.5, progress=False).u

    assert solved(np.linalg.norm) == pytest.approx(solved(np.abs), abs=1e-12)
