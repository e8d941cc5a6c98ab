"""Results and files of parts that the release wrote open whole. They are never to be remade.

The JSON file beside each holds the mesh and the states that were written.
"""

import json

import numpy as np
import pytest
from stored_runs import STORED

import fvkit as fv

ARRAYS = "points cell_offsets cell_vertices cell_faces face_cells face_normals volumes centroids"
FILES = STORED / "files"


def written(name):
    return json.loads((FILES / f"{name}.json").read_text())


def assert_named(found, expected):
    assert list(found) == list(expected)
    np.testing.assert_equal(dict(found), expected)


def assert_mesh(mesh, expected):
    for name in ARRAYS.split():
        np.testing.assert_allclose(getattr(mesh, name), expected[name], 0, 1e-14, err_msg=name)
    for name in ("cell_groups", "face_groups"):
        assert_named(getattr(mesh, name), expected[name])


@pytest.mark.parametrize("name", ["mixed.pvd", "voronoi.vtu", "torus.pvtu", "line.vtu"])
def test_stored_results_open_whole(name):
    expected, results = written(name.partition(".")[0]), fv.read_results(FILES / name)
    assert len(results) == expected["frames"]
    for index, state in enumerate(results):
        frame = expected[f"frame {index}"]
        assert_mesh(state.mesh, expected)
        assert (state.t, state.steps) == (frame["t"], frame["steps"])
        assert_named(state.fields, frame["fields"])
        assert_named(state.budget, frame["budget"])
        assert [state.budget.storage, state.budget.imbalance] == frame["balance"]
        np.testing.assert_allclose(state.points, frame["points"], 0, 1e-14)


@pytest.mark.parametrize("name", ["mixed", "voronoi", "torus", "line"])
def test_a_stored_file_of_parts_opens_whole(name):
    expected, mesh = written(name), fv.read_mesh(FILES / f"{name}.parts")
    assert_mesh(mesh, expected)
    for data in ("cell_data", "point_data"):
        assert_named(getattr(mesh, data), expected[data])
    centres = fv.Darcy(mesh, 1, boundary={"*": fv.NoFlow()}).solve().points
    np.testing.assert_allclose(centres, expected["centres"], 0, 1e-14)
