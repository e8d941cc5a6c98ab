"""Functions that are traced must give what they give when they are called with arrays."""

import math

import numpy as np
import pytest

import fvkit as fv
from fvkit._forcing.face_flux import face_flux_of
from fvkit._jit.programs import assemble, evaluate
from fvkit._jit.tracing import Evaluator, trace, variable

MESH = fv.rectangle((0, 1), (0, 1), (19, 17))
TIDE = fv.TimeSeries([0, 0.2, 0.21, 3], [1, -1, 2, 0.5])


def untraced(function):
    """The same function of x, y and t, which insists on arrays."""
    return lambda x, y, t: function(np.asarray(x), np.asarray(y), t)


def in_place(x, y, t):
    alias = u = 2 * x
    u *= math.cos(t)
    return alias, np.zeros_like(y) if t < 0.3 else y / (1 + x) / (2 + t)


VELOCITIES = {
    "swirl": lambda x, y, t: (np.sin(3 * x) ** 2 * np.sin(6 * y) * np.cos(t), -x * y * np.cos(t)),
    "series": lambda x, y, t: (TIDE(t) * (1 - y) * (1 + x), 0.5),
    "wave": lambda x, y, t: (np.sin(4 * (x - 2 * t)) * (1 + y), np.cos(x + y + t)),
    "gyre": lambda x, y, t: (np.sin(3 * (x + x * x * np.sin(t))), np.exp(-((y - t) ** 2))),
    "flags": lambda x, y, t: (((x > 0.3) + (y > 0.3)) * t, np.where(x < t, 1, 0) * np.hypot(y, t)),
    "in place": in_place,
}


@pytest.mark.parametrize("name", VELOCITIES)
def test_a_velocity_gives_the_same_rates(name):
    velocity = VELOCITIES[name]
    assert trace(velocity, "xyt", 0.1) and not trace(untraced(velocity), "xyt", 0.1)
    quick, plain = (face_flux_of(v, MESH) for v in (velocity, untraced(velocity)))
    for t in (0.0, 0.1, 0.7, 1.0, 0.1):
        assert quick(t) == pytest.approx(plain(t), rel=0, abs=1e-15)


def test_the_steady_parts_of_a_velocity_are_computed_once():
    sizes = []
    shape = np.frompyfunc(lambda x: sizes.append(1) or x, 1, 1)
    rates = face_flux_of(
        lambda x, t: (shape(x) * 1.0 > 0.5) * 1.0 * np.cos(t), fv.interval(0, 1, 9)
    )
    rates(0.1)
    before = len(sizes)
    assert rates(0.2)[-1] != rates(0.3)[-1]
    assert len(sizes) == before > 0


def test_a_velocity_that_stops_being_finite_is_refused():
    law = fv.ConservationLaw(
        MESH, fv.laws.linear(), lambda x, t: (np.sqrt(x + 0.1 - t), 0), boundary=fv.Outflow()
    )
    with pytest.raises(fv.InputError, match="velocity at t = .* must be finite"):
        law.run(0.5)


@pytest.mark.parametrize(
    "function",
    [
        np.sin,
        np.cos,
        np.exp,
        lambda u: np.log(u) + np.tanh(u) + np.sqrt(u) + u**1.5,
        lambda u: -(u**2) + abs(u) ** 3 / 7,
        lambda u: np.where((u > 1) & (u <= 4) | (u < -2), u, 2) + (u >= 0),
        lambda u: np.clip(u, -1, 1) + np.minimum(0.5, np.sqrt(u)),
    ],
)
def test_instructions_agree_with_numpy(function):
    spread = np.random.default_rng(0).uniform(-1, 1, 3000) * np.logspace(-3, 8, 3000)
    u = np.concatenate([spread, np.pi / 2 * np.arange(99), [709, -745, np.nan, np.inf, 1e300]])
    program = assemble(trace(function, "u", None)[0], lambda _: False, Evaluator({}), variable("u"))
    evaluate(program, u, values := np.empty_like(u))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(
            values, function(u), rtol=2e-15 if hasattr(function, "nin") else 1e-13
        )


def test_a_source_by_groups_gives_the_same_run_whether_or_not_it_is_traced():
    mesh = MESH.with_cell_group("zone", lambda x: x < 0.4)

    def run(wrap):
        source = {"zone": lambda y, t, u: np.sin(y + t) * wrap(u) * (1 - u), "*": 0.1}
        arguments = fv.laws.burgers(), (1, 0.5), lambda x: x, fv.Outflow()
        return fv.ConservationLaw(mesh, *arguments, source=source).run(0.3)

    quick, plain = run(lambda u: u), run(np.asarray)
    assert quick.u == pytest.approx(plain.u, abs=1e-13)
    assert quick.budget["source"] == pytest.approx(plain.budget["source"], abs=1e-13)


def test_a_source_sees_the_whole_array_and_a_variable_that_changes():
    ring, rate = fv.interval(0, 1, 600), [1.0]
    arguments = ring, fv.laws.linear(), 0.0, lambda x: x, fv.NoFlow()
    mixed = fv.ConservationLaw(*arguments, source=lambda u: np.mean(u) - u).run(1)
    assert mixed.u == pytest.approx(0.5 + (ring.centroids[:, 0] - 0.5) / np.e, abs=1e-5)
    for state in fv.ConservationLaw(*arguments, source=lambda u: -rate[0] * u).evolve(2, every=1):
        rate[0] = 1.0 if state.t < 1 else 0.0
    assert state.u == pytest.approx(ring.centroids[:, 0] / np.e, abs=1e-5)


@pytest.mark.parametrize("rate", [1e3, 1e9])
def test_a_source_that_damps_quickly_does_not_shorten_the_steps_without_end(rate):
    line = fv.interval(0, 1, 100).with_cell_group("zone", lambda x: x < 0.2)
    source = {"zone": lambda t, u: rate * (2 + np.sin(3 * t) - u) * (1 + u * u), "*": 0}
    law = fv.ConservationLaw(line, fv.laws.linear(), 1, 2, fv.Outflow(), order=2, source=source)
    state, x = law.run(1), line.centroids[:, 0]
    assert state.steps <= 4 * 143 + 1
    assert state.u == pytest.approx(2 + np.sin(3 * (1 - np.maximum(x - 0.2, 0))), abs=0.02)
    assert state.u[:20] == pytest.approx(2 + np.sin(3), abs=1e-3)


def test_a_source_that_becomes_stiff_gets_longer_steps_again():
    ring = fv.interval(0, 1, 10)
    law = fv.ConservationLaw(
        ring, fv.laws.linear(), 0, 0, fv.NoFlow(), source=lambda u: 1e6 * (1 - u**3)
    )
    state = law.run(1)
    assert state.steps < 200
    assert state.u == pytest.approx(1, abs=1e-12)
