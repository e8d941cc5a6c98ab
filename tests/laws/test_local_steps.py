"""Local time steps, on meshes whose cells differ much in size."""

from dataclasses import replace

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from meshing import l1, order, shaken

import fvkit as fv

BURGERS, LINEAR = fv.laws.burgers(), fv.laws.linear()


def pinched(x, at=0.5):
    """Map [0, 1] onto itself, so that even cells become 30 times finer around one point."""
    line = np.linspace(0, 1, 20_001)
    sizes = np.cumsum(1 - 29 / 30 * np.exp(-(((line - at) / 0.08) ** 4)))
    return np.interp(x, line, (sizes - sizes[0]) / (sizes[-1] - sizes[0]))


def graded_line(n, at=0.5, **options):
    return fv.interval(pinched(np.linspace(0, 1, n + 1), at), **options)


def graded(mesh):
    cells = np.split(mesh.cell_vertices, mesh.cell_offsets[1:-1])
    return fv.Mesh(pinched(mesh.points), cells)


def sine(x):
    return 0.5 + np.sin(2 * np.pi * x)


@settings(max_examples=10)
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("scheme", ["godunov", "engquist-osher", "rusanov"])
@given(st.integers(0, 2**32 - 1))
def test_they_conserve_and_keep_the_bounds_up_to_the_limit(degree, scheme, seed):
    random = np.random.default_rng(seed)
    mesh = fv.interval(np.cumsum(10 ** random.uniform(-2, 0, 60)) / 12)
    if seed % 3:
        mesh = graded(shaken(12, 0.01, seed, random.choice(["quads", "mixed", "triangles"])))
    flux = [LINEAR, BURGERS, np.sin][random.integers(3)]
    x = mesh.centroids @ random.normal(size=mesh.dim)
    data = np.clip(1.5 * np.sin(9 * x) + random.normal(0, 0.3, mesh.n_cells), -1, 1)
    velocity = random.choice([-1, 1], mesh.dim) * random.uniform(0.5, 1, mesh.dim)
    arguments = mesh, flux, velocity, data, fv.Dirichlet(0.3), scheme, degree
    model = fv.ConservationLaw(*arguments, cfl=1, local_steps=True)
    for state in model.evolve(0.4, every=0.1):
        assert -1 - 1e-13 <= state.u.min() <= state.u.max() <= 1 + 1e-13
        gain = mesh.volumes @ (state.u - data)
        assert gain == pytest.approx(sum(state.budget.values()), abs=1e-13)
    assert state.steps < replace(model, local_steps=False).run(0.4).steps


@pytest.mark.parametrize(("degree", "least"), [(1, 0.9), (2, 1.85)])
def test_they_keep_the_order_and_the_error(degree, least):
    exact = fv.exact.characteristics(BURGERS, sine, (0, 1), periodic=True)
    meshes = [graded_line(n, periodic=True) for n in (200, 400, 800)]

    def error(mesh, local):
        model = fv.ConservationLaw(mesh, BURGERS, initial=sine, order=degree, local_steps=local)
        return fv.analysis.error(model.run(0.08), lambda x: exact(x, 0.08), means=True)

    errors = [error(mesh, True) for mesh in meshes]
    assert order(meshes, errors) >= least
    assert errors[-1] < 1.1 * error(meshes[-1], False)


def test_a_shock_crosses_the_levels_at_its_own_speed():
    mesh = graded_line(400)
    model = fv.ConservationLaw(mesh, BURGERS, boundary=fv.Dirichlet(1), order=2, local_steps=True)
    assert l1(mesh, model.run(1.6).u - (mesh.centroids[:, 0] < 0.8)) < mesh.volumes.max()


@pytest.mark.parametrize("kind", [fv.Dirichlet, fv.Neumann])
def test_small_cells_at_an_inlet_read_its_data_at_their_own_pace(kind):
    mesh = graded_line(400, at=0)
    boundary = {"left": kind(lambda t: np.sin(20 * t) ** 2), "right": fv.Outflow()}
    state = fv.ConservationLaw(mesh, LINEAR, boundary=boundary, order=2, local_steps=True).run(0.5)
    assert 0.5 / state.steps > 5 * mesh.volumes.min()
    error = state.u - np.sin(20 * (0.5 - mesh.centroids[:, 0])) ** 2
    assert np.abs(error[:20]).max() < 2e-3  # u at the inlet changes by 0.009 in a whole step
    assert state.budget["left"] == pytest.approx(0.25 - np.sin(20) / 80, rel=1e-6)


def test_a_step_that_finds_faster_waves_is_taken_again():
    mesh = graded_line(200, at=1)
    boundary = {"left": fv.Dirichlet(0.5), "right": fv.NoFlow()}
    jam = fv.ConservationLaw(mesh, fv.laws.traffic(), None, 0.4, boundary, local_steps=True).run(1)
    assert jam.u.max() == pytest.approx(1, abs=1e-12)
    assert jam.budget.storage == pytest.approx(0.25, rel=1e-3)
    assert jam.budget.imbalance < 1e-13


def column(mesh, **options):
    ends = {"left": fv.Neumann(1), "right": fv.Dirichlet(0)}
    flow = fv.Darcy(mesh, conductivity=1, boundary=ends).solve()
    boundary = {"left": fv.Dirichlet(1), "right": fv.Outflow()}
    return fv.Transport(flow, 1, boundary=boundary, local_steps=True, **options)


def test_small_cells_do_not_show_a_long_steps_decay_or_source():
    mesh = graded_line(100, at=0)
    x, small = mesh.centroids[:, 0], slice(2, 6)
    decayed = column(mesh, decay=10).run(1).concentration
    assert decayed[small] == pytest.approx(np.exp(-10 * x[small]), rel=0.01)
    fed = column(mesh, source=np.where(np.arange(100) == 0, 1 / mesh.volumes, 0)).run(1)
    assert fed.concentration[small] == pytest.approx(2, rel=0.01)


def test_dispersion_takes_them_between_its_own_steps():
    model = column(graded_line(200), dispersivity=(0.01, 0))
    local, shared = model.run(0.5), replace(model, local_steps=False).run(0.5)
    assert 0 < np.abs(local.concentration - shared.concentration).max() < 2e-3
    assert local.budget.imbalance < 1e-12


@pytest.fixture(scope="module")
def plume():
    mesh = graded(shaken(50, 0.05, kind="triangles"))
    well = fv.Well((0.3, 0.6), rate=0.05, concentration=lambda t: np.cos(40 * t) ** 2)
    flow = fv.Darcy(mesh, 1, wells=[well], boundary=fv.Dirichlet(lambda x: -x)).solve()
    return fv.Transport(flow, 1, boundary=fv.Dirichlet(lambda t: min(9 * t, 1)), decay=0.1)


def test_they_are_the_default_only_where_they_pay_and_no_step_is_given(plume):
    assert 4 * plume.run(0.2).steps < replace(plume, local_steps=False).run(0.2).steps
    with pytest.raises(fv.StepError, match="limit"):
        plume.run(0.2, dt=0.2 / plume.run(0.2).steps)
    small = fv.ConservationLaw(graded_line(50, periodic=True), BURGERS, initial=sine)
    assert np.array_equal(small.run(0.1).u, replace(small, local_steps=False).run(0.1).u)


def test_a_resumed_run_on_one_thread_equals_an_unbroken_one(plume, tmp_path):
    whole = plume.run(0.2, every=0.1)
    numba.set_num_threads(1)
    try:
        plume.run(0.1, checkpoint=tmp_path / "run.checkpoint", probes={"p": (0.5, 0.5)})
        resumed = plume.run(0.2, start=tmp_path / "run.checkpoint", probes={"p": (0.5, 0.5)})
    finally:
        numba.set_num_threads(numba.config.NUMBA_NUM_THREADS)
    assert np.array_equal(resumed.concentration, whole.concentration)
    assert dict(resumed.budget) == dict(whole.budget)
    assert whole.budget.imbalance < 1e-13
    assert -1e-12 <= whole.concentration.min() <= whole.concentration.max() <= 1 + 1e-9


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"scheme": "lax-friedrichs"}, "lax-friedrichs"),
        ({"order": 2, "stepping": "heun"}, "heun"),
        ({"velocity": lambda t: t}, "velocity"),
        ({"source": lambda u: -u}, "source"),
        ({"local_steps": "yes"}, "None, True or False"),
    ],
)
def test_they_cannot_be_asked_for_where_they_do_not_apply(options, named):
    with pytest.raises(fv.InputError, match=named):
        fv.ConservationLaw(graded_line(9, periodic=True), LINEAR, **{"local_steps": True} | options)
