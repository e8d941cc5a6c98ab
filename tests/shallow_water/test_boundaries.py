"""Open boundaries, sources, maps and refusals."""

import numpy as np
import pytest
from meshing import triangles

import fvkit as fv

G = 9.81
LINE = fv.interval(0, 100, 200)


def test_radiation_sends_a_wave_in_and_lets_its_echo_out():
    def pulse(t):
        return 5 + 0.01 * np.exp(-(((t - 15) / 4) ** 2))

    boundary = {"left": fv.Radiation(pulse), "right": fv.Wall()}
    state = fv.ShallowWater(LINE, 4, surface=5, boundary=boundary).run(110)
    assert state.max_depth[[60, -1]] - 1 == pytest.approx([0.01, 0.02], rel=0.02)
    assert np.abs(state.surface - 5).max() < 1e-5


@pytest.mark.parametrize(
    "inlet",
    [fv.Discharge(2, level=0.2), fv.Velocity(-10, level=0.2)],
    ids=["discharge", "velocity"],
)
def test_a_supercritical_stream_takes_two_conditions_in_and_none_out(inlet):
    boundary = {"right": inlet, "left": fv.Level(0.5)}
    state = fv.ShallowWater(LINE, depth=0, boundary=boundary).run(100)
    assert state.depth == pytest.approx(0.2, rel=1e-9)
    assert state.velocity == pytest.approx(-10, rel=1e-9)


def test_a_piston_makes_the_bore_of_rankine_and_hugoniot():
    speed = np.sqrt(G / 2 * (1 / 2 + 1))
    boundary = {"left": fv.Velocity(speed), "right": fv.Wall()}
    state = fv.ShallowWater(LINE, depth=1, boundary=boundary).run(10)
    assert state.depth[20:80] == pytest.approx(2, rel=5e-3)


def test_an_oblique_current_passes_through():
    boundary = {"left": fv.Velocity((1, 0.5)), "bottom": fv.Velocity((1, 0.5)), "*": fv.Level(1)}
    state = fv.ShallowWater(triangles(0.1), depth=1, velocity=(1, 0.5), boundary=boundary).run(1)
    assert np.abs(state.velocity - (1, 0.5)).max() < 1e-12


def test_a_discharge_enters_a_dry_valley_at_its_floor():
    mesh = triangles(0.05)
    boundary = {"left": fv.Discharge(lambda t: 1e-3 * t), "*": fv.Wall()}
    state = fv.ShallowWater(mesh, lambda y: abs(y - 0.5), depth=0, boundary=boundary).run(2)
    assert state.budget["left"] == pytest.approx(2e-3, rel=1e-12)
    assert state.max_depth[np.abs(mesh.centroids[:, 1] - 0.5) > 0.2].max() == 0


def test_a_withdrawal_is_exact_while_there_is_water():
    boundary = {"left": fv.Wall(), "right": fv.Discharge(-0.3)}
    model = fv.ShallowWater(LINE, depth=1, boundary=boundary)
    assert model.run(20).budget["right"] == pytest.approx(-6, rel=1e-12)
    assert -100 < model.run(2000).budget["right"] < -95


def test_a_short_storm_on_dry_land_is_not_leapt_over():
    storm = fv.TimeSeries([0, 5000, 5030, 5060, 10_000], [0, 0, 1e-4, 0, 0])
    state = fv.ShallowWater(LINE, depth=0, rain=storm, boundary=fv.Wall()).run(6000)
    assert state.depth == pytest.approx(3e-3, rel=0.01)


def test_inflows_are_booked_and_a_pump_runs_dry():
    inflows = [fv.Well(10, rate=0.01, name="spring"), fv.Well(90, rate=-1, name="pump")]
    state = fv.ShallowWater(LINE, depth=0, inflows=inflows, boundary=fv.Wall()).run(20)
    assert (state.budget["spring"], state.budget["pump"]) == pytest.approx((0.2, 0), rel=1e-13)
    assert state.budget.imbalance < 1e-13


def test_the_maps_follow_a_front():
    model = fv.ShallowWater(
        LINE, depth=lambda x: 1.0 * (x < 40), boundary=fv.Wall(), arrival_rise=0.1
    )
    state, speed = model.run(10), 2 * np.sqrt(G) - 3 * np.sqrt(0.1 * G)  # of Ritter's depth 0.1
    assert state.sample("arrival_time", [60.2, 99]) == pytest.approx([20.25 / speed, np.inf], 0.03)
    assert state.max_depth[:80] == pytest.approx(1, rel=1e-3)
    assert (state.max_speed >= np.abs(state.velocity[:, 0]) * (1 - 1e-15)).all()


def test_an_unstable_step_is_refused_with_the_limit():
    with pytest.raises(fv.StepError, match=f"limit of {0.5 / np.sqrt(G):.6g}"):
        fv.ShallowWater(LINE, depth=1, boundary=fv.Wall()).run(1, dt=0.2)


def test_a_lake_under_the_ground_is_pointed_out():
    with pytest.warns(fv.FvkitWarning, match="The bed is an elevation"):
        fv.ShallowWater(LINE, 10, surface=0, boundary=fv.Wall())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"surface": 1}, "not both"),
        ({"depth": -1}, "depth must be non-negative"),
        ({"depth": 1e200}, "wrong unit"),
        ({"friction": 0.03}, "fv.Manning"),
        ({"friction": fv.Chezy(0)}, "friction.c must be positive"),
        ({"coriolis": 1e-4}, "strip"),
        ({"scheme": "roe"}, "'hllc'"),
        ({"cfl": 2}, "at most 1"),
        ({"boundary": fv.Dirichlet(1)}, "fv.Level"),
        ({"boundary": fv.Discharge(lambda x: x)}, "t alone"),
        ({"boundary": fv.Level(lambda t: np.nan if t > 0.5 else 1)}, "must be finite"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(fv.FvkitError, match=message):
        fv.ShallowWater(LINE, **({"depth": 1, "boundary": fv.Wall()} | options)).run(1)
