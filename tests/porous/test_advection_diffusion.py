import numpy as np
import pytest
from meshing import l2, order, shaken, triangles

import fvkit as fv

ENDS = {"left": fv.Dirichlet(0), "right": fv.Dirichlet(1)}


@pytest.mark.parametrize("peclet", [1e-3, 1, -30, 1e4])
@pytest.mark.parametrize("scheme", ["auto", "hybrid"])
def test_exponential_fitting_is_exact_in_1d(peclet, scheme):
    mesh = fv.interval(np.linspace(0, 1, 12) ** 0.5)
    state = fv.Diffusion(mesh, 2, velocity=2 * peclet, boundary=ENDS, scheme=scheme).solve()
    x = state.points[:, 0]
    exact = np.exp(peclet * (x - 1)) * np.expm1(-peclet * x) / np.expm1(-peclet)
    assert state.u == pytest.approx(exact, abs=1e-13)


@pytest.mark.parametrize(("advection", "gamma"), [("centred", 0), ("upwind", 1), (0.3, 0.3)])
def test_a_blend_is_kerns_scheme(advection, gamma):
    mesh, old = fv.interval(0, 10, 10, periodic=True), np.random.default_rng(0).random(10)
    model = fv.Diffusion(mesh, 1, velocity=-1.5, initial=old, advection=advection)
    u = model.run(0.5, 0.5).u
    before, after = np.roll(u, 1), np.roll(u, -1)
    rate = (1 + gamma * 1.5 / 2) * (after - 2 * u + before) + 1.5 * (after - before) / 2
    assert u - old == pytest.approx(0.5 * rate)
    assert model.peclet == pytest.approx(1.5)


def test_centred_fluxes_warn_above_a_peclet_number_of_two():
    def model(velocity, **options):
        return fv.Diffusion(
            fv.interval(0, 10, 10), 1, 1, velocity, boundary=ENDS, advection="centred", **options
        )

    assert model(2).solve().u.min() >= -1e-14
    with pytest.warns(fv.FvkitWarning, match="Péclet number is 5 "):
        assert model(5).solve().u.min() < -0.1
    with pytest.warns(fv.FvkitWarning, match="Péclet"):
        model(lambda t: 5 * t).run(1, 0.1)
    with pytest.warns(fv.FvkitWarning), pytest.raises(fv.StepError, match="not stable"):
        model(5, theta=0).run(1)


@pytest.mark.parametrize("advection", ["exponential", "centred"])
@pytest.mark.parametrize("family", [lambda n: triangles(1 / n), shaken])
def test_second_order_in_2d(advection, family):
    def exact(x, y):
        return np.exp(3 * x) + np.exp(-2 * y) * np.exp(3 * x)

    meshes = [family(n) for n in (16, 32, 64)]
    options = {"velocity": (3, -2), "boundary": fv.Dirichlet(exact), "advection": advection}
    states = [fv.Diffusion(mesh, 1, **options).solve() for mesh in meshes]
    assert order(meshes, [l2(s.mesh, s.u - exact(*s.points.T)) for s in states]) >= 1.85
    assert states[0].budget.imbalance < 1e-12


@pytest.mark.parametrize("diffusivity", [0, 1e-6, 1, [[1, 0.9], [0.9, 1]], [[1, 1], [1, 1]]])
@pytest.mark.parametrize("mesh", [triangles(0.15), shaken(6, kind="mixed")])
@pytest.mark.parametrize("inlet", [fv.Dirichlet(1), fv.Neumann(2)])
def test_inflow_at_one_gives_one_everywhere(diffusivity, mesh, inlet):
    boundary = {"left": inlet, "right": fv.Outflow(), "*": fv.NoFlow()}
    model = fv.Diffusion(mesh, diffusivity, velocity=(2, 0), boundary=boundary)
    assert model.solve().u == pytest.approx(1, rel=1e-11)
    assert model.run(200, 10).u == pytest.approx(1, rel=1e-9)
    assert model.solve().budget["right"] == pytest.approx(-2)


def test_a_closed_flow_has_no_steady_level():
    with pytest.raises(fv.FvkitError, match="not determined"):
        fv.Diffusion(fv.interval(0, 1, 5, periodic=True), 1, velocity=1).solve()


def test_a_hybrid_cell_may_not_be_fed_its_own_value():
    """Its undershoot would come back in, and grow without bound."""

    def run(left, diffusivity=((1, 0.9), (0.9, 1))):
        mesh, boundary = fv.rectangle((0, 1), (0, 1), (6, 6)), {"left": left, "*": fv.Outflow()}
        options = {"velocity": (1, 0), "initial": 1, "boundary": boundary}
        return fv.Diffusion(mesh, diffusivity, **options).run(0.2, 0.1)

    for weak in (fv.Outflow(), fv.Robin(0.4, 1)):
        with pytest.raises(fv.InputError, match=r"enters a hybrid cell at \(0, .*Dirichlet\(0\)"):
            run(weak)
    for state in (run(fv.Dirichlet(1)), run(fv.Robin(0.6, 1)), run(fv.Outflow(), 1)):
        assert state.u == pytest.approx(1)
