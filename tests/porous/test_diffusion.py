import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from meshing import l1, l2, order, shaken, triangles
from scipy import sparse
from scipy.sparse.linalg import spsolve

import fvkit as fv

LINE = fv.interval(0, 1, 20)
seeds = st.integers(0, 2**32 - 1)


def error(state, exact):
    return state.u - exact(*state.points.T, state.t)


@pytest.mark.parametrize(("theta", "expected"), [(1, 1), (0.75, 1), (0.5, 2)])
@pytest.mark.parametrize("mesh", [LINE, shaken(5, kind="mixed")])
def test_the_order_in_time_with_varying_data(theta, expected, mesh):
    """The solution is linear in space, so all of the error is the time step's."""
    boundary = {
        "left": fv.Neumann(lambda t: -(1 + t) * np.cos(3 * t)),
        "right": fv.Robin(lambda t: 1 + t, lambda t: 3 * np.cos(3 * t)),
        "*": fv.Dirichlet(lambda x, t: (1 + x) * np.cos(3 * t)),
    }
    model = fv.Diffusion(
        mesh,
        lambda t: 1 + t,
        capacity=2,
        decay=0.5,
        source=lambda x, t: (1 + x) * (np.cos(3 * t) - 6 * np.sin(3 * t)),
        initial=lambda x: 1 + x,
        boundary=boundary,
        theta=theta,
        scheme="auto" if mesh.dim == 1 else "hybrid",
    )
    states = [model.run(1, dt) for dt in (1 / 80, 1 / 160)]
    errors = [l2(mesh, s.u - (1 + s.points[:, 0]) * np.cos(3)) for s in states]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(expected, abs=0.05)
    assert states[0].budget.imbalance < 1e-12


@pytest.mark.parametrize("tensor", [np.eye(2), np.array([[1.5, 0.5], [0.5, 1]])])
def test_second_order_in_space(tensor):
    k = np.array([2.0, 1.0])

    def exact(x, y, t):
        return np.exp(-k @ tensor @ k * t) * np.sin(k[0] * x + k[1] * y)

    meshes = [triangles(1 / n) for n in (8, 16, 32)]
    options = {"initial": exact, "boundary": fv.Dirichlet(exact), "theta": 0.5}
    states = [fv.Diffusion(mesh, tensor, **options).run(0.2, 5e-4) for mesh in meshes]
    assert order(meshes, [l2(s.mesh, error(s, exact)) for s in states]) >= 1.9


@given(seeds, st.floats(0.5, 1), st.floats(-4, 2), st.booleans())
def test_the_weighted_norm_never_grows(seed, theta, log_dt, hybrid):
    mesh, random = shaken(4, seed=seed) if hybrid else triangles(0.3), np.random.default_rng(seed)
    capacity, diffusivity = 10 ** random.uniform(-2, 0, (2, mesh.n_cells))
    options = {"initial": random.normal(size=mesh.n_cells), "boundary": fv.Dirichlet(0)}
    model, dt = fv.Diffusion(mesh, diffusivity, capacity, theta=theta, **options), 10**log_dt
    norms = [(capacity * mesh.volumes) @ state.u**2 for state in model.evolve(5 * dt, dt, dt)]
    assert np.diff(norms).max() <= 1e-14 * norms[0]


@given(seeds, st.sampled_from([(0, None), (0.3, None), (1, None), (1, 10.0)]))
def test_the_maximum_principle(seed, choice):
    mesh, random, (theta, dt) = triangles(0.3), np.random.default_rng(seed), choice
    capacity, diffusivity = 10 ** random.uniform(-1, 0, (2, mesh.n_cells))
    initial = random.integers(2, 4, mesh.n_cells)
    boundary = {"left": fv.Dirichlet(3), "top": fv.Robin(5, 2), "*": fv.Outflow()}
    velocity = random.normal(0, 10, 2)
    model = fv.Diffusion(
        mesh, diffusivity, capacity, velocity, 0, 0, initial, boundary, theta, tolerance=1e-2
    )
    assert len(model.hybrid_cells) == 0
    for state in model.evolve(dt or 0.02, dt, every=dt or 0.002):
        assert 2 - 1e-13 <= state.u.min() <= state.u.max() <= 3 + 1e-13
        assert state.budget.imbalance < 1e-12


def test_explicit_steps_are_bounded_and_unstable_ones_refused():
    def model(theta):
        return fv.Diffusion(
            LINE, 2, initial=lambda x: x < 0.5, boundary=fv.Dirichlet(0), theta=theta
        )

    width = 1 / 20
    # A cell at a Dirichlet face has transmissibilities that sum to 3 D / Δx.
    assert model(0).run(1).steps == np.ceil(1 / (0.9 * width**2 / 6))
    with pytest.warns(fv.FvkitWarning, match="may leave its bounds"):
        assert np.abs(model(0).run(0.1, dt=width**2 / 4).u).max() < 1
    for theta in (0, 0.25):
        limit = width**2 / (4 * (1 - 2 * theta))
        with pytest.raises(fv.StepError, match=f"limit of {limit:.6g}"):
            model(theta).run(1, dt=1.01 * limit)


@pytest.mark.parametrize("theta", [0, 0.25])
def test_explicit_steps_work_on_hybrid_cells(theta):
    options = {"initial": lambda x, y: np.sin(9 * x * y), "boundary": fv.Dirichlet(lambda t: t)}
    explicit, implicit = (
        fv.Diffusion(shaken(6), [[1, 0.5], [0.5, 1]], theta=value, **options).run(0.02, dt)
        for value, dt in ((theta, 5e-5), (0.5, 1e-4))
    )
    assert explicit.u == pytest.approx(implicit.u, abs=2e-3)
    assert explicit.budget.imbalance < 1e-12


@pytest.mark.parametrize("theta", [1, 0.5])
def test_error_control_follows_a_cooled_slab(theta):
    exact = fv.exact.cooled_slab(
        half_width=1, diffusivity=0.5, coefficient=3, initial=80, reference=20, capacity=2
    )
    model = fv.Diffusion(
        fv.interval(-1, 1, 400), 0.5, 2, initial=80, boundary=fv.Robin(3, 20), theta=theta
    )
    for state in model.evolve(100, every=[0.1, 1, 10]):
        assert np.abs(error(state, exact)).max() < 60 * (1e-3 if theta == 1 else 2e-4)
        assert state.budget.imbalance < 1e-12
    assert state.steps < (1500 if theta == 1 else 500)


def test_a_smaller_tolerance_gives_a_smaller_error():
    def run(**options):
        return fv.Diffusion(LINE, 1, initial=lambda x: x < 0.3, boundary=fv.NoFlow(), **options)

    reference = run(theta=0.5).run(0.1, 1e-4).u
    coarse, fine = (np.abs(run(tolerance=tol).run(0.1).u - reference).max() for tol in (1e-3, 1e-5))
    assert fine < coarse / 5


def test_a_short_pulse_in_a_series_is_not_missed():
    pulse = fv.TimeSeries([0, 500, 500.01, 1000], [0, 100, 0, 0], method="step")
    state = fv.Diffusion(LINE, 1, wells=[fv.Well(0.3, pulse)], boundary=fv.NoFlow()).run(1000)
    assert state.u == pytest.approx(1)
    assert state.budget["well 1"] == pytest.approx(1)


def test_factors_are_reused(monkeypatch):
    import qdldl

    calls, factor = [], qdldl.Solver
    monkeypatch.setattr(qdldl, "Solver", lambda *a, **k: calls.append(1) or factor(*a, **k))
    model = fv.Diffusion(triangles(0.3), 1, boundary=fv.Dirichlet(lambda t: t))
    assert model.run(1, 0.01, every=0.1).steps == 100
    assert len(calls) == 1


def test_steady_decay_and_a_source():
    model = fv.Diffusion(
        fv.interval(0, 1, 200), 2, capacity=4, decay=2, source=8, boundary=fv.Dirichlet(0)
    )
    state = model.solve()
    assert state.u == pytest.approx(1 - np.cosh(2 * state.points[:, 0] - 1) / np.cosh(1), abs=2e-5)
    assert state.budget["decay"] == pytest.approx(-8 * (1 - np.tanh(1)), rel=1e-4)
    assert state.budget.imbalance < 1e-12
    assert model.run(20).u == pytest.approx(state.u, abs=1e-6)


def test_dupuits_unconfined_aquifer_is_exact():
    boundary = {"left": fv.Dirichlet(10), "right": fv.Dirichlet(2), "*": fv.NoFlow()}
    mesh = triangles(0.15)
    conductivity = np.full(mesh.n_cells, 3.0)
    state = fv.Diffusion(mesh, lambda u: conductivity * u, boundary=boundary).solve()
    assert state.u == pytest.approx(np.sqrt(100 - 96 * state.points[:, 0]), rel=1e-9)
    assert state.budget["left"] == pytest.approx(3 * 96 / 2, rel=1e-9)


def test_a_head_well_in_an_unconfined_aquifer():
    def exact(x, y):
        return np.sqrt(25 + 10 * np.log(np.hypot(x - 0.5, y - 0.5) / 1e-3))

    well = fv.Well((0.5, 0.5), head=5, radius=1e-3)
    mesh = fv.rectangle((0, 1), (0, 1), (21, 21))
    model = fv.Diffusion(mesh, lambda u: u, initial=9, wells=[well], boundary=fv.Dirichlet(exact))
    assert model.solve().budget["well 1"] == pytest.approx(-10 * np.pi, rel=1e-3)
    gauge = model.run(2, 0.1, probes={"bore": well}).probes["bore"]
    assert gauge["rate"][-1] == pytest.approx(-10 * np.pi, rel=1e-3)
    assert (gauge["u"] == 5).all()


def test_a_front_advances_into_dry_ground():
    def barenblatt(x, t):
        return np.maximum(1 - x**2 / (6 * (t + 1) ** (2 / 3)), 0) / (t + 1) ** (1 / 3)

    meshes = [fv.interval(-5, 5, n) for n in (50, 200)]
    models = [
        fv.Diffusion(m, lambda u: u, initial=barenblatt, boundary=fv.NoFlow()) for m in meshes
    ]
    states = [model.run(3, dt=3 / model.mesh.n_cells) for model in models]
    assert order(meshes, [l1(s.mesh, error(s, barenblatt)) for s in states]) > 0.9
    assert states[1].u.min() >= 0
    assert states[1].budget.imbalance < 1e-12


def test_a_capacity_that_depends_on_u_stores_its_integral():
    boundary = {"left": fv.Neumann(3), "right": fv.NoFlow()}
    state = fv.Diffusion(LINE, 1, lambda u: 1 + 3 * u**2, boundary=boundary, tolerance=1e-3).run(2)
    assert LINE.volumes @ (state.u + state.u**3) == pytest.approx(6, rel=1e-9)
    assert state.budget.imbalance < 1e-12


def test_a_source_that_depends_on_u():
    model = fv.Diffusion(
        LINE, 1, source=lambda u: u * (1 - u), initial=0.1, boundary=fv.NoFlow(), theta=0.5
    )
    assert model.run(3, 0.01).u == pytest.approx(1 / (1 + 9 * np.exp(-3)), rel=1e-5)
    mesh = fv.interval(0, 1, 200)
    stiff = fv.Diffusion(
        mesh, 1, source=lambda u: -6 * u**2, boundary=fv.Dirichlet(lambda x: (1 + x) ** -2)
    )
    assert stiff.solve().u == pytest.approx((1 + mesh.centroids[:, 0]) ** -2, abs=3e-5)


@pytest.mark.parametrize("dt", [None, pytest.param(5, marks=pytest.mark.slow)])
def test_an_iteration_that_does_not_converge_is_an_error(dt):
    # Bratu's problem has no solution above 3.51.
    model = fv.Diffusion(LINE, 1, source=lambda u: 5 * np.exp(u), boundary=fv.Dirichlet(0))
    with pytest.raises(fv.FvkitError):
        model.run(10, dt) if dt else model.solve()


def test_an_aquifer_that_runs_dry_is_an_error():
    model = fv.Diffusion(
        LINE, lambda u: u, source=-5, initial=1, boundary=fv.Dirichlet(1), tolerance=1e-3
    )
    with pytest.raises(fv.FvkitError, match="must not be negative"):
        model.run(5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"theta": 1.5}, "theta"),
        ({"diffusivity": -1}, "non-negative"),
        ({"capacity": 0}, "positive"),
        ({"capacity": lambda t: 1 + t}, "cannot depend"),
        ({"decay": -1}, "non-negative"),
        ({"advection": 2}, "share of upwinding"),
        ({"tolerance": 0}, "tolerance"),
        ({"source": lambda t: np.sqrt(0.5 - t)}, r"source at t = 0\.[5-9]\d* must be finite"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(fv.FvkitError, match=message):
        fv.Diffusion(**{"mesh": LINE, "diffusivity": 1, "boundary": fv.NoFlow()} | options).run(
            1, 0.1
        )


def test_a_steady_state_refuses_data_that_varies():
    with pytest.raises(fv.FvkitError, match="does not depend on t"):
        fv.Diffusion(LINE, 1, boundary=fv.Dirichlet(lambda t: t)).solve()


@pytest.mark.parametrize("diffusivity", [1, [[1.5, 0.5], [0.5, 1]]])
def test_a_large_step_solves_the_operators_own_system(diffusivity):
    mesh, dt = fv.rectangle((0, 1), (0, 1), (120, 110)), 0.01
    initial = np.random.default_rng(0).random(mesh.n_cells)
    operator = fv.operators.diffusion(mesh, diffusivity, fv.Dirichlet(2))
    faces = (0, len(operator.rhs) - mesh.n_cells)
    storage = sparse.diags_array(np.pad(mesh.volumes / dt, faces))
    expected = spsolve(operator.matrix + storage, operator.rhs + storage @ np.pad(initial, faces))
    state = fv.Diffusion(mesh, diffusivity, initial=initial, boundary=fv.Dirichlet(2)).run(dt, dt)
    assert np.abs(state.u - expected[: mesh.n_cells]).max() < 1e-11


@pytest.mark.parametrize("theta", [0, pytest.param(0.5, marks=pytest.mark.slow)])
def test_automatic_steps_do_not_fall_in_phase_with_periodic_data(theta):
    """Unchecked, both would take steps of a whole number of periods."""
    until = 100 if theta == 0 else 256
    options = {"boundary": fv.NoFlow(), "theta": theta, "tolerance": 1e-2}
    model = fv.Diffusion(fv.interval(0, 1, 1), 1, source=lambda t: np.cos(2 * np.pi * t), **options)
    assert abs(model.run(until).u[0]) < 0.05


@pytest.mark.parametrize("options", [{"dt": 0.25}, {}])
@pytest.mark.parametrize("theta", [0.5, 1])
@pytest.mark.parametrize(("zero", "scheme"), [(0.0, "auto"), (np.zeros((2, 2)), "hybrid")])
def test_no_diffusivity_on_a_large_mesh(zero, scheme, theta, options):
    mesh = fv.rectangle((0, 1), (0, 1), (180, 180) if scheme == "auto" else (105, 105))
    start = mesh.centroids[:, 0]
    model = fv.Diffusion(
        mesh, zero, initial=start, source=1, boundary=fv.Dirichlet(0), theta=theta, scheme=scheme
    )
    assert np.abs(model.run(until=1, **options).u - start - 1).max() < 1e-12
