"""What a series or a function of t delivers, against integrals that are found apart."""

import warnings
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import make_interp_spline

import fvkit as fv

GRID = fv.rectangle((0, 8), (0, 4), (4, 2))
AREA, SIDE, POINT = 32, 4, (3, 1)
CLOSED, OPEN = {"*": fv.NoFlow()}, {"left": fv.Dirichlet(0), "*": fv.Outflow()}
ENDS = {"left": fv.Neumann(0.01), "right": fv.Dirichlet(0), **CLOSED}


def flow(**extras):
    return fv.Darcy(GRID, 1, boundary=ENDS, **extras).solve()


def diffusion(theta=1, diffusivity=0.05):
    model = fv.Diffusion(GRID, diffusivity, boundary=CLOSED, theta=theta, tolerance=1e-2)
    return {
        "source": lambda f: (replace(model, source=f), "source", AREA),
        "well": lambda f: (replace(model, wells=[fv.Well(POINT, f)]), "well 1", 1),
        "flux": lambda f: (
            replace(model, boundary={"left": fv.Neumann(f), **CLOSED}),
            "left",
            SIDE,
        ),
    }


def transport(**options):
    def model(water, boundary=OPEN, **data):
        return fv.Transport(water, 0.5, boundary=boundary, tolerance=1e-2, **options, **data)

    def injector(f):
        return flow(wells=[fv.Well(POINT, 0.02, concentration=f)])

    kinds = {
        "source": lambda f: (model(flow(), source=f), "source", AREA),
        "injected": lambda f: (model(injector(f)), "well 1", 0.02),
        "recharge": lambda f: (model(flow(source=1e-3), recharge=f), "recharge", 1e-3 * AREA),
        "flux": lambda f: (model(flow(), OPEN | {"left": fv.Neumann(f)}), "left", SIDE),
    }
    if "dispersivity" not in options:
        kinds["inlet"] = lambda f: (model(flow(), OPEN | {"left": fv.Dirichlet(f)}), "left", 0.04)
    return kinds


def law(**options):
    model = fv.ConservationLaw(GRID, fv.laws.linear(), (0.1, 0), boundary=OPEN, **options)
    return {
        "source": lambda f: (replace(model, source=f), "source", AREA),
        "flux": lambda f: (replace(model, boundary=OPEN | {"left": fv.Neumann(f)}), "left", SIDE),
    }


def water(depth):
    model, walls = fv.ShallowWater(GRID, depth=depth, boundary=fv.Wall(), g=1e-3), {"*": fv.Wall()}
    return {
        "rain": lambda f: (replace(model, rain=f), "rain", AREA),
        "well": lambda f: (replace(model, inflows=[fv.Well(POINT, f)]), "well 1", 1),
        "discharge": lambda f: (
            replace(model, boundary={"left": fv.Discharge(f), **walls}),
            "left",
            1,
        ),
    }


def two_phases():
    def model(wells=(), left=None):
        sides = {"left": left or fv.NoFlow(), "right": fv.Dirichlet(0), **CLOSED}
        return fv.TwoPhase(GRID, 1, 0.5, (1, 1), wells, sides)

    return {
        "well": lambda f: (model([fv.Well(POINT, f)]), "well 1", 1),
        "flux": lambda f: (model(left=fv.Neumann(f)), "left", SIDE),
    }


MODELS = {
    "diffusion": diffusion(),
    "Crank-Nicolson": diffusion(0.5),
    "explicit diffusion": diffusion(0),
    "nonlinear diffusion": diffusion(diffusivity=lambda u: 0.05 + u**2),
    "advection": transport(),
    "dispersion": transport(dispersivity=(1, 0.1)),
    "implicit transport": transport(implicit=True),
    "law": law(),
    "split law": law(splitting="strang", order=2),
    "implicit law": law(scheme="centred-implicit"),
    "lake": water(1),
    "dry land": water(0),
    "two phases": two_phases(),
}
KINDS = {
    f"{model}: {kind}": make for model, kinds in MODELS.items() for kind, make in kinds.items()
}


def integral(series):
    """In rational numbers, over the whole record."""
    times, values = ([Fraction(v) for v in array] for array in (series.times, series.values))
    later = values[:-1] if series.method == "step" else values[1:]
    pieces = zip(times, times[1:], values, later, strict=False)
    return float(sum((b - a) * (first + last) / 2 for a, b, first, last in pieces))


@st.composite
def records(draw):
    """Storms and lulls, with lengths from the whole run to a thousandth of it."""
    random = np.random.default_rng(draw(st.integers(0, 1000)))
    gaps = 10 ** random.uniform(-3, 0, draw(st.integers(2, 12)))
    values = random.uniform(0, 0.05, len(gaps) + 1) * (random.random(len(gaps) + 1) < 0.6)
    values[1] = 0.05
    times = np.append(0, np.cumsum(gaps) / gaps.sum() * 10)
    return fv.TimeSeries(times, values, method=draw(st.sampled_from(["step", "linear"])))


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=5)
@given(series=records(), dt=st.sampled_from([None, 0.37, 1.0, 1.9]), wrapped=st.booleans())
def test_a_series_delivers_its_integral(kind, series, dt, wrapped):
    until, in_days = series.times[-1], replace(series, times=series.times / 24)
    model, entry, size = KINDS[kind]((lambda t: in_days(t / 24)) if wrapped else series)
    delivered = model.run(until, dt).budget[entry]
    assert delivered == pytest.approx(size * integral(series), rel=1e-12, abs=0)


PULSES = fv.TimeSeries([0, 1.3, 1.31, 6.2, 6.9, 10], [0, 0.05, 0, 0.02, 0.01, 0], method="step")
RAMPS = replace(PULSES, method="linear")


@pytest.mark.parametrize(
    "kind", [k for k in KINDS if k.endswith(("flux", "rain")) and "cit law" not in k]
)
def test_a_resumed_run_delivers_the_same_to_the_bit(kind, tmp_path):
    model, entry, _ = KINDS[kind](RAMPS)
    whole, saved = model.run(10, every=5), tmp_path / "run.checkpoint"
    model.run(5, checkpoint=saved)
    resumed = model.run(10, start=saved)
    assert (resumed.budget[entry], resumed.steps) == (whole.budget[entry], whole.steps)


@pytest.mark.parametrize("kind", [k for k in KINDS if k.endswith("flux") and "it law" not in k])
def test_automatic_steps_land_on_jumps(kind):
    times = KINDS[kind](PULSES)[0].run(10, probes={"p": POINT}).probes["p"]["t"]
    assert set(PULSES.times) <= set(times)


def graded(nx):
    grid = fv.rectangle((0, 1), (0, 1), (nx, 2))
    sides = {"left": lambda x: x == 0, "right": lambda x: x == 8}
    return fv.Mesh(
        grid.points ** [3, 1] * [8, 4], grid.cell_vertices.reshape(-1, 4), face_groups=sides
    )


@pytest.mark.parametrize("series", [PULSES, RAMPS])
def test_local_steps_deliver_the_integral(series):
    mesh = graded(12)
    inlet = OPEN | {"left": fv.Dirichlet(series)}
    carried = fv.ConservationLaw(mesh, fv.laws.linear(), (0.1, 0), boundary=inlet, local_steps=True)
    assert carried.run(10).budget["left"] == pytest.approx(0.4 * integral(series), rel=1e-12)
    # The waves gain on the steps as the rain deepens the water.
    rained = fv.ShallowWater(mesh, depth=1e-3, rain=series, boundary=fv.Wall(), local_steps=True)
    assert rained.run(10).budget["rain"] == pytest.approx(AREA * integral(series), rel=1e-12)


@pytest.mark.parametrize("series", [PULSES, RAMPS])
def test_a_concentration_in_flood_water_delivers_its_integral(series):
    well, inlet = fv.Well(POINT, 2, concentration=series), fv.Discharge(3, concentration=series)
    model = fv.ShallowWater(
        GRID, depth=1, inflows=well, boundary={"left": inlet, "*": fv.Wall()}, tracers={"dye": 0}
    )
    budget = model.run(10).budgets["dye"]
    assert (budget["well 1"] / 2, budget["left"] / 3) == pytest.approx(
        [integral(series)] * 2, 1e-12
    )


def test_a_series_inside_a_function_of_space_is_exact():
    model = fv.Diffusion(GRID, 1, source=lambda x, t: PULSES(t) * (x < 4), boundary=CLOSED)
    assert model.run(10, 5).budget["source"] == pytest.approx(16 * integral(PULSES), rel=1e-12)


@pytest.mark.parametrize("kind", ["diffusion: source", "advection: injected", "lake: discharge"])
@pytest.mark.parametrize(
    ("function", "total"),
    [
        (lambda t: 0.01 * np.exp(-t / 2), 0.02 * -np.expm1(-5)),
        (lambda t: 0.01 * (t < np.pi), np.pi / 100),
    ],
)
def test_a_function_is_averaged_over_the_step(kind, function, total):
    model, entry, size = KINDS[kind](function)
    assert model.run(10, 2).budget[entry] == pytest.approx(size * total, rel=1e-7)


@pytest.mark.parametrize("phase", [0, 0.25, 0.5])
@pytest.mark.parametrize("dt", [1, 2, 7, 30])
def test_a_daily_cycle_in_long_steps_gets_a_warning(phase, dt):
    def sun(t):
        return np.maximum(np.sin(2 * np.pi * (t + phase)), 0)

    with pytest.warns(fv.FvkitWarning, match="source rises and falls within one time step"):
        fv.Diffusion(GRID, 1, source=sun, boundary=CLOSED).run(2 * dt, dt)


def test_a_flood_between_two_time_levels_still_recharges_the_bank():
    stage = fv.TimeSeries([0, 3, 3.5, 4, 10], [0, 0, 2, 0, 0])
    sides = {"left": fv.Robin(1e-4, stage), **CLOSED}
    for theta in (0.5, 1):
        bank = fv.Diffusion(GRID, 1, boundary=sides, theta=theta).run(10, dt=5)
        assert bank.budget["left"] == pytest.approx(1e-4 * SIDE * integral(stage), rel=2e-3)


def test_a_noisy_tide_does_not_force_a_step_for_each_record():
    times = np.linspace(0, 10, 20_001)
    noise = np.random.default_rng(0).normal(0, 1e-4, len(times))
    tide = fv.TimeSeries(times, 0.02 + 0.02 * np.sin(times) + noise)
    model, entry, size = KINDS["advection: inlet"](tide)
    state = model.run(10)
    assert state.steps < 300
    assert state.budget[entry] == pytest.approx(size * integral(tide), rel=1e-12)


@pytest.mark.parametrize("rating", [lambda h: -h, lambda depth: -depth, lambda water_level: 0])
def test_a_rating_curve_that_would_get_the_time_is_warned_of(rating):
    with pytest.warns(fv.FvkitWarning, match="receives the time"):
        fv.Well(POINT, rating)
    with pytest.warns(fv.FvkitWarning, match="receives the time"):
        fv.ShallowWater(GRID, depth=1, boundary={"left": fv.Discharge(rating), "*": fv.Wall()})


def test_the_characteristic_methods_warn_of_a_pulse_between_their_levels():
    pulse = fv.TimeSeries([0, 1, 1.001, 1.002, 9], [0, 0, 0.01, 0, 0])
    sides = {"left": fv.Level(pulse), "*": fv.Wall()}
    with pytest.warns(fv.FvkitWarning, match="pulse at t = 1.001"):
        fv.Characteristics2D(
            fv.rectangle((0, 8), (0, 8), (8, 8)), -1, surface=0, boundary=sides
        ).run(2)
    with pytest.warns(fv.FvkitWarning, match="pulse at t = 1.001"):
        fv.Massau(8, 1, n=16, boundary=sides | {"left": fv.Discharge(pulse)}).run(2)


@pytest.mark.parametrize(
    "source", [lambda t: 1.0 * (3.3 < t < 3.4), lambda u, t: (3.3 < t < 3.4) - u]
)
def test_a_pulse_within_a_given_step_gets_a_warning(source):
    with pytest.warns(fv.FvkitWarning, match="rises and falls"):
        fv.Diffusion(GRID, 1, source=source, boundary=CLOSED).run(10, 0.7)


@pytest.mark.parametrize("diffusivity", [1, lambda u: 1 + u])
def test_the_tails_of_a_gaussian_pulse_do_no_harm(diffusivity):
    sides = {"left": fv.Neumann(lambda t: np.exp(-((t - 30) ** 2))), **CLOSED}
    state = fv.Diffusion(GRID, diffusivity, boundary=sides, tolerance=1e-2).run(60)
    assert state.budget.storage == pytest.approx(SIDE * np.sqrt(np.pi), rel=1e-7)
    assert state.steps < 500


@pytest.mark.parametrize("theta", [1, 0.5])
def test_a_pulse_that_only_the_steps_meet_is_followed_beside_a_probe(theta):
    def peak(level):
        ends = {"left": fv.Dirichlet(level), "right": fv.NoFlow()}
        model = fv.Diffusion(fv.interval(0, 1, 100), 1, boundary=ends, theta=theta)
        return model.run(0.5, probes={"near": 0.1}).u.max()

    series = fv.TimeSeries([0, 0.008, 0.02, 1], [0, 1, 0, 0], method="step")
    with warnings.catch_warnings(action="ignore", category=fv.FvkitWarning):
        assert peak(lambda t: 1.0 * (0.008 < t < 0.02)) == pytest.approx(peak(series), rel=0.02)


def test_a_bare_interpolator_warns_that_it_is_given_the_position():
    line = make_interp_spline([0, 1], [1, 2], k=1)
    with pytest.warns(fv.FvkitWarning, match="lambda t"):
        fv.Diffusion(fv.interval(0, 1, 5), 1, source=line, boundary=fv.NoFlow())
