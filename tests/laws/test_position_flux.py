"""Fluxes that depend on position, f(u, x)."""

from dataclasses import replace

import numpy as np
import pytest
from meshing import l1, order, shaken

import fvkit as fv


def sine(x):
    return np.sin(2 * np.pi * x)


def narrowing(u, x):
    return u * (1 - u) * (1.0 if x < 0.5 else 0.5)


def test_traffic_queues_before_a_narrowing(tmp_path):
    road, ends = fv.interval(0, 1, 400), {"left": fv.Dirichlet(0.4), "right": fv.Outflow()}
    model, path = (
        fv.ConservationLaw(road, narrowing, initial=0.4, boundary=ends),
        tmp_path / "a.checkpoint",
    )
    state, x = model.run(1, every=0.5), road.centroids[:, 0]
    queue = (1 + 0.5**0.5) / 2  # which passes the narrow road's capacity of 1/8
    tail = 0.5 + (1 - 0.4 - queue)
    exact = np.select([x < tail, x < 0.5], [0.4, queue], np.maximum(0.5 - (x - 0.5), 0.4))
    assert l1(road, state.u - exact) < 1.5e-3
    assert state.u[199] == pytest.approx(queue, abs=1e-9)
    assert state.budget.imbalance < 1e-14
    model.run(0.5, checkpoint=path)
    assert np.array_equal(model.run(1, start=path).u, state.u)


@pytest.mark.slow
def test_a_product_agrees_with_a_velocity_and_another_flux_does_not_resume(tmp_path):
    ring, path = fv.interval(0, 1, 100, periodic=True), tmp_path / "a.checkpoint"
    start, run = (
        {"initial": lambda x: sine(2 * x), "source": lambda u: -u},
        {"until": 0.3, "dt": 0.002},
    )
    whole = fv.ConservationLaw(ring, lambda u, x: (2 + sine(x)) * (u**3 - u), **start)
    product = fv.ConservationLaw(ring, lambda u: u**3 - u, lambda x: 2 + sine(x), **start)
    run["dt"] = 0.001
    assert whole.run(**run, checkpoint=path).u == pytest.approx(product.run(**run).u, abs=1e-5)
    with pytest.raises(fv.InputError, match="its flux differs"):
        replace(whole, flux=narrowing).run(1, start=path)
    with pytest.warns(fv.FvkitWarning, match="wrong shock"):
        replace(whole, order=2)


@pytest.mark.slow
def test_a_steady_flow_that_is_no_product_is_of_second_order():
    def flux(u, x):
        return u * u / 2 + np.sin(2 * np.pi * x)

    def steady(x):
        return np.sqrt(9 - 2 * sine(x))

    meshes = [fv.interval(0, 1, n, periodic=True) for n in (50, 100, 200)]
    states = [fv.ConservationLaw(mesh, flux, initial=steady, order=2).run(0.3) for mesh in meshes]
    assert order(meshes, [l1(s.mesh, s.u - steady(s.points[:, 0])) for s in states]) > 1.8


# Each level turns at its own rate, and drifts along x, so this is no product.
PAIR = (lambda u, y: u * (0.5 - y) + u * u / 4, lambda u, x: u * (x - 0.5))


def hill(x, y):
    return 0.5 + np.exp(-40 * ((x - 0.5) ** 2 + (y - 0.6) ** 2))


def carried_hill(x, y, t):
    """Each level turns about its own centre, (1/2, 1/2 + u/2). This holds until it breaks."""
    u = hill(x, y)
    for _ in range(200):
        foot = (x - 0.5 + 1j * (y - 0.5 - u / 2)) * np.exp(-1j * t)
        u = (u + hill(foot.real + 0.5, foot.imag + 0.5 + u / 2)) / 2
    return u


def test_transport_collapse_converges():
    errors, outside = [], fv.Dirichlet(0.5)
    for n in (20, 60):
        model = fv.TransportCollapse(PAIR, hill, ((0, 1), (0, 1)), 2 / n, boundary=outside, cells=n)
        state = model.run(0.2, dt=2 / n)
        errors.append(l1(state.mesh, state.u - carried_hill(*state.points.T, 0.2)))
        assert state.budget["left"] == pytest.approx(0.2 / 16, abs=1e-3)
    assert errors[1] < min(errors[0] / 2.5, 2e-3)


@pytest.mark.slow
def test_a_pair_converges_on_triangles():
    meshes = [shaken(n, kind="triangles") for n in (20, 40)]
    options = {"initial": hill, "boundary": fv.Dirichlet(carried_hill), "order": 2}
    states = [fv.ConservationLaw(mesh, PAIR, **options).run(0.1) for mesh in meshes]
    assert order(meshes, [l1(s.mesh, s.u - carried_hill(*s.points.T, 0.1)) for s in states]) > 1.5


def test_what_such_a_flux_cannot_take_is_refused():
    ring, square = fv.interval(0, 1, 9, periodic=True), ((0, 1), (0, 1))
    with pytest.raises(fv.InputError, match="takes only scheme='godunov'"):
        fv.ConservationLaw(ring, narrowing, scheme="roe")
    with pytest.raises(fv.InputError, match="only a constant velocity"):
        fv.ConservationLaw(ring, narrowing, velocity=sine)
    with pytest.raises(fv.InputError, match="function of y"):
        fv.ConservationLaw(ring, PAIR[0])
    with pytest.raises(fv.InputError, match="in 1D it cannot depend on x"):
        fv.TransportCollapse(narrowing, sine, (0, 1))
    with pytest.raises(fv.InputError, match="flux at u = .* must have no divergence"):
        fv.TransportCollapse((PAIR[1], PAIR[1]), hill, square, boundary=fv.Outflow(), cells=9).run(
            1
        )
