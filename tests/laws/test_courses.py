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
