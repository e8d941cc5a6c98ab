"""Local time steps, against exact solutions, invariants and the global step."""

import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from churning import SET_UPS, assert_volume_closes
from hypothesis import given
from hypothesis import strategies as st
from meshing import l1, order, triangles, with_sides

import fvkit as fv

G = 9.81


def line(n, length=1.0, at=0.5, ratio=30):
    """Cells that are `ratio` times as small around the fraction `at` of the length."""
    x = np.linspace(0, 1, 20_001)
    counts = np.cumsum(1 / np.clip(4 * np.abs(x - at), 1 / ratio, 1))
    return fv.interval(length * np.interp(np.linspace(counts[0], counts[-1], n + 1), counts, x))


@cache
def square(size=0.1, at=(0.5, 0.5)):
    corners = [(0, 0), (1, 0), (1, 1), (0, 1)]
    return with_sides(fv.polygon(corners, size, refine=[(at, size / 30)], growth=0.3))


MESHES = {
    "line": lambda: line(150),
    "abrupt": lambda: fv.interval(np.cumsum([0, *np.repeat([30, 1, 30], 20)]) / 1220),
    "triangles": square,
    "polygons": cache(lambda: square().voronoi()),
}


def both(model, *arguments, **options):
    """The last states with local and with global steps."""
    local, uniform = (
        replace(model, local_steps=choice).run(*arguments, **options) for choice in (True, False)
    )
    assert 4 * local.steps < uniform.steps
    assert local.budget.imbalance < 1e-12
    return local, uniform


@pytest.mark.parametrize("at", [0.5, 0.6], ids=["leaving", "entering"])
@pytest.mark.parametrize(("choice", "below"), [(1, 0.001), (2, 0.0)], ids=["stoker", "ritter"])
def test_a_dam_break_crosses_the_levels(swashes, choice, below, at):
    mesh, exact = line(600, 10, at), swashes(1, 3, 1, choice, 10_000)
    model = fv.ShallowWater(mesh, depth=lambda x: np.where(x < 5, 0.005, below), boundary=fv.Wall())
    depth = np.interp(mesh.centroids[:, 0], exact.x, exact.depth)
    local, uniform = (l1(mesh, state.depth - depth) for state in both(model, 6))
    assert local < min(1.1 * uniform, 2e-3 * l1(mesh, depth))


def test_thackers_shore_runs_over_the_levels():
    omega = np.sqrt(0.2 * G)

    def bed(x, y):
        return 0.1 * ((x - 2) ** 2 + (y - 2) ** 2 - 1)

    def surface(x, y, t):
        return 0.1 * ((x - 2) * np.cos(omega * t) + (y - 2) * np.sin(omega * t) - 0.25)

    mesh = fv.polygon([(0, 0), (4, 0), (4, 4), (0, 4)], 0.12, refine=[((2, 3), 0.008)])
    model = fv.ShallowWater(mesh, bed, surface=surface, velocity=(0, omega / 2), boundary=fv.Wall())
    states = both(model, np.pi / omega)
    depth = np.maximum(surface(*mesh.centroids.T, states[0].t) - states[0].bed, 0)
    local, uniform = (l1(mesh, state.depth - depth) for state in states)
    assert local < min(1.1 * uniform, 0.03 * l1(mesh, depth))


@pytest.mark.parametrize("at", [0.0, 0.4], ids=["fine inlet", "coarse inlet"])
def test_a_tide_crosses_the_levels_to_second_order(at):
    def tide(t):
        return 0.1 * np.sin(t) ** 3

    meshes, errors = [line(n, 15, at, ratio=10) for n in (100, 200)], []
    sent = np.linspace(5, 0, 20_001)
    for mesh in meshes:
        boundary = {"left": fv.Velocity(tide), "right": fv.Radiation()}
        states = both(fv.ShallowWater(mesh, -1, surface=0, boundary=boundary), 5)
        x = (G**0.5 + 1.5 * tide(sent)) * (5 - sent)
        exact = np.interp(mesh.centroids[:, 0], x, tide(sent))
        local, uniform = (l1(mesh, state.velocity[:, 0] - exact) for state in states)
        assert local < 1.1 * uniform
        errors.append(local)
    assert order(meshes, errors) >= 1.8


def test_a_standing_wave_is_second_order_and_as_good_as_on_an_even_mesh():
    def wave(x, y, t):
        return 1e-5 * np.cos(np.pi * x) * np.cos(np.pi * y) * np.cos(np.pi * np.sqrt(2 * G) * t)

    def error(mesh):
        model = fv.ShallowWater(mesh, -1, surface=wave, boundary=fv.Wall(), local_steps=True)
        return l1(mesh, model.run(0.4).surface - wave(*mesh.centroids.T, 0.4))

    coarse = square(0.1, (0.3, 0.4))
    meshes = [coarse.refined(), coarse.refined().refined()]
    errors = [error(mesh) for mesh in meshes]
    assert order(meshes, errors) >= 1.8
    assert errors[0] < 1.3 * error(triangles(0.1).refined())


def test_rain_runs_off_over_the_levels_as_a_kinematic_wave():
    mesh, rain = line(100, 100, ratio=10), 2e-5
    state = fv.ShallowWater(
        mesh,
        lambda x: -0.1 * x,
        depth=0,
        rain=rain,
        friction=fv.Manning(0.03),
        boundary={"left": fv.Wall(), "right": fv.Outflow()},
        local_steps=True,
    ).run(1000)
    normal = (rain * mesh.centroids[:, 0] * 0.03 / np.sqrt(0.1)) ** 0.6
    assert state.depth[10:-3] == pytest.approx(normal[10:-3], rel=0.03)
    assert state.budget["rain"] == pytest.approx(rain * 100 * 1000, rel=1e-13)


def test_a_film_that_starts_from_rest_is_no_faster_than_free_fall():
    model = fv.ShallowWater(line(100), lambda x: -x, depth=1e-9, boundary=fv.Outflow())
    local = both(model, 1)[0]
    assert local.max_speed.max() < 1.5 * np.sqrt(2 * G)
    assert local.budget.storage == pytest.approx(-1e-9, rel=0.2)


def test_friction_slows_every_level_alike():
    boundary = {"left": fv.Velocity(lambda t: 1 / (1 + 0.1 * t)), "right": fv.Outflow()}
    model = fv.ShallowWater(
        line(100, 10), depth=0.01, velocity=1, friction=fv.Drag(1e-3), boundary=boundary
    )
    assert both(model, 5)[0].velocity == pytest.approx(1 / 1.5, rel=2e-3)


def test_data_that_varies_in_time_is_booked_in_full():
    model = fv.ShallowWater(
        square(at=(0.0, 0.5)),
        depth=0.05,
        rain=lambda t: 0.01 * t,
        inflows=fv.Well((0.8, 0.3), lambda t: 0.002 * t, name="spring"),
        boundary={"left": fv.Discharge(lambda t: 0.02 * t), "*": fv.Wall()},
    )
    budget = both(model, 1)[0].budget
    assert (budget["left"], budget["spring"]) == pytest.approx((0.01, 0.001), rel=1e-12)
    assert budget["rain"] == pytest.approx(0.005, rel=1e-4)


@pytest.mark.parametrize("kind", MESHES)
@pytest.mark.parametrize("condition", [fv.Wall(), fv.Level(0), fv.Radiation(level=0)])
def test_a_partly_dry_lake_stays_at_rest_and_its_ripples_do_not_grow(kind, condition):
    mesh, random = MESHES[kind](), np.random.default_rng(1)
    bed, ripples = random.uniform(-0.3, 0.1, mesh.n_cells), random.uniform(-1, 1, mesh.n_cells)
    model = fv.ShallowWater(mesh, bed, surface=0, boundary=condition, local_steps=True)
    lake = model.run(0.3)
    assert np.abs(lake.depth - np.maximum(-bed, 0)).max() < 1e-12
    assert lake.max_speed.max() < 1e-12
    assert replace(model, surface=1e-9 * ripples).run(1.5).max_speed.max() < 1e-6


@given(
    st.sampled_from(list(MESHES)), SET_UPS, st.sampled_from([0.0, 0.1, -1.0]), st.integers(0, 1000)
)
def test_volume_closes_through_wetting_and_drying(kind, set_up, rain, seed):
    assert_volume_closes(MESHES[kind](), seed, 0.03, rain=rain, local_steps=True, **set_up)


def test_momentum_is_conserved_on_a_flat_bed():
    mesh = fv.interval(line(100).points[:, 0], periodic=True)
    depth = 1 + np.random.default_rng(0).uniform(0, 1, mesh.n_cells)
    state = both(fv.ShallowWater(mesh, depth=depth, velocity=1), 0.2)[0]
    momentum = (mesh.volumes * state.depth) @ state.velocity[:, 0]
    assert momentum == pytest.approx(mesh.volumes @ depth, rel=1e-13)


def flood(mesh=None, **options):
    """A front that runs over dry land, and wakes its blocks one by one."""
    return fv.ShallowWater(
        mesh or square(0.04, (0.4, 0.5)),
        lambda x: 0.1 * x + 0.01 * np.sin(9 * x),
        depth=lambda x: 0.1 * (x < 0.2),
        friction=fv.Manning(lambda x: 0.01 + 0.01 * x),
        **({"boundary": {"left": fv.Discharge(0.1), "*": fv.Wall()}} | options),
    )


def assert_identical(state, other):
    assert state.steps == other.steps
    for name, values in state.fields.items():
        assert np.array_equal(values, other.fields[name]), name


@pytest.mark.parametrize("make", [lambda: square(0.04, (0.4, 0.5)), lambda: line(1500)])
def test_the_order_of_the_cells_changes_no_bit(make):
    mesh, shuffled = make(), copy.copy(make())
    vars(shuffled)["_order"] = np.random.default_rng(0).permutation(mesh._order)
    models = (flood(one, boundary=fv.Wall(), local_steps=True) for one in (mesh, shuffled))
    assert_identical(*(model.run(0.25) for model in models))


def test_probes_record_each_step_and_change_no_bit():
    model = flood(local_steps=True)
    state = model.run(0.2, probes={"a": (0.3, 0.5)})
    assert_identical(state, model.run(0.2))
    assert len(state.probes["a"]["t"]) == state.steps + 1
    assert state.probes["a"]["depth"][-1] == pytest.approx(state.sample("depth", (0.3, 0.5)))


@pytest.mark.parametrize("rain", [0, lambda t: 0.01 * t])
def test_a_resumed_run_changes_no_bit(tmp_path, rain):
    model, path = flood(rain=rain, local_steps=True), tmp_path / "flood.npz"
    model.run(0.1, checkpoint=path)
    whole, resumed = model.run(0.2, every=0.1), model.run(0.2, start=path)
    assert_identical(whole, resumed)
    assert dict(whole.budget) == dict(resumed.budget)


def test_they_are_taken_where_they_pay_and_no_dt_is_given():
    def steps(mesh, dt=None, **options):
        return fv.ShallowWater(mesh, depth=1, boundary=fv.Wall(), **options).run(0.004, dt).steps

    graded, even = square(0.03), triangles(0.03)
    assert steps(graded) == steps(graded, local_steps=True) < steps(graded, local_steps=False) / 8
    assert steps(even) == steps(even, local_steps=False)
    assert steps(graded, 2e-5, local_steps=True) == 200
    with pytest.raises(fv.InputError, match="local_steps must be"):
        steps(even, local_steps="yes")
