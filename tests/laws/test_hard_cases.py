"""Problems on which a plain implementation gives a plausible but wrong answer."""

import numpy as np
import pytest
from meshing import triangles
from scipy.integrate import solve_ivp
from scipy.spatial import Delaunay

import fvkit as fv

LINE = fv.interval(0, 1, 40)
RING = fv.interval(0, 1, 40, periodic=True)
BURGERS, LINEAR, OPEN = fv.laws.burgers(), fv.laws.linear(), fv.Outflow()


def sine(x):
    return np.sin(2 * np.pi * x)


def cubic(u):
    return u**3


@pytest.mark.parametrize("limiter", [None, "superbee"])
@pytest.mark.parametrize(
    ("flux", "right", "speed", "height"),
    [(fv.laws.buckley_leverett(0.5), 0, (1 + 3**0.5) / 2, 3**-0.5), (cubic, -1, 0.75, -0.5)],
)
def test_a_shock_does_not_eat_into_the_fan_that_it_touches(flux, right, speed, height, limiter):
    mesh, t = fv.interval(-0.01, 1, 2000), 0.3
    model = fv.ConservationLaw(
        mesh, flux, None, lambda x: np.where(x < 0, 1, right), OPEN, order=2, limiter=limiter
    )
    beside = speed * t - np.sign(height) * 0.005
    expected = fv.exact.riemann(flux, 1, right)(beside, t)
    assert expected == pytest.approx(height, abs=0.006)
    assert model.run(t).sample("u", beside) == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("every", [None, 1])
def test_a_long_step_does_not_fall_in_phase_with_a_source(every):
    model = fv.ConservationLaw(LINE, LINEAR, 0, boundary=OPEN, source=lambda t: sine(t + 0.25))
    assert model.run(200, every=every).u == pytest.approx(0, abs=0.01)


def test_a_long_step_does_not_fall_in_phase_with_an_inflow_or_a_velocity():
    boundary = {"left": fv.Neumann(lambda t: 1e-6 * (1 + sine(t + 0.25))), "right": OPEN}
    filled = fv.ConservationLaw(LINE, BURGERS, boundary=boundary).run(100)
    assert filled.budget["left"] == pytest.approx(1e-4, rel=1e-3)
    rocked = fv.ConservationLaw(RING, LINEAR, lambda t: 1e-3 * sine(t + 0.25), sine, order=2)
    assert fv.analysis.error(rocked.run(100), sine, means=True) < 1e-3


def test_noise_in_time_needs_a_given_step():
    random = np.random.default_rng(0)
    model = fv.ConservationLaw(RING, LINEAR, source=lambda t: random.normal())
    with pytest.raises(fv.StepError, match="give dt"):
        model.run(1)
    assert model.run(1, dt=0.01).steps == 100


@pytest.mark.parametrize("source", [lambda u: 1 - u**3, lambda u: np.cos(u)])
def test_a_source_that_is_flat_at_first_does_not_overshoot(source):
    state = fv.ConservationLaw(RING, LINEAR, 0, source=source).run(200, probes={"p": 0.5})
    times, values = state.probes["p"]["t"], state.probes["p"]["u"]
    exact = solve_ivp(lambda t, u: source(u), (0, 200), [0], t_eval=times, rtol=1e-9, atol=1e-12)
    assert values == pytest.approx(exact.y[0], abs=0.02)


@pytest.mark.parametrize(
    ("mesh", "velocity", "boundary"),
    [
        (LINE, 1, fv.Dirichlet(0.8)),
        (fv.interval(np.cumsum(np.tile([1, 0.2], 30)) / 36, periodic=True), 1, None),
        (RING, lambda x: 1 + 0.5 * sine(x), None),
    ],
)
def test_beam_warming_passes_a_courant_number_of_one_only_where_cells_are_alike(
    mesh, velocity, boundary
):
    model = fv.ConservationLaw(
        mesh, LINEAR, velocity, sine, boundary, "beam-warming", form="advective"
    )
    assert max(abs(state.u).max() for state in model.evolve(5, every=0.5)) < 1.3
    with pytest.raises(fv.StepError, match="limit"):
        model.run(1, dt=1.8 * mesh.volumes.min())


@pytest.mark.parametrize("scheme", ["upwind", "left"])
@pytest.mark.parametrize("flux", [BURGERS, cubic])
@pytest.mark.parametrize("drive", [{"boundary": fv.Dirichlet(1)}, {"boundary": OPEN, "source": 1}])
def test_one_sided_schemes_may_start_from_rest(scheme, flux, drive):
    mine, godunov = (
        fv.ConservationLaw(LINE, flux, scheme=name, **drive).run(0.5, dt=0.005)
        for name in (scheme, "godunov")
    )
    assert mine.u == pytest.approx(godunov.u, abs=1e-14)


def test_a_constant_may_lie_at_the_top_of_the_fluxs_domain():
    state = fv.ConservationLaw(LINE, lambda u: (1 - u) ** 1.5, initial=1, boundary=OPEN).run(1)
    assert (state.u == 1).all()


def test_unlimited_slopes_do_not_grow_where_waves_enter_an_open_boundary():
    options = {"order": 2, "limiter": "unlimited", "stepping": "heun"}
    model = fv.ConservationLaw(triangles(0.1), LINEAR, (1, 0.5), sine, OPEN, **options)
    assert abs(model.run(4).u).max() < 1.2


def test_the_implicit_scheme_refuses_the_advective_form():
    with pytest.raises(fv.InputError, match="explicit scheme"):
        fv.ConservationLaw(RING, LINEAR, sine, scheme="centred-implicit", form="advective")


@pytest.mark.parametrize("options", [{}, {"scheme": "rusanov"}, {"order": 2}])
def test_the_scale_and_the_origin_of_u_do_not_matter(options):
    def run(flux, data, t):
        return fv.ConservationLaw(RING, flux, initial=data, **options).run(t, dt=t / 30).u

    data = 0.3 + sine(RING.centroids[:, 0])
    expected = run(BURGERS, data, 0.3)
    assert run(BURGERS, 1e-20 * data, 0.3e20) * 1e20 == pytest.approx(expected, abs=1e-12)
    shifted = run(lambda u: (u - 1e6) ** 2 / 2, data + 1e6, 0.3)
    assert shifted - 1e6 == pytest.approx(expected, abs=1e-7)


def test_unlimited_slopes_that_grow_on_irregular_triangles_stop_the_run():
    grid = fv.rectangle((0, 1), (0, 1), (10, 10))
    points = np.vstack([np.random.default_rng(0).random((300, 2)), grid.points])
    law = fv.Mesh(points, Delaunay(points).simplices), fv.laws.linear(), (1, 0.5)
    data = {"initial": lambda x: np.sin(6 * x), "boundary": fv.Dirichlet(0), "order": 2}
    with pytest.raises(fv.StepError, match='"unlimited" is unstable on this mesh.* in cell'):
        fv.ConservationLaw(*law, **data, limiter="unlimited").run(0.5)
    assert np.abs(fv.ConservationLaw(*law, **data).run(0.5).u).max() <= 1
