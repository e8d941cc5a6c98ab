"""What must hold on any mesh and any bed."""

import os
import subprocess
import sys

import numpy as np
import pytest
from churning import SET_UPS, assert_volume_closes
from hypothesis import given
from hypothesis import strategies as st
from meshing import shaken, triangles

import fvkit as fv

G = 9.81
MESHES = {
    "line": lambda: fv.interval(0, 1, 70),
    "triangles": lambda: triangles(0.1),
    "mixed": lambda: shaken(10, kind="mixed"),
    "polygons": lambda: triangles(0.1).voronoi(),
}


@pytest.mark.parametrize("kind", MESHES)
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("datum", "noise"), [(0, 1e-12), (1000, 1e-10)])
def test_a_partly_dry_lake_stays_at_rest(kind, order, datum, noise):
    mesh, level = MESHES[kind](), datum + 0.1
    bed = datum + np.random.default_rng(0).uniform(-0.3, 0.3, mesh.n_cells)
    for condition in (fv.Wall(), fv.Level(level), fv.Radiation(), fv.Discharge(0)):
        lake = fv.ShallowWater(mesh, bed, surface=level, boundary=condition, order=order).run(3)
        assert np.abs(lake.depth - np.maximum(level - bed, 0)).max() < noise
        assert lake.max_speed.max() < noise


@pytest.mark.parametrize("kind", MESHES)
@pytest.mark.parametrize("condition", [fv.Wall(), fv.Level(0), fv.Radiation(level=0)])
def test_ripples_on_a_rough_lake_do_not_grow(kind, condition):
    mesh, random = MESHES[kind](), np.random.default_rng(1)
    bed, ripples = random.uniform(-0.3, 0.15, mesh.n_cells), random.uniform(-1, 1, mesh.n_cells)
    lake = fv.ShallowWater(mesh, bed, surface=1e-9 * ripples, boundary=condition).run(10)
    assert lake.max_speed.max() < 1e-6


@given(
    st.sampled_from(list(MESHES)), SET_UPS, st.sampled_from([0.0, 0.1, -0.1]), st.integers(0, 1000)
)
def test_volume_closes_through_wetting_and_drying(kind, set_up, rain, seed):
    assert_volume_closes(MESHES[kind](), seed, 0.5, rain=rain, **set_up)


def test_momentum_is_conserved_on_a_flat_bed():
    mesh = fv.rectangle((0, 1), (0, 1), (20, 20), periodic=True)
    depth = 1 + np.random.default_rng(0).uniform(0, 1, mesh.n_cells)
    state = fv.ShallowWater(mesh, depth=depth, velocity=(1, -2)).run(0.3)
    assert state.depth @ state.velocity == pytest.approx(depth.sum() * np.array([1, -2]), rel=1e-13)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", ["line", "triangles"])
def test_a_film_on_a_steep_slope_is_no_faster_than_free_fall(kind, order):
    mesh = MESHES[kind]()
    model = fv.ShallowWater(mesh, lambda x: -x, depth=1e-6, boundary=fv.Outflow(), order=order)
    state, free_fall = model.run(5), np.sqrt(2 * G)
    assert state.max_speed.max() < 1.5 * free_fall
    assert state.steps < 5 * 2 * free_fall / (mesh.volumes.min() ** (1 / mesh.dim) / 3)
    assert state.budget.storage == pytest.approx(-1e-6, rel=0.05)


def test_rain_runs_off_a_slope_as_a_kinematic_wave():
    mesh, rain = fv.interval(0, 100, 100), 2e-5
    state = fv.ShallowWater(
        mesh,
        lambda x: -0.1 * x,
        depth=0,
        rain=rain,
        friction=fv.Manning(0.03),
        boundary={"left": fv.Wall(), "right": fv.Outflow()},
    ).run(1500)
    normal = (rain * mesh.centroids[:, 0] * 0.03 / np.sqrt(0.1)) ** 0.6
    assert state.depth[10:-3] == pytest.approx(normal[10:-3], rel=0.03)
    assert state.budget["rain"] == pytest.approx(rain * 100 * 1500, rel=1e-13)


def flood(**options):
    return fv.ShallowWater(
        triangles(0.05),
        lambda x, y: 0.3 * x + 0.05 * np.sin(9 * y),
        surface=0.05,
        friction=fv.Manning(lambda x: 0.02 + 0.01 * x),
        **({"boundary": {"left": fv.Discharge(0.1), "*": fv.Wall()}} | options),
    )


def test_batches_of_steps_change_no_bit():
    assert np.array_equal(flood().run(1).depth, flood().run(1, probes={"a": (0.5, 0.5)}).depth)


@pytest.mark.parametrize("rain", [0.01, lambda t: 0.01 * t])
def test_a_resumed_run_changes_no_bit(tmp_path, rain):
    model, path = flood(rain=rain), tmp_path / "flood.npz"
    model.run(0.5, checkpoint=path)
    whole, resumed = model.run(1, every=0.5), model.run(1, start=path)
    for name, values in whole.fields.items():
        assert np.array_equal(values, resumed.fields[name]), name
    assert dict(whole.budget) == dict(resumed.budget)


def test_threads_change_no_bit():
    script = """
import fvkit as fv, fvkit._jit.compiler as kernels, numpy as np
even = fv.rectangle((0, 1), (0, 1), (100, 100))
graded = fv.Mesh(even.points * (0.1 + 0.9 * even.points), even.cell_vertices.reshape(-1, 4))
for mesh, until in [(even, 0.1), (graded, 0.03)]:
    model = fv.ShallowWater(
        mesh, lambda x, y: x * y, surface=lambda x: 0.5 - x, boundary=fv.Level(0.1),
        local_steps=mesh is graded,
    )
    kernels._THREADED_FROM = 0
    threaded = model.run(until)
    kernels._THREADED_FROM = np.inf
    serial = model.run(until)
    assert all(np.array_equal(serial.fields[name], threaded.fields[name]) for name in serial.fields)
    assert dict(serial.budget) == dict(threaded.budget)
"""
    environment = os.environ | {"NUMBA_NUM_THREADS": "3", "OMP_WAIT_POLICY": "passive"}
    assert subprocess.run([sys.executable, "-c", script], env=environment).returncode == 0
