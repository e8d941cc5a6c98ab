"""Meshes that span many of the batches in which cells are measured, in a mesher's random order."""

import numpy as np
import pytest

import fvkit as fv
from fvkit.mesh._ordering import _stable_order


@pytest.fixture(scope="module")
def shuffled():
    """Quadrilaterals and triangles of either orientation, with their points in any order."""
    rng, grid = np.random.default_rng(0), fv.rectangle((0, 1), (0, 1), (130, 100))
    order = rng.permutation(len(grid.points))
    cells = []
    for a, b, c, d in np.argsort(order)[grid.cell_vertices].reshape(-1, 4).tolist():
        cells += [[a, b, c, d]] if rng.random() < 0.5 else [[a, b, c], [a, d, c]]
    points = grid.points[order] + rng.uniform(-1e-3, 1e-3, grid.points.shape)
    return fv.Mesh(points, [cells[index] for index in rng.permutation(len(cells))])


def test_faces_are_numbered_as_the_cells_meet_them(shuffled):
    numbers, faces, owners = {}, [], {}
    for cell, ring in enumerate(np.split(shuffled.cell_vertices, shuffled.cell_offsets[1:-1])):
        for ends in zip(ring.tolist(), np.roll(ring, -1).tolist(), strict=True):
            faces.append(numbers.setdefault(frozenset(ends), len(numbers)))
            owners.setdefault(faces[-1], []).append(cell)
    assert shuffled.cell_faces.tolist() == faces
    assert shuffled.face_cells.tolist() == [[*cells, -1][:2] for cells in owners.values()]
    assert list(map(frozenset, shuffled.face_vertices.tolist())) == list(numbers)


def test_each_cell_obeys_the_divergence_theorem(shuffled):
    halves = shuffled._half_faces()
    moments = np.einsum("h,hi,hj->hij", halves.areas, halves.normals, halves.arms)
    sums = np.add.reduceat(moments, shuffled.cell_offsets[:-1])
    assert np.abs(sums / shuffled.volumes[:, None, None] - np.eye(2)).max() < 1e-12


@pytest.mark.parametrize("bits", [3, 16, 48])
def test_keys_are_sorted_stably_down_to_their_last_bit(bits):
    keys = 2**48 - 1 - np.random.default_rng(bits).integers(2**bits, size=200_000)
    assert np.array_equal(_stable_order(keys), np.argsort(keys, kind="stable"))
