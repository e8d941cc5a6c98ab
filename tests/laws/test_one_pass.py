"""The one-pass kernel for Godunov's scheme, against the general one."""

import numpy as np
import pytest
from meshing import shaken, triangles, with_sides

import fvkit as fv
from fvkit._explicit.scalar import sweep

FLUXES = {
    "convex": fv.laws.burgers(),
    "concave": lambda u: u * (1 - u),
    "kinked": lambda u: abs(u - 0.1),
    "rising": lambda u: u**3,
    "falling": lambda u: np.exp(-u),
    "flat in part": lambda u: max(u, 0.0) ** 2,
}
SIDES = {
    "left": fv.Dirichlet(lambda y, t: y - t),
    "right": fv.Outflow(),
    "bottom": fv.Neumann(0.02),
    "top": fv.NoFlow(),
}


@pytest.fixture(scope="module", params=["triangles", "mixed", "polygons"])
def mesh(request):
    if request.param == "mixed":
        return with_sides(shaken(21, kind="mixed"))
    return triangles(1 / 20) if request.param == "triangles" else triangles(1 / 24).voronoi()


def by_both_kernels(model, until, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(sweep, "march")
        one_pass = model.run(until)
    monkeypatch.setattr(sweep.UnimodalFlux, "of", lambda waves: None)
    return one_pass, model.run(until)


@pytest.mark.parametrize("flux", FLUXES.values(), ids=FLUXES)
def test_it_gives_the_general_kernels_result(mesh, flux, monkeypatch):
    initial = np.random.default_rng(0).uniform(-1, 1, mesh.n_cells)
    model = fv.ConservationLaw(
        mesh, flux, lambda y, t: (np.cos(40 * t) + 0 * y, 0.02 * y), initial, SIDES
    )
    one_pass, general = by_both_kernels(model, 0.05, monkeypatch)
    assert one_pass.steps == general.steps and one_pass.budget.imbalance < 1e-14
    np.testing.assert_allclose(one_pass.u, general.u, rtol=0, atol=1e-13)
    assert dict(one_pass.budget) == pytest.approx(dict(general.budget), abs=1e-14)


def test_it_carries_a_solute_between_wells_alike(mesh, monkeypatch):
    wells = [fv.Well((0.2, 0.3), rate=1, concentration=1), fv.Well((0.8, 0.6), rate=-0.5)]
    flow = fv.Darcy(mesh, 1, wells=wells, boundary=fv.Dirichlet(0)).solve()
    model = fv.Transport(flow, 0.3, boundary=fv.Outflow(), order=1, local_steps=False)
    one_pass, general = by_both_kernels(model, 0.2, monkeypatch)
    assert one_pass.concentration.max() > 0.9
    np.testing.assert_allclose(one_pass.concentration, general.concentration, rtol=0, atol=1e-14)
    assert dict(one_pass.budget) == pytest.approx(dict(general.budget), abs=1e-14)


def test_a_state_at_the_sonic_point_stays_exactly_there():
    """It is located only to rounding, which must not stir still cells beside a wall."""
    data = np.zeros(100)
    data[[49, 50]] = -0.7, 1
    state = fv.ConservationLaw(fv.interval(0, 1, 100), abs, None, data, fv.NoFlow()).run(0.1)
    assert not state.u[:30].any() and not state.u[70:].any()
