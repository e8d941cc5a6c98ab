import pickle
import re
import signal
from dataclasses import replace

import numpy as np
import pytest
import resumable
from hyperbolic_systems import gas, water, water_speeds, wave_flux, waves
from meshing import l1, order, shaken, triangles

import fvkit as fv

RING, LINE = fv.interval(0, 1, 50, periodic=True), fv.interval(0, 1, 50)


def sine(x):
    return np.sin(2 * np.pi * x)


def dam(x):
    return np.where(x < 0.5, 2.0, 1.0)


def test_shallow_water_as_a_users_system_agrees_with_the_model():
    gaps = []
    for mesh in (triangles(1 / 20, split=True), triangles(1 / 60, split=True)):
        tuned = fv.ShallowWater(mesh, depth=dam, boundary=fv.Wall(), scheme="hll").run(0.07)
        own = water(mesh, dam).run(0.07)
        gaps.append(l1(mesh, own.h - tuned.depth))
        assert own.budget.imbalance < 1e-13
        assert own.budgets["h"]["*"] == pytest.approx(0, abs=1e-14)
    assert gaps[1] < min(1e-3, gaps[0] / 2)


def test_the_jacobian_gives_the_speeds():
    mesh, depth = shaken(8, kind="mixed"), lambda x, y: 1 + (x + y < 0.7)
    given, found = (water(mesh, depth, speeds=s).run(0.1) for s in (water_speeds, None))
    assert found.steps == given.steps
    assert found.h == pytest.approx(given.h, abs=1e-5)


def euler_flux(rho, mx, my, energy, nx, ny):
    normal, p = (mx * nx + my * ny) / rho, 0.4 * (energy - (mx * mx + my * my) / (2 * rho))
    return rho * normal, mx * normal + p * nx, my * normal + p * ny, (energy + p) * normal


@pytest.mark.slow
@pytest.mark.parametrize(("mass", "speed"), [(1, 1), (1.2, 340), (1e-24, 1e6), (1e9, 1e-7)])
def test_the_jacobian_is_right_in_any_units(mass, speed):
    mesh = shaken(6)
    blast = 1 + 9 * (mesh.centroids.sum(axis=1) < 0.6)
    initial = {"rho": mass, "mx": 0, "my": 0, "energy": mass * speed**2 * blast}
    options = {"boundary": fv.Wall(), "vector": ("mx", "my"), "scheme": "hll", "order": 1}
    own, built_in = (
        fv.HyperbolicSystem(mesh, flux, initial, **options).run(0.3 / speed)
        for flux in (euler_flux, fv.laws.euler())
    )
    assert own.rho / mass == pytest.approx(built_in.rho / mass, abs=2e-4)


@pytest.mark.slow
def test_a_users_riemann_solver():
    def upwind(left, right):
        (a, b), (c, d) = left, right
        return (b + d - (c - a)) / 2, (a + c - (d - b)) / 2

    assert waves(RING, sine, scheme=upwind).run(0.3).a == pytest.approx(
        waves(RING, sine).run(0.3).a, abs=1e-6
    )


@pytest.mark.slow
def test_a_coefficient_that_varies_smoothly_keeps_second_order():
    def speed(x):
        return 1 + sine(x) / 2

    exact = fv.exact.advection(speed, lambda x: 2 + sine(x), periodic=(0, 1))
    meshes, errors = [fv.interval(0, 1, n, periodic=True) for n in (100, 200, 400)], []
    for mesh in meshes:
        model = fv.HyperbolicSystem(
            mesh, lambda q, c: c * q, {"q": exact}, coefficients={"c": speed}
        )
        errors.append(l1(mesh, model.run(0.4).q - exact(mesh.centroids[:, 0], 0.4)))
    assert order(meshes, errors) > 1.8


@pytest.mark.slow
def test_a_flux_may_take_the_position():
    model = fv.HyperbolicSystem(LINE, lambda q, x: x * q, {"q": 1}, boundary=fv.Outflow())
    assert model.run(1).q == pytest.approx(np.exp(-1), rel=1e-3)


@pytest.mark.slow
def test_a_step_is_taken_again_if_it_starts_waves_that_were_not_there():
    model = fv.HyperbolicSystem(RING, lambda q, x: q * q / 2 + np.sin(2 * np.pi * x), {"q": 0})
    assert model.run(0.5).q == pytest.approx(model.run(0.5, dt=0.002).q, abs=0.25)


def test_a_source_keeps_second_order():
    """Klein and Gordon's equation, whose waves have the frequency √(k² + m²)."""
    meshes, errors = [fv.interval(0, 1, n, periodic=True) for n in (50, 100, 200)], []
    for mesh in meshes:
        state = waves(mesh, sine, source=lambda a, b: (5 * b, -5 * a)).run(
            0.3, dt=0.5 / mesh.n_cells
        )
        frequency = np.hypot(2 * np.pi, 5)
        errors.append(l1(mesh, state.a - sine(mesh.centroids[:, 0]) * np.cos(frequency * 0.3)))
        assert state.budget.imbalance < 1e-13
    assert order(meshes, errors) > 1.8


def test_a_stiff_source_relaxes():
    state = waves(RING, 1, source={"b": lambda a, b: 3e3 * (a / 2 - b)}).run(0.1, dt=0.01)
    assert state.b == pytest.approx(0.5, abs=1e-4)
    assert state.budgets["b"]["source"] == pytest.approx(0.5, abs=1e-4)


PULSE = fv.TimeSeries([0, 0.31, 0.312, 0.314, 1], [0, 0, 500, 0, 0])


@pytest.mark.parametrize("dt", [None, 0.015])
@pytest.mark.parametrize(
    "source", [{"a": PULSE}, lambda t: (PULSE(t), 0), lambda a, t: (PULSE(t), 0 * a)]
)
def test_a_series_delivers_its_exact_integral(source, dt):
    state = waves(RING, 0, source=source).run(0.5, dt=dt)
    assert state.a == pytest.approx(1, rel=1e-10)


def test_gravity_on_a_gas_takes_its_named_fields():
    weight = {"momentum_x": lambda rho: -2 * rho, "energy": lambda rho, u: -2 * rho * u}
    state = gas(RING, 3, 0, 0, 1, source=weight).run(0.5)
    assert np.array([state.u + 2, state.p]) == pytest.approx(1, abs=1e-9)


def test_open_closed_and_partly_given_sides():
    entering = {"left": fv.Dirichlet({"a": lambda t: np.sin(9 * t), "b": lambda t: np.sin(9 * t)})}
    state = waves(fv.interval(0, 1, 200), 0, boundary=entering | {"*": fv.Outflow()}).run(1.5)
    assert state.a == pytest.approx(np.sin(9 * (1.5 - state.points[:, 0])), abs=0.03)
    held = {"left": fv.Dirichlet({"a": 1}), "*": fv.Outflow()}
    assert waves(LINE, 0, boundary=held).run(2).b == pytest.approx(1, abs=1e-6)
    closed = waves(LINE, dam, boundary=fv.NoFlow()).run(0.2)
    assert closed.budgets["b"]["*"] == 0
    assert closed.a.mean() == pytest.approx(1.5, abs=1e-14)


def test_a_fast_inflow_limits_the_step():
    inlet = {"left": fv.Dirichlet({"rho": 1, "u": 30, "v": 0, "p": 1}), "*": fv.Outflow()}
    state = gas(LINE, 1, 0, 0, 1, boundary=inlet).run(0.2)
    assert state.u == pytest.approx(30, rel=1e-6)


@pytest.mark.slow
def test_a_flux_that_cannot_be_compiled_runs_in_python():
    table = {"speed": 1.0}
    with pytest.warns(fv.FvkitWarning, match="flux cannot be compiled"):
        model = fv.HyperbolicSystem(RING, lambda a, b: (table["speed"] * b, a), {"a": sine, "b": 0})
    assert model.run(0.1).a == pytest.approx(waves(RING, sine).run(0.1).a, abs=1e-12)


def test_an_inadmissible_state_stops_the_run_with_its_time_and_place():
    drain = {"h": lambda x: -10.0 * (abs(x - 0.71) < 0.2)}
    with pytest.raises(fv.StepError, match=r"not admissible at t = .* in cell .*h = -") as caught:
        water(LINE, 0.01, source=drain).run(1)
    t, x = map(float, re.search(r"t = (\S+), in cell \d+ at \((\S+)\)", str(caught.value)).groups())
    assert t == pytest.approx(0.001, rel=0.05)
    assert abs(x - 0.71) < 0.2


def gas_in_a_piston(v, u):
    return -u, v * v / 2  # its waves have the speeds ±√(-v)


@pytest.mark.slow
@pytest.mark.parametrize("speeds", [None, lambda: 2.0])
def test_a_system_that_stops_being_hyperbolic_is_an_error(speeds):
    with pytest.raises(fv.InputError, match="not hyperbolic: in cell"):
        fv.HyperbolicSystem(RING, gas_in_a_piston, {"v": 1, "u": 0}, speeds=speeds)
    model = fv.HyperbolicSystem(
        RING, gas_in_a_piston, {"v": -1, "u": 0}, speeds=speeds, source={"v": 1}
    )
    with pytest.raises(fv.StepError, match=r"at t = (1|0\.9999)") as caught:
        model.run(1.5)
    assert "not hyperbolic" in str(caught.value)


def test_speeds_that_are_too_low_get_a_warning():
    with pytest.warns(fv.FvkitWarning, match="speeds gives -0.5 to 0.5 where .* -1 to 1"):
        waves(RING, sine, speeds=lambda: 0.5)


@pytest.mark.slow
def test_waves_that_hide_between_two_states_get_a_warning():
    def flux(s):
        return s * s / (s * s + (1 - s) ** 2 / 2)

    mesh, inlet = fv.interval(0, 1, 400), {"left": fv.Dirichlet(1), "right": fv.Outflow()}
    with pytest.warns(fv.FvkitWarning, match="not genuinely nonlinear"):
        fv.HyperbolicSystem(mesh, flux, {"s": 0}, boundary=inlet)
    model = fv.HyperbolicSystem(
        mesh, flux, {"s": 0}, boundary=inlet, speeds=lambda: (0, 2.1), order=1
    )
    exact = fv.exact.riemann(flux, 1, 0)(mesh.centroids[:, 0], 0.5)
    assert l1(mesh, model.run(0.5).s - exact) < 0.005


def test_an_unstable_step_is_refused():
    with pytest.raises(fv.StepError, match="dt = 0.03 is above the stability limit of 0.02"):
        waves(RING, sine).run(1, dt=0.03)


SQUARE = fv.rectangle((0, 1), (0, 1), (3, 3), periodic=True)
AIR = {"flux": fv.laws.euler(), "initial": {"rho": 1, "u": 0, "v": 0, "p": 1}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": 1}, "initial must be a dict"),
        ({"initial": {"a": 1, "x": 0}}, "'x' cannot name"),
        ({"initial": {"a": 1, "bb": 0}}, "no parameter 'b'.*Did you mean 'bb'"),
        ({"flux": lambda a, b, t: (b, a)}, "no parameter 't'"),
        ({"flux": lambda a, b: b}, "a number for each of 'a', 'b'"),
        ({"flux": 3}, "flux must be a function"),
        ({"flux": fv.laws.euler}, "parentheses"),
        ({"mesh": SQUARE}, "function of nx and ny"),
        ({"flux": lambda a, b, nx: (b * nx, a)}, "that of 'b' is not of this form"),
        ({"scheme": lambda left, right: left}, "not consistent"),
        ({"scheme": "hllc"}, "scheme must be one of 'hll', 'rusanov'"),
        ({"coefficients": {"a": 1}}, "both an unknown and a coefficient"),
        ({"vector": ("c",)}, "no unknown 'c'"),
        ({"source": {"c": 1}}, "no unknown 'c'"),
        ({"source": lambda a: a}, "one rate for each of the 2 unknowns"),
        ({"mesh": LINE, "boundary": fv.Wall()}, "vector must name"),
        ({"mesh": LINE, "boundary": fv.Dirichlet(1)}, "takes a dict"),
        ({"cfl": 1.2}, "at most 1"),
        (AIR | {"initial": {"p": 1, "rho": 1, "u": 0}}, "in order: density"),
        (AIR | {"initial": {"rho": 1, "u": 0, "E": 1}}, "in order: density"),
        (AIR | {"initial": {"rho": -1, "u": 0, "v": 0, "p": -1}}, "must be positive"),
        (AIR | {"mesh": LINE, "boundary": fv.Dirichlet({"p": -1})}, "outside .* not admissible"),
        ({"flux": fv.laws.acoustics(0)}, "density must be positive"),
    ],
)
def test_bad_input_is_refused(changes, message):
    arguments = {"mesh": RING, "flux": wave_flux, "initial": {"a": 1, "b": 0}}
    with pytest.raises(fv.InputError, match=message):
        fv.HyperbolicSystem(**arguments | changes)


def assert_same(state, whole):
    assert (state.t, state.steps) == (whole.t, whole.steps)
    np.testing.assert_equal(dict(state.fields), dict(whole.fields))
    np.testing.assert_equal(dict(state.probes["gauge"]), dict(whole.probes["gauge"]))
    assert state.budgets == whole.budgets


@pytest.mark.parametrize(
    "name", ["gas", "own system", pytest.param("aquifer", marks=pytest.mark.slow)]
)
def test_a_run_resumes_exactly(name, tmp_path, monkeypatch):
    model, run, paths = resumable.systems()[name], resumable.RUN, resumable.files(tmp_path)
    whole, early = model.run(**run), model.run(**run | {"until": 0.1}, **paths)
    assert_same(pickle.loads(pickle.dumps(model)).run(**run, start=early), whole)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    resumable.signal_after(0.23, signal.SIGINT, monkeypatch.setattr)
    with pytest.raises(KeyboardInterrupt):
        model.run(**run, **paths, start=paths["checkpoint"])
    signal.signal(signal.SIGINT, before)
    assert_same(model.run(**run, **paths, start=paths["checkpoint"]), whole)
    assert fv.read_results(paths["output"])[-1].budgets == whole.budgets


def test_another_model_does_not_resume_but_starts_from_a_state(tmp_path):
    model, path = waves(RING, sine, source={"a": lambda a: -a}), tmp_path / "run.checkpoint"
    early, other = model.run(0.1, checkpoint=path), replace(model, source={"a": lambda a: -2 * a})
    with pytest.raises(fv.InputError, match="its source differs"):
        other.run(0.2, start=path)
    assert np.array_equal(other.run(0.1, start=early).b, early.b)
