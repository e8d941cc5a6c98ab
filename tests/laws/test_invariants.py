"""Properties over random fluxes, data and meshes."""

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from meshing import shaken, triangles

import fvkit as fv

MONOTONE = ["godunov", "engquist-osher", "rusanov", "lax-friedrichs"]
LIMITERS = ["barth-jespersen", "minmod", "superbee", "van-leer"]
seeds = st.integers(0, 2**32 - 1)
few = settings(max_examples=8)


def random_flux(random):
    a, b, c, d, kink = random.uniform(-1, 1, 5)
    return lambda u: a * u + b * u * u + 0.3 * c * np.sin(6 * u) + d * abs(u - kink)


def random_problem(seed):
    """A mesh, the arguments of a law on it, and a source of random data."""
    random = np.random.default_rng(seed)
    if seed % 3 == 0:
        mesh = fv.interval(np.cumsum(random.uniform(0.5, 1, 30)) / 20, periodic=True)
        return mesh, {"flux": random_flux(random)}, random
    mesh = shaken(5, seed=seed, kind=random.choice(["quads", "mixed", "triangles"]))
    options = {"flux": random_flux(random), "velocity": random.normal(size=2)}
    if seed % 3 == 1:
        options = {"flux": (random_flux(random), random_flux(random))}
    return mesh, options | {"boundary": fv.Dirichlet(random.uniform(-1, 1))}, random


def bounds(values, options):
    outside = [options["boundary"].value] if "boundary" in options else []
    return min([values.min(), *outside]), max([values.max(), *outside])


@few
@pytest.mark.parametrize("scheme", MONOTONE)
@given(seeds)
def test_a_monotone_scheme_conserves_keeps_bounds_and_contracts(scheme, seed):
    mesh, options, random = random_problem(seed)
    data = random.uniform(-1, 1, (2, mesh.n_cells))
    one, other = (fv.ConservationLaw(mesh, initial=u, scheme=scheme, **options) for u in data)
    state = one.run(0.2)
    low, high = bounds(data[0], options)
    assert low - 1e-13 <= state.u.min() <= state.u.max() <= high + 1e-13
    assert mesh.volumes @ (state.u - data[0]) == pytest.approx(
        sum(state.budget.values()), abs=1e-13
    )

    dt = 2e-3  # Rusanov's viscosity varies with u, so it is monotone only well below the limit
    runs = zip(*(model.evolve(10 * dt, dt, every=dt) for model in (one, other)), strict=True)
    distances = [mesh.volumes @ np.abs(a.u - b.u) for a, b in runs]
    assert np.diff(distances).max() <= 1e-13


@few
@pytest.mark.parametrize("scheme", MONOTONE)
@given(seeds)
def test_a_monotone_scheme_meets_the_discrete_entropy_inequality(scheme, seed):
    """Crandall and Majda: |H(u) - k| <= H(max(u, k)) - H(min(u, k)), the entropy's own update."""
    mesh, options, random = random_problem(seed)
    u, k = random.uniform(-1, 1, mesh.n_cells), random.uniform(-1, 1)
    if "boundary" in options:
        options["boundary"] = fv.Dirichlet(k)
    data = np.array([u, np.maximum(u, k), np.minimum(u, k)])
    data[:, :2] = -1, 1  # one range for all three runs, so that they tabulate the same speeds
    away = np.setdiff1d(
        range(mesh.n_cells), mesh.face_cells[np.isin(mesh.face_cells, [0, 1]).any(axis=1)]
    )
    stepped, above, below = (
        fv.ConservationLaw(mesh, initial=values, scheme=scheme, **options).run(2e-3, 2e-3).u[away]
        for values in data
    )
    assert (np.abs(stepped - k) <= above - below + 1e-12).all()


@few
@pytest.mark.parametrize("stepping", ["hancock", "heun"])
@pytest.mark.parametrize("scheme", ["godunov", "rusanov", "roe"])
@given(seeds)
def test_second_order_keeps_the_bounds_up_to_the_limit(stepping, scheme, seed):
    mesh, options, random = random_problem(seed)
    x = mesh.centroids @ random.normal(size=mesh.dim)
    data = np.clip(np.sin(9 * x) * 1.5 + random.normal(0, 0.1, mesh.n_cells), -1, 1)
    model = fv.ConservationLaw(
        mesh, initial=data, scheme=scheme, order=2, stepping=stepping, cfl=1, **options
    )
    low, high = bounds(data, options)
    for state in model.evolve(0.2, every=0.05):
        assert low - 1e-13 <= state.u.min() <= state.u.max() <= high + 1e-13
        assert state.budget.imbalance < 1e-13


@few
@pytest.mark.parametrize("stepping", ["hancock", "heun"])
@pytest.mark.parametrize("limiter", LIMITERS)
@given(seeds)
def test_limited_schemes_diminish_the_total_variation(stepping, limiter, seed):
    random = np.random.default_rng(seed)
    mesh = fv.interval(0, 1, 40, periodic=True)
    data = np.clip(np.cumsum(random.normal(0, 0.3, 40)), -1, 1)
    flux = random_flux(random) if seed % 4 else fv.laws.linear(-1)
    model = fv.ConservationLaw(
        mesh, flux, initial=data, order=2, limiter=limiter, stepping=stepping
    )
    probes = {str(cell): x for cell, x in enumerate(mesh.centroids)}
    history = np.array([series["u"] for series in model.run(0.3, probes=probes).probes.values()])
    variation = np.abs(history - np.roll(history, 1, axis=0)).sum(axis=0)
    assert np.diff(variation).max() <= 1e-12


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="there is one thread")
@pytest.mark.parametrize("order", [1, 2])
def test_the_result_does_not_depend_on_threads_or_batches(order):
    mesh = triangles(1 / 64)
    model = fv.ConservationLaw(
        mesh,
        fv.laws.burgers(),
        (1, 0.5),
        lambda x, y: np.sin(9 * x * y),
        fv.Dirichlet(0.2),
        order=order,
    )
    threaded, stepwise = model.run(0.1), model.run(0.1, probes={"p": (0.5, 0.5)})
    numba.set_num_threads(1)
    try:
        serial = model.run(0.1)
    finally:
        numba.set_num_threads(numba.config.NUMBA_NUM_THREADS)
    for other in (serial, stepwise):
        assert np.array_equal(other.u, threaded.u)
        assert dict(other.budget) == dict(threaded.budget)
