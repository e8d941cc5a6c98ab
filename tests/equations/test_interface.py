"""A system's states, files and refusals."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import fvkit as fv

GRID, CLOSED = fv.rectangle((0, 1), (0, 1), (4, 3)), fv.NoFlow()
HEAT = fv.Equation(fv.Diffusive(1), boundary=CLOSED)


def pair(source=lambda a, b: a - b**2, initial=1):
    inlet = {"left": fv.Dirichlet(2), "*": CLOSED}
    a = fv.Equation(fv.Diffusive(lambda b: 1 + b), initial=initial, boundary=inlet)
    return fv.System(GRID, {"a": a, "b": replace(HEAT, source=source)})


def test_each_unknown_has_a_field_a_probe_and_a_budget_in_its_files(tmp_path):
    state = pair().run(0.2, 0.1, output=tmp_path / "run.pvd", probes={"p": (0.5, 0.5)})
    assert list(state.fields) == list(state.budgets) == ["a", "b"]
    assert set(state.probes["p"]) == {"t", "a", "b"}
    assert state.budgets["a"]["left"] == pytest.approx(state.a.mean() - 1, rel=1e-10)
    assert state.budgets["b"]["source"] == pytest.approx(state.b.mean(), rel=1e-10)
    with pytest.raises(fv.InputError, match=r"budgets\['a'\]\['left'\]"):
        state.budget["left"]
    assert dict(fv.read_results(tmp_path / "run.pvd")[-1].budgets["a"]) == dict(state.budgets["a"])
    fv.write_budgets(tmp_path / "run.pvd", tmp_path / "budgets.csv")
    assert "b:inflow:source" in (tmp_path / "budgets.csv").read_text()


def scaled(rate):
    return lambda a, b: rate * a - b**2


FIELD = np.ones(GRID.n_cells)
OTHER = FIELD + 1e-3 * (np.arange(GRID.n_cells) == 5)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (lambda a, b: a - b**2, lambda a, b: a - b**3),
        (lambda a, b: a - b, lambda a, b: b - a),
        (scaled(1.0), scaled(1.001)),
        (lambda a: FIELD * a, lambda a: OTHER * a),
        (lambda a, t: a * (t < 5), lambda a, t: a * (t < 5) * 2),
        (lambda a: 1.0 * (abs(a - 273.15) < 0.01), lambda a: 1.0 * (abs(a - 273.16) < 0.01)),
    ],
)
def test_a_changed_function_does_not_resume(first, second, tmp_path):
    saved = tmp_path / "run.checkpoint"
    state = pair(first).run(0.1, 0.1, checkpoint=saved)
    assert pair(first, initial=7).run(0.2, 0.1, start=saved).steps == 2
    with pytest.raises(fv.InputError, match="another model"):
        pair(second).run(0.2, 0.1, start=saved)
    afresh = pair(second).run(0.2, 0.1, start=state)
    assert afresh.budgets["a"].storage == pytest.approx((afresh.a - state.a).mean())


def test_a_model_that_has_run_passes_between_processes():
    state = (model := pair()).run(0.1, 0.1)
    assert np.array_equal(pickle.loads(pickle.dumps(model)).run(0.1, 0.1).b, state.b)


@pytest.mark.parametrize(
    ("equations", "words"),
    [
        ([HEAT], "must be a dict"),
        ({"t": HEAT}, "cannot be called 't'"),
        ({"mesh": HEAT}, "cannot be called 'mesh'"),
        ({"c": fv.Diffusive(1)}, "must be an fv.Equation"),
        ({"c": fv.Equation(1.0)}, "must be fv.Diffusive"),
        ({"c": replace(HEAT, source=lambda C: C)}, "no variable 'C'.*'c', 'x', 'y', 't'"),
        ({"c": replace(HEAT, flux=fv.Diffusive(1, "mu"))}, "no unknown 'mu'"),
        ({"c": replace(HEAT, flux=fv.Advective("p"))}, "no equation 'p'"),
        ({"c": replace(HEAT, flux=fv.Advective("c"))}, "depend on one another"),
        ({"c": replace(HEAT, boundary=None)}, "equation of 'c'.*no condition"),
        ({"c": replace(HEAT, bounds=(1, None))}, "outside its bounds"),
        ({"c": replace(HEAT, bounds=(1, 0))}, "in that order"),
        ({"c": replace(HEAT, storage=lambda c, t: c * t)}, "function of t"),
        ({"c": replace(HEAT, storage=-1)}, "non-negative"),
        ({"c": fv.Equation(storage=0, source=1)}, "no storage, no flux"),
        ({"c": fv.Equation(boundary=fv.Dirichlet(1))}, "flux that its equation does not have"),
        ({"c": replace(HEAT, flux=fv.Diffusive(-1))}, "negative"),
        ({"c": replace(HEAT, source=lambda c: np.log(c))}, "source of 'c' must be finite"),
        ({"c": replace(HEAT, source=lambda c: 1 if c > 0 else 0)}, "np.where"),
    ],
)
def test_bad_input_is_named(equations, words):
    with pytest.raises(fv.InputError, match=words):
        fv.System(GRID, equations).run(0.1, 0.1)


def test_an_unknown_that_must_leave_its_bounds_stops_the_run():
    with pytest.raises(fv.SolverError, match=r"At t = (0\.5|0\.49).*at one of its bounds"):
        fv.System(GRID, {"c": fv.Equation(source=-2, initial=1, bounds=(0, None))}).run(1, 0.5)


def test_a_flow_carries_an_unknown_with_its_wells():
    wells = [
        fv.Well((0.3, 0.5), 2, concentration=3, name="in"),
        fv.Well((0.8, 0.5), -2, name="out"),
    ]
    flow = fv.Darcy(GRID, 1, wells=wells, boundary=CLOSED).solve()
    state = fv.System(GRID, {"c": replace(HEAT, flux=[fv.Advective(flow), HEAT.flux])}).solve()
    assert state.c == pytest.approx(3)
    assert (state.budget["in"], state.budget["out"]) == pytest.approx((6, -6))
