"""Variants and cautionary tales from the courses."""

import numpy as np
import pytest
from running import run_case

import fvkit as fv

LINE = fv.interval(0, 1, 100)


def bistable(rate):
    """LeVeque and Yee's (1990) front, whose exact speed is 1."""
    ends = {"left": fv.Dirichlet(1), "right": fv.Outflow()}
    options = {"initial": lambda x: x < 0.3, "source": lambda u: -rate * u * (u - 1) * (u - 0.5)}
    state = fv.ConservationLaw(LINE, fv.laws.linear(), boundary=ends, **options).run(0.4)
    return (state.u.mean() - 0.3) / 0.4


def test_a_stiff_source_that_holds_a_front_back_gets_a_warning():
    assert bistable(100) == pytest.approx(1, abs=0.01)
    with pytest.warns(fv.FvkitWarning, match="too stiff for the front in cell (29|30)") as caught:
        assert bistable(400) < 0.9
    assert len(caught) == 1


def test_the_residual_of_a_convex_entropy_is_what_a_shock_dissipates():
    def residual(sign, scheme, entropy=lambda u: u * u / 2):
        options = {"initial": lambda x: sign * np.sign(0.5 - x), "boundary": fv.Outflow()}
        model = fv.ConservationLaw(LINE, fv.laws.burgers(), scheme=scheme, **options)
        return fv.analysis.entropy_residual(model, entropy, dt=0.005, levels=32)

    assert residual(1, "godunov") @ LINE.volumes == pytest.approx(-8 / 12, rel=2e-3)  # [u]³ / 12
    assert residual(-1, "roe-uncorrected") @ LINE.volumes == pytest.approx(8 / 12, rel=2e-3)
    assert residual(-1, "godunov", np.exp).max() < 1e-12
    with pytest.raises(fv.InputError, match="convex"):
        residual(1, "godunov", np.sin)


def test_schemes_that_are_not_conservative_move_a_shock_wrongly(tmp_path):
    right, slow, fast = run_case("wrong_shock_speed", tmp_path).speeds.values()
    assert right == pytest.approx(0.6, abs=1e-12)
    assert slow < 0.5
    assert fast > 0.7


@pytest.mark.slow
def test_glimms_scheme_beside_transport_collapse(tmp_path):
    errors = run_case("collapse_beside_glimm", tmp_path).errors
    assert errors["Transport-collapse"] < errors["Glimm"] < 0.02  # the width of one cell


def test_any_point_of_a_cell_may_hold_its_value():
    """Kern's scheme (1.2) has exact fluxes for a linear head, and converges with any points."""
    ends, errors = {"left": fv.Dirichlet(1), "right": fv.Dirichlet(0)}, []
    for n in (20, 160):
        points = (np.arange(n) + np.random.default_rng(n).uniform(0.01, 0.99, n)) / n
        mesh = fv.interval(0, 1, n, centers=points)
        flow = fv.Darcy(mesh, 1, boundary=ends).solve()
        assert flow.points[:, 0] == pytest.approx(points, abs=1e-15)
        assert flow.head == pytest.approx(1 - points, abs=1e-12)
        state = fv.Diffusion(mesh, 1, source=2, boundary=fv.Dirichlet(0)).solve()
        errors.append(np.abs(state.u - points * (1 - points)).max())
    assert errors[1] < errors[0] / 8
    with pytest.raises(fv.MeshError, match=r"centers\[1\] is 0.4"):
        fv.interval(0, 1, 2, centers=[0.1, 0.4])


RING = fv.interval(0, 1, 40, periodic=True)
ROUGH = np.random.default_rng(3).uniform(0.2, 1, 40)


def one_step(law, initial=ROUGH, **options):
    return fv.ConservationLaw(RING, law, initial=initial, **options).run(0.005, dt=0.005).u


def after(fluxes, u=ROUGH):
    return u - 0.2 * (fluxes - np.roll(fluxes, 1))


def koren(r):
    return max(0, min(2 * r, (2 + r) / 3, 2))


def test_a_users_limiter_gives_swebys_scheme():
    ahead = np.roll(ROUGH, -1) - ROUGH
    phi = np.array([koren(r) for r in np.roll(ahead, 1) / ahead])
    linear, expected = fv.laws.linear(), after(ROUGH + 0.4 * phi * ahead)
    assert one_step(linear, order=2, limiter=koren) == pytest.approx(expected, abs=1e-5)
    back = one_step(fv.laws.linear(-1), ROUGH[::-1], order=2, limiter=koren)
    assert back[::-1] == pytest.approx(expected, abs=1e-5)
    own = one_step(fv.laws.burgers(), order=2, limiter=lambda r: np.clip(r, 0, 1))
    assert own == pytest.approx(one_step(fv.laws.burgers(), order=2, limiter="minmod"), abs=1e-13)
    with pytest.warns(fv.FvkitWarning, match="not TVD"):
        unlimited = one_step(linear, order=2, limiter=lambda r: 1)
    assert unlimited == pytest.approx(one_step(linear, scheme="lax-wendroff"), abs=1e-13)


def test_the_nonlinear_forms_of_lax_wendroff():
    law, u, v = fv.laws.Law(lambda u: u**3, lambda u: 3 * u * u), ROUGH, np.roll(ROUGH, -1)
    mean, rise = (u**3 + v**3) / 2, v**3 - u**3
    for scheme, fluxes in {
        "lax-wendroff": mean - 0.1 * rise * rise / (v - u),
        "lax-wendroff-midpoint": mean - 0.1 * rise * 3 * ((u + v) / 2) ** 2,
        "richtmyer": ((u + v) / 2 - 0.1 * rise) ** 3,
    }.items():
        assert one_step(law, scheme=scheme) == pytest.approx(after(fluxes), abs=1e-8)


@pytest.mark.parametrize("scheme", ["lax-wendroff-midpoint", "richtmyer"])
def test_those_forms_keep_second_order_with_a_varying_speed(scheme):
    def speed(x):
        return 2 + np.sin(2 * np.pi * x)

    exact, errors = fv.exact.advection(speed, speed, periodic=(0, 1)), []
    for n in (200, 400):
        ring = fv.interval(0, 1, n, periodic=True)
        state = fv.ConservationLaw(ring, fv.laws.linear(), speed, exact, scheme=scheme).run(0.2)
        errors.append(np.abs(state.u - exact(ring.centroids[:, 0], 0.2)).mean())
    assert errors[0] / errors[1] > 3.7


def test_hartens_correction_opens_the_fan_that_roe_keeps_shut():
    exact = fv.exact.riemann(fv.laws.burgers(), -1, 1, position=0.5)
    model = fv.ConservationLaw(LINE, fv.laws.burgers(), 1, exact, fv.Outflow(), "harten")
    assert np.abs(model.run(0.3).u - exact(LINE.centroids[:, 0], 0.3)).mean() < 0.02
    u = ROUGH - 0.6
    v = np.roll(u, -1)
    speed = np.abs(u + v) / 2
    viscosity = np.where(speed < 0.2, (speed**2 + 0.04) / 0.4, speed)
    expected = after((u * u + v * v) / 4 - viscosity * (v - u) / 2, u)
    assert one_step(fv.laws.burgers(), u, scheme="harten", epsilon=0.2) == pytest.approx(expected)


@pytest.mark.parametrize("diffusivity", [1, lambda u: 1 + 0 * u])
def test_explicit_diffusion_may_be_run_past_its_limit(diffusivity):
    """Each step multiplies the shortest wave by 1 - 4 dt / dx² (Kern, A.3)."""
    zigzag, dt = (-1.0) ** np.arange(40), 0.6 / 40**2
    options = {"initial": zigzag, "theta": 0}
    with pytest.raises(fv.StepError, match="stability limit"):
        fv.Diffusion(RING, diffusivity, **options).run(10 * dt, dt)
    state = fv.Diffusion(RING, diffusivity, **options, allow_unstable=True).run(10 * dt, dt)
    assert state.u == pytest.approx(1.4**10 * zigzag, rel=1e-9)
