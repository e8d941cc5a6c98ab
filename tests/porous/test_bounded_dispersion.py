"""Dispersion keeps the bounds on any mesh, and is of second order all the same."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from meshing import l2, order, shaken, triangles

import fvkit as fv
from fvkit.operators._diamond import Diamond
from fvkit.operators._flux_limiter import limit_amounts

MESHES = {
    "triangles": lambda: triangles(0.05),
    "iterated": lambda: triangles(0.03),
    "mixed": lambda: shaken(14, kind="mixed"),
    "polygons": lambda: triangles(0.07).voronoi(),
    "stretched": lambda: fv.rectangle((0, 1), (0, 1), (6, 60)),
}


def oblique(mesh, conductivity=1):
    return fv.Darcy(mesh, conductivity, boundary=fv.Dirichlet(lambda x, y: -0.8 * x - 0.6 * y))


@pytest.mark.parametrize("along", [0.02, 1])
@pytest.mark.parametrize("name", MESHES)
def test_a_sharp_plume_with_no_transverse_dispersivity_keeps_its_bounds(name, along):
    mesh = MESHES[name]()
    flow = oblique(mesh, np.exp(np.random.default_rng(1).normal(size=mesh.n_cells))).solve()
    inlet = {"left": fv.Dirichlet(lambda y: abs(y - 0.4) < 0.1), "*": fv.Outflow()}
    model = fv.Transport(flow, 1, (along, 0), lambda x, y: abs(x - 0.6) + y < 0.4, inlet)
    for state in model.evolve(0.1, every=0.05):
        assert -1e-13 < state.concentration.min() <= state.concentration.max() < 1 + 1e-13
    assert state.budget.imbalance < 1e-13


@pytest.mark.parametrize("held", [None, {"corner": fv.Fixed("corner", 0)}])
def test_the_order_is_two_on_distorted_cells(held):
    def plume(x, y, t=0.0):
        along, across = 0.8 * (x - 0.4) + 0.6 * (y - 0.4), 0.8 * (y - 0.4) - 0.6 * (x - 0.4)
        spread = 0.01 + 0.06 * t
        return 0.1 / spread**0.5 * np.exp(-((along - t) ** 2) / (2 * spread) - across**2 / 0.02)

    meshes, errors = [shaken(20), shaken(40)], []
    for mesh in meshes:
        mesh = mesh.with_cell_group("corner", lambda x, y: y - x > 0.9)
        terms = {"initial": lambda x, y: plume(x, y), "boundary": fv.Dirichlet(plume)}
        last = fv.Transport(oblique(mesh).solve(), 1, (0.03, 0), **terms, exchanges=held).run(0.15)
        exact = plume(*last.points.T, 0.15)
        errors.append(l2(mesh, last.concentration - exact) / l2(mesh, exact))
    assert order(meshes, errors) > 1.9
    assert errors[1] < 0.012


@pytest.mark.parametrize("name", MESHES)
def test_diamond_fluxes_are_exact_for_a_linear_field(name):
    mesh, tensor, slope = MESHES[name](), np.array([[4.0, 2], [2, 1]]), np.array([1.0, -3])
    outer = mesh.boundary_faces
    scheme = Diamond(mesh, np.ones(len(outer), bool))
    flux = scheme.flux(np.tile(tensor, (mesh.n_cells, 1, 1)), np.zeros(len(outer)))
    found = flux(np.concatenate([mesh.centroids, mesh.face_centers[outer]]) @ slope)
    assert found == pytest.approx(-mesh.face_areas * (mesh.face_normals @ tensor @ slope), abs=1e-9)


def test_a_wave_disperses_across_periodic_seams():
    mesh = fv.rectangle((0, 1), (0, 1), (24, 24), periodic=True)
    scheme = Diamond(mesh, np.zeros(0, bool))
    flux = scheme.flux(np.tile([[1.0, 0.8], [0.8, 1]], (mesh.n_cells, 1, 1)), np.zeros(0))
    wave = np.sin(2 * np.pi * mesh.centroids.sum(axis=1))
    rate = flux.net(scheme.divergence) @ wave / mesh.volumes
    assert rate / (3.6 * 4 * np.pi**2) == pytest.approx(wave, abs=0.02)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(-8, 3), st.sampled_from([1, 1e-320]))
def test_limited_amounts_shrink_and_fit(seed, exponent, unit):
    mesh, random = shaken(6, kind="mixed"), np.random.default_rng(seed)
    asked = unit * random.normal(size=mesh.n_faces)
    bounds = 10**exponent * random.random((2, mesh.n_cells)) * random.integers(2, size=mesh.n_cells)
    gains = limit_amounts(mesh, amounts := asked.copy(), *(bounds := unit * bounds))
    assert ((amounts * asked >= 0) & (abs(amounts) <= abs(asked))).all()
    assert ((-bounds[0] - 1e-14 <= gains) & (gains <= bounds[1] + 1e-14)).all()
    assert gains.sum() == pytest.approx(-amounts[mesh.boundary_faces].sum(), abs=1e-13)


def test_the_implicit_step_warns_when_it_leaves_the_bounds():
    terms = {"initial": lambda x, y: np.hypot(x - 0.4, y - 0.4) < 0.1, "boundary": fv.Dirichlet(0)}
    model = fv.Transport(oblique(triangles(0.05)).solve(), 1, (1, 0), **terms, implicit=True)
    with pytest.warns(fv.FvkitWarning, match="beyond the range"):
        assert model.run(0.01, dt=0.005).concentration.min() < -1e-3


@pytest.mark.parametrize("start", [0, 103])
def test_a_short_pulse_at_the_inlet_delivers_what_the_water_brings(start):
    """Nine times that disperses in, and then back out."""
    ends = {"left": fv.Neumann(0.02), "right": fv.Dirichlet(0)}
    flow = fv.Darcy(fv.interval(0, 1000, 640), 1, boundary=ends).solve()
    pulse = fv.TimeSeries([-1, start, start + 1, 4000], [0, 1, 0, 0], method="step")
    ends = {"left": fv.Dirichlet(pulse), "right": fv.Outflow()}
    state = fv.Transport(flow, 0.25, (10, 0), boundary=ends).run(4000)
    assert state.budget["left"] == pytest.approx(0.02, rel=0.02)


def test_mt3dms_problem_4():
    """A point source in a flow along the diagonal (Zheng and Wang, 1999). MODFLOW is 102% off."""
    mesh, source = fv.rectangle((0, 1000), (0, 1000), (100, 100)), np.array([205, 205])
    heads = fv.Dirichlet(lambda x, y: -0.14 * (x + y) / 2**0.5)
    well = fv.Well(source, 0.01, concentration=1000)
    flow = fv.Darcy(mesh, 1, wells=[well], boundary=heads).solve()
    state = fv.Transport(flow, 0.14, (2, 0.2), boundary=fv.Outflow()).run(1000)

    def point_source(points):
        ages = np.arange(0.5, 1000)
        along, across = ((points - source) @ [[1, -1], [1, 1]] / 2**0.5).T[:, :, None]
        puffs = np.exp(-((along - ages) ** 2 / 2 + across**2 / 0.2) / (4 * ages)) / ages
        return 10 / 0.14 / (4 * np.pi * 0.4**0.5) * puffs.sum(axis=1)

    shifts = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) * 5 / 3**0.5
    means = np.mean([point_source(mesh.centroids + shift) for shift in shifts], axis=0)
    assert np.abs(state.concentration - means).sum() < 0.46 * means.sum()
    assert state.concentration.min() > -1e-12
