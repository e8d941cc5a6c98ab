import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from meshing import moved, shaken, triangles
from numpy.testing import assert_allclose, assert_array_equal

import fvkit as fv

UTM = (5e5, 5e6)
FRAMES = [(1, (0, 0), 0), (1, (0, 0), 0.7), (100, UTM, 0.7), (1e-6, (0, 0), 2)]
SAVED = {
    "6 digits": lambda p: np.char.mod("%g", p).astype(float),
    "4 decimals": lambda p: p.round(4),
    "single precision": lambda p: (p + 500).astype(np.float32),
    "centimetres in UTM": lambda p: (p * 100 + UTM).round(2),
    "micrometres": lambda p: np.char.mod("%.4e", p * 1e-6).astype(float),
}


def block(x, y, shape=(1, 1)):
    return fv.rectangle(x, y, shape)


def together(*meshes, frame=FRAMES[0]):
    """The points and cells of several meshes, sharing nothing."""
    points, cells = [], []
    for mesh in meshes:
        cells += np.split(mesh.cell_vertices + sum(map(len, points)), mesh.cell_offsets[1:-1])
        points.append(moved(mesh, *frame).points)
    return np.concatenate(points), cells


def perimeter(mesh):
    return mesh.face_areas[mesh.boundary_faces].sum()


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("noise", [0, 1e-7])
def test_loose_cells_are_welded(frame, noise):
    mesh = moved(shaken(5, kind="mixed"), *frame)
    points = mesh.points[mesh.cell_vertices]
    points += np.random.default_rng(0).normal(0, noise * frame[0], points.shape)
    welded = fv.Mesh(points, np.split(np.arange(len(points)), mesh.cell_offsets[1:-1]))
    assert_array_equal(welded.points, points)
    assert_array_equal(welded.face_cells, mesh.face_cells)


@pytest.mark.parametrize("frame", FRAMES)
@given(st.integers(1, 12), st.integers(1, 12), st.sampled_from([0, 0.25, 0.31]))
def test_non_matching_blocks_are_joined(frame, left, right, shift):
    blocks = block((0, 1), (0, 1), (2, left)), block((1, 2), (shift, 1 + shift), (2, right))
    mesh = fv.Mesh(*together(*blocks, frame=frame))
    assert_allclose(perimeter(mesh), (6 + 2 * shift) * frame[0], rtol=1e-9)
    assert_allclose(mesh.volumes.sum(), 2 * frame[0] ** 2, rtol=1e-9)
    assert mesh.face_areas.min() > 1e-4 * frame[0]


@pytest.mark.parametrize("saved", SAVED.values(), ids=SAVED)
@given(st.integers(2, 9), st.integers(2, 9), st.floats(0.1, 1.4))
def test_few_digits_hide_no_wall(saved, left, right, angle):
    blocks = block((0, 1), (0, 1), (3, left)), block((1, 2), (0, 1), (3, right))
    points, cells = together(*blocks, frame=(1, (0, 0), angle))
    assert len(fv.Mesh(saved(points), cells).boundary_faces) == 12 + left + right


def test_groups_follow_welding_and_cutting():
    points, cells = together(block((0, 1), (0, 1)), block((1, 2), (0, 1), (1, 3)))
    points = np.vstack([points, [(0, 0), (0, 1)]])
    groups = {"coarse": [(3, 1)], "fine": [(4, 6)], "floor": [(4, 5)], "own nodes": [(12, 13)]}
    mesh = fv.Mesh(points, cells, face_groups=groups)
    assert np.diff(mesh.cell_offsets).tolist() == [6, 4, 4, 4]
    lengths = [mesh.face_areas[faces].sum() for faces in mesh.face_groups.values()]
    assert_allclose(lengths, [1, 1 / 3, 1, 1])
    faces, matched = mesh._tessellation.faces_along(np.array([(0, 3), (1, 3), (-1, 0), (0, 99)]))
    assert_array_equal(faces, mesh.face_groups["coarse"])
    assert matched.tolist() == [False, True, False, False]
    assert mesh._tessellation.faces_along(np.empty((0, 2), int))[0].size == 0


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("n", [2, 3])
def test_slits_can_be_kept(frame, n):
    blocks = block((0, 1), (0, 1), (2, 2)), block((1, 2), (0, 1), (2, n))
    mesh = fv.Mesh(*together(*blocks, frame=frame), weld=False)
    assert_allclose([perimeter(mesh), perimeter(mesh.refined())], 8 * frame[0], rtol=1e-9)
    with pytest.raises(fv.MeshError, match="no slits"):
        mesh.voronoi()


def test_a_narrow_gap_is_kept_with_a_warning():
    points, cells = together(block((0, 1), (0, 1)), block((1.001, 2), (0, 1)))
    with pytest.warns(fv.FvkitWarning, match=r"0.001 apart near \(1.*weld=False"):
        assert len(fv.Mesh(points, cells).boundary_faces) == 8
    with pytest.warns(fv.FvkitWarning, match="0.001 apart"):
        fv.Mesh([0, 1, 1.001, 2], [[0, 1], [2, 3]])


def test_a_hanging_node_off_a_curved_side_is_not_passed_in_silence():
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (2, 0), (2, 0.5), (2, 1), (1.04, 0.5)]
    with pytest.warns(fv.FvkitWarning, match=r"0.04 apart near \(1"):
        fv.Mesh(points, [[0, 1, 2, 3], [1, 4, 5, 7], [7, 5, 6, 2]])


def test_thin_cells_and_islands_are_left_alone():
    assert block((0, 1), (0, 1e-7), (3, 5)).n_faces == 38
    ring = np.delete(block((0, 3), (0, 3), (3, 3)).cell_vertices.reshape(-1, 4), 4, axis=0)
    lake = fv.Mesh(block((0, 3), (0, 3), (3, 3)).points, ring)
    assert_allclose(perimeter(fv.Mesh(*together(lake, block((1.25, 1.75), (1.25, 1.75))))), 18)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1, 5e6), (1e-6, 0)])
def test_intervals_are_welded(scale, offset):
    points = np.array([0, 1, 1 - 1e-9, 2, 5, 6]) * scale + offset
    cells = [[0, 1], [3, 2], [4, 5]]
    mesh = fv.Mesh(points, cells, face_groups={"seam": [[2]]})
    assert mesh.face_cells[mesh.face_groups["seam"]].tolist() == [[0, 1]]
    assert fv.Mesh(points, cells, weld=False).n_faces == 6


@pytest.mark.parametrize("weld", [True, False])
@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize(
    "other",
    [
        block((0, 1), (0, 1), (4, 4)),
        block((0, 1), (0, 1), (3, 5)),
        block((0.3, 0.4), (0.3, 0.4)),
        block((0.25, 0.5), (0.25, 0.5)),
        block((0, 0.1), (0.3, 0.4)),
        block((0.95, 2), (0.95, 2)),
        block((0.98, 2), (0, 1), (4, 4)),
        block((-5, 20), (0.3, 0.31)),
        block((-1, 2), (-1, 2)),
        fv.Mesh([(0.75, 1), (1, 0.75), (3, 3)], [[0, 1, 2]]),
    ],
    ids=[
        "doubled",
        "remeshed",
        "nested",
        "aligned",
        "inside-edge",
        "corner",
        "strip",
        "bar",
        "covering",
        "touching",
    ],
)
def test_overlapping_regions_are_refused(other, frame, weld):
    with pytest.raises(fv.MeshError, match=r"overlap .*near \("):
        fv.Mesh(*together(block((0, 1), (0, 1), (4, 4)), other, frame=frame), weld=weld)


STAR = [(np.cos(a), np.sin(a)) for a in np.arange(5) * 0.8 * np.pi]
SPIRAL = [(0, 0), *(((1 + a / 9) * np.cos(a), (1 + a / 9) * np.sin(a)) for a in range(9))]


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        ([(0, 0), (2, 0), (1, 1)], [[0, 1, 2], [2, 1, 0]], "Cells 0 and 1 overlap"),
        ([(0, 0), (2, 0), (1, 1), (1, 2)], [[0, 1, 2], [0, 1, 3]], r"near \(1, 0\)"),
        ([(0, 0), (1, 1), (1, 0), (0, 1)], [[0, 1, 2, 3]], r"\(0.5, 0.5\) overlaps itself"),
        ([(0, 0), (3, 2), (3, 0), (0, 1)], [[0, 1, 2, 3]], "overlaps itself"),
        ([(0, 0), (1, 1), (3, 3), (3, -1), (0, 2)], [[0, 1, 2, 3, 1, 4]], "overlaps itself"),
        (STAR, [range(5)], "overlaps itself"),
        (SPIRAL, [[0, i, i + 1] for i in range(1, 9)], "overlap near"),
        ([0, 2, 1, 3], [[0, 1], [2, 3]], r"Cell 1 and another overlap near \(1\)"),
        ([0, 3, 1, 2], [[0, 1], [2, 3]], r"overlap near \(1\)"),
        ([0, 2, 1], [[0, 1], [1, 2]], r"near \(2\)"),
    ],
)
def test_tangled_cells_are_refused(points, cells, message):
    with pytest.raises(fv.MeshError, match=message):
        fv.Mesh(points, cells)


@given(st.integers(0, 9999), st.floats(0.3, 0.95))
def test_any_part_of_a_valid_mesh_is_valid(seed, share):
    mesh = triangles(0.1)
    kept = np.random.default_rng(seed).random(mesh.n_cells) < share
    part = fv.Mesh(mesh.points, mesh.cell_vertices.reshape(-1, 3)[kept])
    assert_array_equal(part.volumes, mesh.volumes[kept])
