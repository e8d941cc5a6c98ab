import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fvkit as fv
from fvkit._gmsh import in_gmsh

SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)], float)


@pytest.mark.parametrize(("scale", "offset"), [(1, (0, 0)), (300, (5e5, 5e6)), (1e-6, (0, 0))])
def test_groups_and_sizes_are_as_asked(scale, offset, capfd):
    def at(points):
        return np.array(points) @ [[0.8, 0.6], [-0.6, 0.8]] * scale + offset

    mesh = fv.polygon(
        at(SQUARE),
        0.1 * scale,
        sides=['rivière "A";', "wall", None, "wall"],
        holes={"lake": at(SQUARE[::-1] * 0.2 + 0.1), "bay": at(SQUARE * 0.2 + (0.9, 0.1))},
        regions={"clay": at(SQUARE + 0.5), "lens": at(SQUARE * 0.3 + (0.4, 0.7))},
        lines={"fault": at([(0.2, 0.6), (2, 0.6)]), "drain": at([(0.5, 0.1), (0.7, 0.1)])},
        refine=[(at((0.2, 0.45)), 0.004 * scale), ("drain", 0.01 * scale), ("lens", 0.03 * scale)],
    )
    lengths = {k: mesh.face_areas[v].sum() / scale for k, v in mesh.face_groups.items()}
    expected = {"wall": 1.8, "boundary": 1, "lake": 0.8, "bay": 0.4, "fault": 0.8, "drain": 0.2}
    assert lengths == pytest.approx({'rivière "A";': 1, **expected}, rel=1e-9)
    areas = [mesh.volumes[cells].sum() for cells in (slice(None), *mesh.cell_groups.values())]
    assert_allclose(areas, np.array([0.94, 0.25, 0.09]) * scale**2, rtol=1e-9)
    assert_allclose(mesh.face_areas[mesh.boundary_faces].sum(), 5 * scale, rtol=1e-9)
    cells = mesh.locate(at([(0.2, 0.45), (0.6, 0.101), (0.55, 0.85)]))
    sizes = np.sqrt(mesh.volumes[cells] * 4 / 3**0.5) / scale
    assert_allclose(sizes, [0.004, 0.01, 0.03], rtol=0.3)
    assert capfd.readouterr() == ("", "")


def test_threads_and_the_users_session_do_not_interfere():
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.01)
        with ThreadPoolExecutor(2) as pool:
            one, other = pool.map(fv.polygon, [SQUARE, [*SQUARE, SQUARE[0]]], [0.2, 0.2])
        assert gmsh.model.getCurrent() == "mine"
    finally:
        gmsh.finalize()
    assert_array_equal(one.points, other.points)
    assert len(one.face_groups["boundary"]) == 20


def test_parts_that_touch_at_points_are_meshed():
    mesh = fv.polygon(
        SQUARE,
        0.2,
        holes=[[(0, 0.2), (0.2, 0.1), (0.2, 0.3)], [(0.2, 0.3), (0.4, 0.3), (0.3, 0.4)]],
        regions={"inner": SQUARE * 0.2 + 0.6},
        lines={"bridge": [(0.8, 0.7), (1, 0.7)], "spur": [(0.5, 0), (0.5, 0.2), (0.7, 0.2)]},
    )
    assert_allclose(mesh.volumes.sum(), 0.97)
    assert_allclose(mesh.volumes[mesh.cell_groups["inner"]].sum(), 0.04)
    lengths = [mesh.face_areas[mesh.face_groups[name]].sum() for name in ("bridge", "spur")]
    assert_allclose(lengths, [0.2, 0.4])


def test_a_finely_drawn_hole_is_graded():
    turns = np.linspace(0, 2 * np.pi, 200)
    hole = 0.5 + 0.1 * np.column_stack([np.cos(turns), np.sin(turns)])
    mesh = fv.polygon(SQUARE, 0.2, sides={"floor": 0}, holes=[hole])
    assert list(mesh.face_groups) == ["floor", "boundary", "holes"]
    assert len(mesh.face_groups["holes"]) == 199
    assert mesh.check().angles[0] > 20
    assert mesh.voronoi().check().admissible


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"outline": SQUARE[[0, 2, 1, 3]]}, r"crosses or touches itself at \(0.5, 0.5\)"),
        ({"outline": [(0, 0), (1, 1), (2, 2)]}, "crosses or touches"),
        ({"outline": SQUARE[:2]}, "at least 3"),
        ({"outline": SQUARE * [1, 1e-9], "size": 1}, "outline.*covers none"),
        ({"outline": SQUARE * np.nan}, "not finite"),
        ({"outline": np.eye(3)}, "2 coordinates"),
        ({"outline": SQUARE * 5000}, r"2.3e\+10 triangles"),
        ({"size": 0}, "greater than 0"),
        ({"size": 1e-300}, "too small"),
        ({"growth": 0}, "growth must be"),
        ({"sides": ["a", "b"]}, "outline's 4 sides"),
        ({"sides": {"a": [4]}}, "from 0 to 3"),
        ({"holes": [SQUARE + 5]}, r"holes\[0\], at \(5, 5\), covers none"),
        ({"holes": [SQUARE * 3 - 1]}, "whole outline"),
        ({"holes": SQUARE}, r"holes\[0\] needs at least 3"),
        ({"regions": {"a": SQUARE + 5}}, r"regions\['a'\].* covers none"),
        ({"regions": [SQUARE]}, "must be a dict"),
        ({"lines": {"a": SQUARE[:2] + 5}}, "'a'.* no length"),
        ({"refine": (0.5, 0.5)}, "must be a list such as"),
        ({"refine": [("boundry", 0.01)]}, "Did you mean 'boundary'"),
        ({"refine": [((0.5, 0.5), 1)]}, "at most size"),
        ({"refine": [((50, 50), 0.01)]}, "too far outside"),
        ({"refine": [("boundary", 2e-6)]}, "the limit is"),
    ],
)
def test_bad_geometry_is_refused(arguments, message):
    with pytest.raises(fv.InputError, match=message):
        fv.polygon(**{"outline": SQUARE, **arguments})


def test_failures_in_the_child_become_errors():
    import gmsh

    with pytest.raises(fv.MeshError, match="Job: Gmsh failed: .*Nonsense"):
        in_gmsh(gmsh.option.getNumber, "Mesh.Nonsense", label="Job")
    with pytest.raises(fv.MeshError, match="Job: Gmsh stopped with exit code 3"):
        in_gmsh(os._exit, 3, label="Job")


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    (tmp_path / "gmsh.py").write_text("raise OSError('libGLU.so.1: cannot open shared object')")
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    with pytest.raises(fv.FvkitError, match="libGLU.so.1.*apt install libglu1-mesa"):
        fv.polygon(SQUARE)
