"""Series and probes that the kernel reads for itself, against those that Python reads."""

import numpy as np
import pytest

import fvkit as fv

UNTIL = 40.0
PROBES = {"shore": (61, 13), "corner": (0, 0)}


def wiggly(scale, method="linear", start=0.0, end=UNTIL, count=300):
    """A swell, with knots that are closer than the steps, and too faint to end them."""
    times = np.linspace(start, end, count)
    values = scale * (1 + np.sin(times / 9) + 0.005 * (np.arange(count) % 2))
    return fv.TimeSeries(times, values, method=method, hold=True)


def estuary(given=lambda series: series, level=0.0, **options):
    x = np.cumsum([0, *np.geomspace(1, 8, 30)])
    mesh = fv.rectangle((0, 100), (0, 20), (30, 4))
    mesh = fv.Mesh(
        np.column_stack(
            [np.interp(mesh.points[:, 0], np.linspace(0, 100, 31), x), mesh.points[:, 1]]
        ),
        mesh.cell_vertices.reshape(-1, 4),
    )
    mesh = mesh.with_face_group("sea", lambda x: x < 1e-9)
    mesh = mesh.with_face_group("river", lambda y: y < 1e-9)
    mesh = mesh.with_face_group("bay", lambda x, y: (y > 20 - 1e-9) & (x < 10))
    boundary = {
        "sea": fv.Level(given(wiggly(0.1) + 7)),
        "bay": fv.Radiation(given(wiggly(0.05) + 7)),
        "river": fv.Discharge(given(wiggly(2.0, start=5, end=30))),
        "*": fv.Wall(),
    }
    return fv.ShallowWater(
        mesh,
        lambda x: 6 + x / 60,
        surface=7 + level,
        friction=fv.Manning(lambda y: 0.02 + y / 1000),
        boundary=boundary,
        rain=given(wiggly(1e-4)),
        inflows=[
            fv.Well((90, 10), given(wiggly(0.5, "step", count=7)), name="gate"),
            fv.Well((30, 3), 0.25, name="spring"),
        ],
        **options,
    )


@pytest.mark.parametrize("dt", [None, 0.11])
def test_series_act_as_functions_that_call_them(dt):
    direct = estuary().run(UNTIL, dt)
    called = estuary(lambda series: lambda t: series(t)).run(UNTIL, dt)
    assert direct.steps == called.steps
    assert direct.depth == pytest.approx(called.depth, abs=1e-9)
    assert dict(direct.budget) == pytest.approx(dict(called.budget), rel=1e-9)


@pytest.mark.parametrize("local_steps", [False, True])
def test_series_deliver_their_integrals(local_steps):
    model = estuary(local_steps=local_steps)
    budget, river = model.run(UNTIL).budget, wiggly(2.0, start=5, end=30)
    held = 5 * river.values[0] + 10 * river.values[-1]
    assert budget["river"] == pytest.approx(np.trapezoid(river.values, river.times) + held, 1e-12)
    assert budget["gate"] == pytest.approx(model.inflows[0].rate.values[:-1].mean() * UNTIL, 1e-12)
    depth = np.trapezoid(model.rain.values, model.rain.times)
    assert budget["rain"] == pytest.approx(depth * model.mesh.volumes.sum(), 1e-12)


@pytest.mark.parametrize("level", [0.0, -0.99], ids=["wet", "all but dry"])
@pytest.mark.parametrize("local_steps", [False, True])
def test_returning_to_python_at_each_substep_changes_no_bit(local_steps, level):
    model = estuary(level=level, local_steps=local_steps)
    unaided = model.run(UNTIL, every=15, probes=PROBES)
    stepwise = model.run(UNTIL, every=15, probes=PROBES, sections={"mouth": "sea"})
    np.testing.assert_equal(dict(unaided.fields), dict(stepwise.fields))
    for name in PROBES:
        assert len(unaided.probes[name]["t"]) == unaided.steps + 1
        np.testing.assert_equal(dict(unaided.probes[name]), dict(stepwise.probes[name]))


def test_probes_miss_no_step_of_a_long_run():
    model = fv.ShallowWater(fv.interval(0, 1, 20), depth=lambda x: 1 + x, boundary=fv.Wall())
    state = model.run(5, dt=0.001, probes={"a": 0.3})
    assert state.probes["a"]["t"] == pytest.approx(np.linspace(0, 5, 5001))
    assert state.probes["a"]["depth"][-1] == state.sample("depth", 0.3)
