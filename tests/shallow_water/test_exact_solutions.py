"""Convergence to exact solutions, most of them from SWASHES."""

from itertools import pairwise

import numpy as np
import pytest
from meshing import l1, moved, order, triangles

import fvkit as fv

G = 9.81
SCHEMES = ["hllc", "hll", "rusanov", "godunov"]


def miss(state, exact):
    return l1(state.mesh, state.depth - exact) / l1(state.mesh, exact)


def assert_converges(errors, finest, gain=1.5):
    assert errors[-1] < finest
    assert all(coarse > gain * fine for coarse, fine in pairwise(errors))


def dam_break(n, below, **options):
    return fv.ShallowWater(
        fv.interval(0, 10, n),
        depth=lambda x: np.where(x < 5, 0.005, below),
        boundary=fv.Wall(),
        **options,
    ).run(6)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("accuracy", "finest"), [(1, 0.01), (2, 0.002)])
@pytest.mark.parametrize(("choice", "below"), [(1, 0.001), (2, 0.0)], ids=["stoker", "ritter"])
def test_dam_breaks(swashes, scheme, accuracy, finest, choice, below):
    errors = [
        miss(dam_break(n, below, scheme=scheme, order=accuracy), swashes(1, 3, 1, choice, n).depth)
        for n in (50, 200, 800)
    ]
    assert_converges(errors, finest, gain=2)


def test_a_vanishing_depth_is_dry_land():
    assert dam_break(200, 1e-33).depth == pytest.approx(dam_break(200, 0.0).depth, abs=1e-15)


@pytest.mark.parametrize(
    ("choice", "q", "level", "finest"),
    [(1, 4.42, 2.0, 1e-4), (2, 1.53, 0.66, 5e-4), (3, 0.18, 0.33, 2e-3)],
    ids=["subcritical", "transcritical", "jump"],
)
def test_flows_over_a_bump(swashes, choice, q, level, finest):
    errors = []
    for n in (50, 400):
        state = fv.ShallowWater(
            fv.interval(0, 25, n),
            lambda x: np.maximum(0.2 - 0.05 * (x - 10) ** 2, 0),
            surface=level,
            boundary={"left": fv.Discharge(q), "right": fv.Level(level)},
        ).run(400)
        errors.append(miss(state, swashes(1, 1, 1, choice, n).depth))
        assert state.budget["left"] == pytest.approx(400 * q, rel=1e-12)
    assert_converges(errors, finest, gain=4)


@pytest.mark.parametrize(
    ("domain", "choice", "friction", "q", "rain", "jet", "held"),
    [
        (1, 1, fv.Drag(0.093 / 8), 2, 0, False, True),
        (1, 1, fv.Chezy(np.sqrt(8 * G / 0.093)), 2, 0, False, True),
        (1, 2, fv.Manning(0.033), 2, 0, False, True),
        (1, 4, fv.Manning(0.04), 2.5, 0, True, False),
        (1, 6, fv.Manning(0.0218), 2, 0, False, False),
        (1, 8, fv.Manning(0.0218), 2, 0, True, True),
        (4, 2, fv.Manning(0.033), 1, 0.001, False, True),
    ],
)
def test_macdonald_channels_fill_from_dry(swashes, domain, choice, friction, q, rain, jet, held):
    fine = swashes(1, 2, domain, choice, 20_000)  # it integrates the bed only to first order
    ends = fine.bed[[0, -1]] + fine.depth[[0, -1]]
    errors = []
    for n in (50, 200):
        state = fv.ShallowWater(
            fv.interval(0, 1000, n),
            lambda x: np.interp(x, fine.x, fine.bed),
            depth=0,
            friction=friction,
            rain=rain,
            boundary={
                "left": fv.Discharge(q, level=ends[0] if jet else None),
                "right": fv.Level(ends[1] if held else -10),
            },
        ).run(4000)
        errors.append(miss(state, fine.depth.reshape(n, -1).mean(axis=1)))
        assert state.budget.imbalance < 1e-12
    assert_converges(errors, 4e-4, gain=2.5)


def test_thacker_in_a_parabola(swashes):
    errors = []
    for n in (100, 200, 400):
        exact = swashes(1, 4, 1, 1, n).depth  # after five periods, so the initial depth too
        model = fv.ShallowWater(
            fv.interval(0, 4, n), lambda x: ((x - 2) ** 2 - 1) / 2, depth=exact, boundary=fv.Wall()
        )
        errors.append(miss(model.run(10.0303), exact))
    assert_converges(errors, 0.01)


@pytest.mark.parametrize(("choice", "until"), [(1, 6.72855), (2, 13.4571)])
def test_thacker_in_a_paraboloid(swashes, choice, until):
    errors = []
    for n in (40, 80):
        exact = swashes(2, 1, 1, choice, n, n)
        depth = exact.depth[np.lexsort([exact.x, exact.y])]
        state = fv.ShallowWater(
            fv.rectangle((0, 4), (0, 4), (n, n)),
            lambda x, y: 0.1 * ((x - 2) ** 2 + (y - 2) ** 2 - 1),
            depth=depth,
            velocity=(0, np.sqrt(0.2 * G) / 2 * (choice == 2)),
            boundary=fv.Wall(),
        ).run(until)
        errors.append(miss(state, depth))
        assert state.budget.imbalance < 1e-12
    assert_converges(errors, 0.083)


def vortex(mesh, f):
    """A steady eddy, whose surface balances the centrifugal and Coriolis forces."""

    def bell(x, y):
        return np.exp(-(x**2 + y**2) / 2)

    def surface(x, y):
        return 1 - (bell(x, y) ** 2 / 2 + f * bell(x, y)) / G

    model = fv.ShallowWater(
        mesh,
        lambda x, y: 0.3 * bell(x, y),
        surface=surface,
        velocity=lambda x, y: (-y * bell(x, y), x * bell(x, y)),
        coriolis=f,
        boundary=fv.Wall(),
    )
    first, last = model.evolve(1.0)
    return l1(mesh, last.depth - first.depth)


@pytest.mark.parametrize("f", [0, 2])
@pytest.mark.parametrize("kind", ["triangles", "squares"])
def test_a_smooth_eddy_over_a_hill_is_second_order(kind, f):
    meshes = [
        moved(triangles(1 / n), 10, (-5, -5))
        if kind == "triangles"
        else fv.rectangle((-5, 5), (-5, 5), (2 * n, 2 * n))
        for n in (20, 40)
    ]
    assert order(meshes, [vortex(mesh, f) for mesh in meshes]) >= 1.8


def test_a_tide_follows_the_simple_wave_to_second_order():
    def tide(t):
        return 0.1 * np.sin(t) ** 3

    meshes, errors = [fv.interval(0, 15, n) for n in (100, 200)], []
    sent = np.linspace(7, 0, 20_001)
    for mesh in meshes:
        boundary = {"left": fv.Velocity(tide), "right": fv.Radiation()}
        state = fv.ShallowWater(mesh, -1, surface=0, boundary=boundary).run(7)
        exact = np.interp(
            mesh.centroids[:, 0], (G**0.5 + 1.5 * tide(sent)) * (7 - sent), tide(sent)
        )
        errors.append(l1(mesh, state.velocity[:, 0] - exact))
    assert order(meshes, errors) >= 1.8


def test_an_inertial_oscillation_keeps_its_speed_and_turns_right():
    mesh = fv.rectangle((0, 4e5), (0, 4e5), (4, 4), periodic=True)
    model = fv.ShallowWater(mesh, depth=10, velocity=(1, 0), coriolis=1e-4)
    assert model.run(np.pi / 2e-4, dt=100).velocity[0] == pytest.approx([0, -1], abs=2e-5)
    assert np.hypot(*model.run(1e8).velocity.T) == pytest.approx(1, abs=1e-11)


def test_a_geostrophic_current_holds():
    f, k = 1e-4, 2 * np.pi / 1e6
    first, last = fv.ShallowWater(
        fv.rectangle((0, 1e6), (0, 1e5), (100, 1), periodic=True),
        -100,
        surface=lambda x: 0.5 * np.sin(k * x),
        velocity=lambda x: (0, G / f * 0.5 * k * np.cos(k * x)),
        coriolis=f,
    ).evolve(10 * 2 * np.pi / f)
    assert np.abs(last.surface - first.surface).max() < 0.005


@pytest.mark.parametrize("depth", [1.0, 1e-3, 1e-9])
def test_friction_slows_any_depth_without_turning_it_back(depth):
    mesh, rate = fv.interval(0, 1, 4, periodic=True), G * 0.03**2 / depth ** (4 / 3)
    model = fv.ShallowWater(mesh, depth=depth, velocity=1, friction=fv.Manning(0.03))
    speeds = np.array([state.velocity[0, 0] for state in model.evolve(20, 0.05, every=1)])
    assert (np.diff(speeds) < 0).all()
    assert speeds[-1] == pytest.approx(1 / (1 + 20 * rate), rel=1e-6 if depth == 1 else 0.05)
