"""Automatic steps of linear problems: their accuracy, their bounds and the work that they take."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

import fvkit as fv
from fvkit._linalg import solver

MESH = fv.rectangle((0, 2000), (0, 2000), (12, 12))
MONTHS = np.cumsum([0.0, 31, 28, 31, 30])
RATES = np.array([-900.0, -100, -1500, 0, 0])
RIVER = {"left": fv.Dirichlet(0), "*": fv.NoFlow()}
K = 200 * np.exp(np.random.default_rng(0).normal(size=MESH.n_cells))


def pumped(storativity):
    well = fv.Well(MESH.centroids[100], fv.TimeSeries(MONTHS, RATES, method="step"))
    return fv.Diffusion(MESH, K, storativity, wells=[well], boundary=RIVER)


def exact_heads(storativity):
    matrix = fv.operators.diffusion(MESH, K, RIVER).matrix.toarray()
    heads, unit = [np.zeros(MESH.n_cells)], np.linalg.inv(matrix)[100]
    for days, rate in zip(np.diff(MONTHS), RATES, strict=False):
        decay = expm(-days * matrix / (storativity * MESH.volumes[0]))
        heads.append(rate * unit + decay @ (heads[-1] - rate * unit))
    return np.array(heads)


@pytest.mark.parametrize("probes", [None, {"near": (600, 1400)}])
@pytest.mark.parametrize("storativity", [0.1, 1e-4])
def test_months_of_pumping_are_exact_to_the_tolerance_with_few_factors(
    storativity, probes, monkeypatch
):
    factored, factor = [], solver.factor
    monkeypatch.setattr(solver, "factor", lambda *a: factored.append(1) or factor(*a))
    states = list(pumped(storativity).evolve(MONTHS[-1], every=MONTHS[1:], probes=probes))
    exact = exact_heads(storativity)
    assert np.abs([state.u for state in states] - exact).max() < 3e-5 * np.ptp(exact)
    assert states[-1].budget.imbalance < 1e-13
    assert len(factored) <= 12


def test_given_steps_are_less_exact_for_as_many_solves():
    model, exact = pumped(0.1), exact_heads(0.1)[-1]
    automatic = model.run(MONTHS[-1])
    given = model.run(MONTHS[-1], dt=MONTHS[-1] / (5 * automatic.steps))
    assert np.abs(automatic.u - exact).max() < 0.2 * np.abs(given.u - exact).max()


def test_a_response_that_settles_between_outputs_is_followed_only_for_a_probe():
    model, run = pumped(1e-5), {"until": MONTHS[-1], "every": MONTHS[1:]}
    assert 5 * model.run(**run).steps < model.run(**run, probes={"near": (600, 1400)}).steps


def test_a_level_and_a_source_that_swing_are_followed_and_counted():
    mesh = fv.interval(0, 1, 20)
    # This solution is linear in x, so the mesh has no error.
    model = fv.Diffusion(
        mesh,
        1,
        source=lambda x, t: 9 * np.cos(9 * t) * (1 + x),
        boundary=fv.Dirichlet(lambda x, t: np.sin(9 * t) * (1 + x)),
    )
    state = model.run(2)  # u ranges over 4
    assert state.u == pytest.approx(np.sin(18) * (1 + state.points[:, 0]), abs=3e-5 * 4)
    assert state.budget["source"] == pytest.approx(1.5 * np.sin(18), abs=1e-7)


@pytest.mark.parametrize("velocity", [None, 3])
@pytest.mark.parametrize("tolerance", [1e-1, 1e-3])
def test_extrapolated_steps_keep_the_bounds_and_the_amount(tolerance, velocity):
    model = fv.Diffusion(
        fv.interval(0, 1, 100, periodic=True),
        0.01,
        velocity=velocity,
        initial=lambda x: abs(x - 0.5) < 0.2,
        tolerance=tolerance,
    )
    for state in model.evolve(0.2, every=np.geomspace(1e-4, 0.2, 25)):
        assert state.u.min() > -1e-13 and state.u.max() < 1 + 1e-13
        assert state.u.mean() == pytest.approx(model.run(0).u.mean(), rel=1e-13)


def test_the_steps_do_not_depend_on_the_unit_of_time():
    model = fv.Diffusion(MESH, K, 0.1, initial=1, boundary=RIVER)
    days, seconds = model.run(100), replace(model, diffusivity=K / 86400).run(100 * 86400)
    assert days.steps == seconds.steps
    assert days.u == pytest.approx(seconds.u, abs=1e-11)


@pytest.mark.parametrize("diffusivity", [1, lambda u: 1 + u])
def test_a_function_of_a_series_takes_long_steps_unless_it_adds_a_pulse(diffusivity):
    rain = fv.TimeSeries([0, 4, 10], [0.5, 0, 0], method="step")

    def run(height):
        def source(t):
            return 2 * rain(t) + height * np.exp(-(((t - 7) / 0.05) ** 2))

        return fv.Diffusion(
            fv.interval(0, 1, 4), diffusivity, 1, None, 0, source, 1, fv.NoFlow()
        ).run(10)

    plain = run(0)
    assert plain.steps < 30 and plain.u == pytest.approx(5)
    assert run(10).u == pytest.approx(5 + 0.5 * np.sqrt(np.pi), rel=1e-5)
