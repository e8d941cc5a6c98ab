"""The cases for scalar laws, against values worked out by hand or by another scheme."""

from dataclasses import replace

import numpy as np
import pytest
from running import run_case

import fvkit as fv
from fvkit.analysis import convergence, error, total_variation


def steepest_fall(state):
    """The face across which u falls most."""
    return state.mesh.points[1 + np.argmin(np.diff(state.u)), 0]


def test_scheme_comparison(tmp_path):
    case = run_case("scheme_comparison", tmp_path)
    # The sine decays by the diffusion of the modified equation, and a jump spreads as its root.
    for name, q in {"upwind": 0.4, "Lax-Friedrichs": 1}.items():
        damping = np.exp(-((2 * np.pi) ** 2) * 0.01 * (q - 0.4**2) / (2 * 0.4))
        assert case.states[name, "sine"].u.max() == pytest.approx(damping, rel=2e-3)
        assert case.orders[name, "sine"] == pytest.approx(1, abs=0.1)
        assert case.orders[name, "square"] == pytest.approx(1 / 2, abs=0.01)
    for name in ("Lax-Wendroff", "Beam-Warming"):
        assert case.orders[name, "sine"] == pytest.approx(2, abs=0.01)
        assert case.states[name, "square"].u.max() > 1.2
    limited = [case.states[n, "square"] for n in ("minmod", "van Leer", "superbee", "ultrabee")]
    assert all(total_variation(state.mesh, state.u) <= 2 + 1e-12 for state in limited)
    errors = [error(state, case.WAVES["square"]) for state in limited]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 1e-12


def test_traffic_light(tmp_path):
    case = run_case("traffic_light", tmp_path)
    at = dict(zip(np.round(case.seconds, 6), case.states, strict=True))
    # 1,200 cars an hour arrive, so the queue's tail backs up at 1200 / (150 - 30) km/h.
    assert case.road.volumes @ (at[40].u - 30) / 120 == pytest.approx(10 * case.RED)
    assert at[40].sample("u", [-0.114, -0.108]) == pytest.approx([30, 150], abs=0.1)
    assert at[40].budget["right"] == 0
    # They leave at the road's capacity, 1,875 an hour, until the queue is gone at 111.1 s.
    assert at[100].budget["right"] == pytest.approx(-1875 / 60, rel=1e-12)
    assert at[110].u[-1] > 70
    assert at[113].u == pytest.approx(30)
    assert at[120].budget["right"] == pytest.approx(-40)


def test_burgers_hat(tmp_path):
    case = run_case("burgers_hat", tmp_path)
    assert [state.t for state in case.states] == [0, 0.5, 1, 2, 4]
    flank = np.array([0.6, 0.75, 0.9])  # at t = 0.5 there is no shock yet
    assert case.states[1].sample("u", flank) == pytest.approx(2 * (1 - flank), abs=1e-3)
    for state in case.states[2:]:
        assert steepest_fall(state) == pytest.approx(-1 + np.sqrt(2 * (1 + state.t)), abs=0.0101)
        assert state.u.max() == pytest.approx(np.sqrt(2 / (1 + state.t)), rel=0.02)
        assert case.mesh.volumes @ state.u == pytest.approx(1, rel=1e-13)
        assert error(state, case.exact, means=True) < 3e-3


def test_buckley_leverett(tmp_path):
    case = run_case("buckley_leverett", tmp_path)
    finest, front = case.states[-1], (1 + 3**0.5) / 4
    behind, ahead = finest.sample("u", [front - 2 / 1600, front + 2 / 1600])
    assert behind > 3**-0.5 / 2 > ahead
    assert finest.sample("u", front - 0.006) == pytest.approx(3**-0.5, abs=0.005)
    # A fan that starts from a jump costs h log(1 / h), whose slope here is 0.82.
    assert case.study.order["L1"] > 0.82
    assert finest.budget["left"] == pytest.approx(0.5, rel=1e-12)


@pytest.mark.parametrize("order", [1, 2])
def test_the_cubic_flux_makes_a_shock_to_one_half_and_then_a_fan(order):
    mesh = fv.interval(-1, 14, 3000)
    state = fv.ConservationLaw(
        mesh, lambda u: u**3, None, lambda x: np.where(x < 0, -1, 2), fv.Outflow(), order=order
    ).run(1)
    assert mesh.points[1 + np.argmax(np.diff(state.u)), 0] == pytest.approx(0.75, abs=0.015)
    x = np.array([0.6, 1.5, 3, 11, 13])
    assert state.sample("u", x) == pytest.approx([-1, *np.sqrt(x[1:4] / 3), 2], abs=0.02)


def test_solid_body_rotation(tmp_path):
    case = run_case("solid_body_rotation", tmp_path)
    state = case.states["order 2"]
    assert case.errors["order 2"] < case.errors["order 1"] / 4
    assert case.errors["order 2"] < 0.2
    assert -1e-13 <= state.u.min() <= state.u.max() <= 1 + 1e-13
    assert state.budget.imbalance < 1e-12
    side, slot, hump = state.sample("u", [(0.42, 0.75), (0.5, 0.7), (0.25, 0.5)])
    assert side > 0.95
    assert slot < 0.3
    assert hump == pytest.approx(0.5, abs=0.05)


def test_the_kpp_wave_converges_to_the_entropy_solution(tmp_path):
    case = run_case("kpp_rotating_wave", tmp_path)
    assert case.OUTSIDE - 1e-12 <= case.state.u.min() <= case.state.u.max() <= case.INSIDE + 1e-12
    assert case.state.budget.imbalance < 1e-13

    # A monotone scheme is proved to converge to the entropy solution, with splitting too.
    grid = fv.rectangle((-2, 2), (-2.5, 1.5), (400, 400))
    reference = replace(case.model, mesh=grid, order=1, splitting="lie").run(1)
    coarser = [replace(case.model, mesh=fv.polygon(case.SQUARE, size)) for size in (0.16, 0.08)]
    study = convergence([*(model.run(1) for model in coarser), case.state], reference)
    assert (study.orders["L1"] > 0.8).all()
    assert study.errors["L1"][-1] < 0.8

    # The spiral's arm passes over the top without a break. The wrong solution has a shock there.
    arm = [(0.6, 0.5), (0.3, 0.8), (0, 0.9), (-0.4, 0.88), (-0.7, 0.76), (-1, 0.45), (-1.2, 0)]
    assert case.state.sample("u", arm) == pytest.approx(reference.sample("u", arm), abs=0.3)
    broken = replace(coarser[1], scheme="roe-uncorrected").run(1)
    assert abs(broken.sample("u", arm) - reference.sample("u", arm)).max() > 1
