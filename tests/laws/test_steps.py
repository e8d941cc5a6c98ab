"""The time step, the boundary and sources."""

import numpy as np
import pytest
from meshing import l1, order

import fvkit as fv

LINE = fv.interval(0, 1, 50)
RING = fv.interval(0, 1, 50, periodic=True)
BURGERS = fv.laws.burgers()


def sine(x):
    return np.sin(2 * np.pi * x)


def test_a_courant_number_of_one_shifts_exactly_and_more_is_refused():
    model = fv.ConservationLaw(RING, fv.laws.linear(-2), initial=sine)
    assert model.run(0.1, dt=0.01).u == pytest.approx(np.roll(model.run(0).u, -10), abs=1e-13)
    with pytest.raises(fv.StepError, match=r"dt = 0.0101 is above the stability limit of 0.01,"):
        model.run(0.1, dt=0.0101)


def test_the_limit_covers_values_between_the_data_and_on_the_boundary():
    # f' is zero at both 0 and 1, and peaks at 2 between them.
    boundary = {"left": fv.Dirichlet(1), "right": fv.Outflow()}
    model = fv.ConservationLaw(LINE, fv.laws.buckley_leverett(1), boundary=boundary)
    with pytest.raises(fv.StepError, match=r"limit of 0.01,"):
        model.run(0.5, dt=0.011)
    assert model.run(0.45).steps == 50


def test_steps_land_on_output_times():
    model = fv.ConservationLaw(RING, BURGERS, initial=sine)
    assert [s.t for s in model.evolve(0.25, every=0.1)] == [0, 0.1, 0.2, 0.25]
    assert [s.t for s in model.evolve(0.3, every=[0.2, 0.05])] == [0, 0.05, 0.2, 0.3]
    assert [s.steps for s in model.evolve(0.3, dt=0.01, every=0.1)] == [0, 10, 20, 30]
    assert model.run(0.025, dt=0.01, probes={"p": 0.5}).probes["p"]["t"] == pytest.approx(
        [0, 0.01, 0.02, 0.025]
    )


@pytest.mark.parametrize(
    "options",
    [{"until": -1}, {"until": np.nan}, {"dt": 0}, {"every": 0}, {"every": 1e-9}, {"every": [2]},
     {"output": "a.csv"}, {"probes": {"p": 2}}, {"probes": [0.5]}, {"dt": 1e-13}],
)  # fmt: skip
def test_bad_times_and_outputs_are_refused(options):
    with pytest.raises(fv.FvkitError):
        fv.ConservationLaw(RING, BURGERS, initial=sine).run(**{"until": 1} | options)


def test_boundary_data_acts_only_where_waves_come_in():
    def final(inside, outside):
        boundary = {"left": fv.Dirichlet(inside), "right": fv.Dirichlet(outside)}
        return fv.ConservationLaw(LINE, BURGERS, initial=inside, boundary=boundary).run(1)

    assert (final(1, -0.5).u == 1).all()  # the shock would move outwards
    entering = final(1, -2)
    assert entering.budget.storage == pytest.approx(-1.5)
    assert entering.sample("u", [0.4, 0.6]) == pytest.approx([1, -2])


def test_boundary_data_that_starts_late_is_not_leapt_over():
    boundary = {"left": fv.Dirichlet(lambda t: 2.0 * (5 < t < 5.2)), "right": fv.Outflow()}
    state = fv.ConservationLaw(LINE, BURGERS, boundary=boundary).run(10)
    assert state.budget["left"] == pytest.approx(0.4, rel=0.05)
    assert state.u.min() >= 0


def test_a_wall_makes_values_that_the_data_did_not_have():
    boundary = {"left": fv.Dirichlet(0.5), "right": fv.NoFlow()}
    state = fv.ConservationLaw(LINE, fv.laws.traffic(), initial=0.5, boundary=boundary).run(1)
    assert state.u.max() <= 1 + 1e-12
    assert l1(LINE, state.u - np.where(LINE.centroids[:, 0] < 0.5, 0.5, 1)) < 0.01
    with pytest.raises(fv.StepError, match="limit"):
        fv.ConservationLaw(LINE, fv.laws.traffic(), initial=0.5, boundary=boundary).run(1, dt=0.1)


def test_an_imposed_inflow_fills_a_still_domain():
    boundary = {"left": fv.Neumann(2), "right": fv.Outflow()}
    state = fv.ConservationLaw(LINE, BURGERS, boundary=boundary).run(0.5)
    assert state.budget.storage == pytest.approx(1)
    assert state.sample("u", [0.3, 0.7]) == pytest.approx([2, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("source", "exact"),
    [
        (lambda u: -u, lambda x, t: np.exp(-t) * (2 + sine(x - t))),
        (lambda x, t: t * sine(x - t), lambda x, t: 2 + (1 + t * t / 2) * sine(x - t)),
    ],
)
def test_sources_are_of_second_order(source, exact):
    meshes = [fv.interval(0, 1, n, periodic=True) for n in (100, 200)]
    options = {"order": 2, "limiter": "unlimited", "source": source}
    states = [fv.ConservationLaw(m, lambda u: u, initial=exact, **options).run(1) for m in meshes]
    assert order(meshes, [l1(s.mesh, s.u - exact(s.points[:, 0], 1)) for s in states]) >= 1.9
    assert states[1].budget.imbalance < 1e-13


def test_a_stiff_source_sets_the_step():
    model = fv.ConservationLaw(RING, BURGERS, initial=sine, source=lambda u: -1e4 * (u - 0.5))
    assert model.run(0.01).u == pytest.approx(0.5)
    with pytest.raises(fv.StepError, match="stiff"):
        model.run(0.01, dt=0.005)


def test_a_blow_up_is_an_error():
    with pytest.raises(fv.FvkitError):
        fv.ConservationLaw(RING, fv.laws.linear(), initial=1, source=lambda u: u * u).run(2)
    unstable = fv.ConservationLaw(RING, fv.laws.linear(), initial=sine, allow_unstable=True)
    with pytest.raises(fv.StepError, match=r"blew up after t = .* in cell \d+ at"):
        unstable.run(1000, dt=0.1)


@pytest.mark.parametrize(
    "speed", [lambda t: np.cos(2 * np.pi * t), lambda t: np.sin(2 * np.pi * t)]
)
def test_a_velocity_may_pass_through_zero(speed):
    exact = fv.exact.advection(speed, sine, periodic=(0, 1))
    meshes = [fv.interval(0, 1, n, periodic=True) for n in (100, 200)]
    states = [
        fv.ConservationLaw(m, fv.laws.linear(), speed, sine, order=2).run(2.3) for m in meshes
    ]
    assert order(meshes, [l1(s.mesh, s.u - exact(s.points[:, 0], 2.3)) for s in states]) >= 1.6
    assert np.abs(states[0].u).max() <= 1


@pytest.mark.parametrize("form", ["conservative", "advective"])
@pytest.mark.parametrize("stepping", ["hancock", "heun"])
def test_a_varying_velocity_follows_its_characteristics(form, stepping):
    def speed(x, t):
        return 0.3 + 0.5 * sine(x) * np.cos(3 * t)

    def data(x):
        return 2 + sine(x)

    exact = fv.exact.advection(speed, data, form=form, periodic=(0, 1))
    meshes = [fv.interval(0, 1, n, periodic=True) for n in (200, 400)]
    options = {"order": 2, "limiter": "unlimited", "form": form, "stepping": stepping}
    states = [
        fv.ConservationLaw(m, fv.laws.linear(), speed, data, **options).run(1) for m in meshes
    ]
    assert order(meshes, [l1(s.mesh, s.u - exact(s.points[:, 0], 1)) for s in states]) >= 1.9
    assert states[0].budget.imbalance < 1e-13


def test_a_converging_velocity_widens_the_range_safely():
    state = fv.ConservationLaw(RING, lambda u: u**1.5, sine, initial=1).run(0.5)
    assert state.u.min() > 0
    assert state.u.max() > 8
    assert state.u.mean() == pytest.approx(1, rel=1e-13)


def test_threads_notice_a_value_that_leaves_the_range():
    mesh, ends = fv.interval(0, 1, 5000), {"left": fv.Dirichlet(0.5), "right": fv.NoFlow()}
    state = fv.ConservationLaw(mesh, fv.laws.traffic(), initial=0.5, boundary=ends).run(0.1)
    assert state.u.max() == pytest.approx(1, abs=1e-12)
    assert l1(mesh, state.u - np.where(mesh.centroids[:, 0] < 0.95, 0.5, 1)) < 1e-4
