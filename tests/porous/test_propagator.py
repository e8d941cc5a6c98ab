"""The Chebyshev propagator gives what its implicit steps give one by one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from meshing import shaken

import fvkit as fv
from fvkit._implicit import theta as _theta
from fvkit._implicit.propagator import ChebyshevPropagator, _response

GRID = fv.rectangle((0, 1), (0, 1), (23, 19))
SIDES = {"left": fv.Dirichlet(2), "top": fv.Robin(3, 1), "right": fv.Neumann(-1), "*": fv.NoFlow()}


@pytest.fixture
def series(monkeypatch):
    """Lets small meshes use the propagator, and lists the lengths of the series it sums."""
    lengths, take = [], ChebyshevPropagator.take
    monkeypatch.setattr(_theta, "PROPAGATOR_FROM", 1)
    monkeypatch.setattr(
        ChebyshevPropagator,
        "take",
        lambda self, *a: lengths.append(a[0].shape[1]) or take(self, *a),
    )
    return lengths


def spots(x, y):
    """A full tensor in a few small patches, one of them at the boundary."""
    inside = (np.hypot(x, y - 0.5) < 0.1) | (np.hypot(x - 0.7, y - 0.9) < 0.11)
    return np.where(inside[:, None, None], [[2, 1], [1, 2]], np.eye(2))


@given(st.floats(0.5, 1), st.integers(1, 300), st.floats(-8, 3))
def test_the_response_is_that_of_the_steps(theta, count, exponent):
    dt, rate, change, integral = 0.3, 10**exponent, 0.0, 0.0
    for _ in range(count):
        step = dt * (1 - rate * change) / (1 + theta * dt * rate)
        change, integral = change + step, integral + dt * (change + theta * step)
    found = _response(dt, theta, count, np.array([rate]))[:, 0]
    assert found == pytest.approx([change, integral], rel=1e-11)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"theta": 0.5, "capacity": lambda x: 1 + 9 * x},
        {"decay": 3, "source": lambda y: y},
        {"wells": [fv.Well((0.5, 0.5), head=4, radius=1e-3), fv.Well((0.2, 0.3), -1)]},
        {"diffusivity": spots, "theta": 0.7},
        {"boundary": fv.NoFlow()},
    ],
)
def test_the_propagator_equals_its_steps(options, series):
    initial = np.random.default_rng(0).random(GRID.n_cells)
    model = fv.Diffusion(GRID, **{"diffusivity": 1, "boundary": SIDES} | options, initial=initial)
    stepped = model.run(0.1, 1e-3, every=0.05, probes={"gauge": (0.5, 0.5)})
    assert not series and len(stepped.probes["gauge"]["t"]) == 101
    propagated = model.run(0.1, 1e-3, every=0.05)
    assert len(series) == 2 and propagated.steps == 100
    assert np.abs(propagated.u - stepped.u).max() < 1e-12
    assert dict(propagated.budget) == pytest.approx(dict(stepped.budget), abs=1e-12)
    assert propagated.budget.imbalance < 1e-12


def test_a_mode_decays_by_the_factor_of_its_steps(series):
    mesh = fv.interval(0, 1, 64)
    mode = np.cos(3 * np.pi * mesh.centroids[:, 0])
    eigenvalue = (128 * np.sin(3 * np.pi / 128)) ** 2
    state = fv.Diffusion(mesh, 1, initial=1e6 + mode, boundary=fv.NoFlow()).run(0.02, 1e-7)
    assert state.steps == 200_000 and series[0] < 200
    assert state.u - 1e6 == pytest.approx(mode * (1 + 1e-7 * eigenvalue) ** -200_000, abs=1e-9)


@pytest.mark.parametrize(
    ("mesh", "options", "dt"),
    [
        (GRID, {}, 10),
        (shaken(12), {}, 1e-3),
        (GRID, {"source": lambda t: t}, 1e-3),
        (GRID, {"source": lambda u: -u}, 1e-3),
        (GRID, {"velocity": (1, 0)}, 1e-3),
    ],
)
def test_other_problems_take_single_steps(mesh, options, dt, series):
    state = fv.Diffusion(mesh, 1, boundary=fv.Dirichlet(1), **options).run(4 * dt, dt)
    assert state.steps == 4 and not series


def test_steps_are_taken_singly_if_its_budget_does_not_close(series, monkeypatch):
    model = fv.Diffusion(GRID, 1, boundary=SIDES)
    expected = model.run(0.05, 1e-3)
    monkeypatch.setattr(ChebyshevPropagator, "_bound", 1000.0)  # too low, so the series is wrong
    assert model.run(0.05, 1e-3).u == pytest.approx(expected.u, abs=1e-12)
    assert len(series) == 2
