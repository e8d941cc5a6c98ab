import numpy as np
import pytest

import fvkit as fv

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
HALVES = [[0, 1, 2], [0, 2, 3]]


def test_groups_come_in_many_forms():
    mesh = fv.Mesh(
        SQUARE,
        HALVES,
        {7: [1, 1], "mask": [True, False], "grès": lambda x, y: y > x, "none": []},
        {"diagonal": [(2, 0)], "set": {1, 0}},
    )
    cells = {name: group.tolist() for name, group in mesh.cell_groups.items()}
    assert cells == {"7": [1], "mask": [0], "grès": [1], "none": []}
    assert mesh.face_centers[mesh.face_groups["diagonal"]].tolist() == [[0.5, 0.5]]
    assert mesh.face_groups["set"].tolist() == [0, 1]


def test_adding_a_group_leaves_the_original_alone():
    mesh = fv.Mesh(SQUARE, HALVES)
    named = mesh.with_face_group("top", lambda y: y > 0.9).with_cell_group("all", [0, 1])
    assert (list(named.face_groups), list(named.cell_groups)) == (["top"], ["all"])
    assert not mesh.face_groups
    assert not mesh.cell_groups


def test_a_triangle_stored_as_a_quadrilateral_is_a_triangle():
    assert fv.Mesh(SQUARE, [[0, 1, 2, 2], [0, 2, 3, 0]]).n_faces == 5


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fv.Mesh("points", HALVES), "points must be real numbers"),
        (lambda: fv.Mesh(np.zeros((4, 5)), HALVES), r"shape \(n, 2\)"),
        (lambda: fv.Mesh([*SQUARE[:3], (0, np.nan)], HALVES), "Point 3 is not finite"),
        (lambda: fv.Mesh(np.eye(3), [[0, 1, 2]]), "third coordinate"),
        (lambda: fv.Mesh(np.multiply(SQUARE, 1e200), HALVES), "Point 1 .* other units"),
        (lambda: fv.Mesh(SQUARE, []), "at least one cell"),
        (lambda: fv.Mesh(SQUARE, None), "list of vertex lists"),
        (lambda: fv.Mesh(SQUARE, [0, 1, 2]), "list of vertex lists"),
        (lambda: fv.Mesh(SQUARE, [[0, 1, 2.5]]), "whole numbers"),
        (lambda: fv.Mesh(SQUARE, [[0, 1, np.inf]]), "whole numbers"),
        (lambda: fv.Mesh(SQUARE, [[0, 1, 2], [1, 3, 4]]), "Cell 1 uses point 4"),
        (lambda: fv.Mesh(SQUARE, [[0, 1, -1]]), "Cell 0 uses point -1"),
        (lambda: fv.Mesh(SQUARE, [[0, 1, 1]]), "Cell 0 has 2 distinct"),
        (lambda: fv.Mesh(SQUARE, [[0, 1, 2] * 4000]), "at most 10,000"),
        (lambda: fv.Mesh([0, 1, 2], [[0, 1, 2]]), "1D mesh needs 2"),
        (lambda: fv.Mesh(SQUARE, HALVES, weld="no"), "weld must be"),
        (lambda: fv.Mesh(SQUARE, HALVES, [0]), "cell_groups must be a dict"),
        (lambda: fv.Mesh(SQUARE, HALVES, {"*": [0]}), "needs a name"),
        (lambda: fv.Mesh(SQUARE, HALVES, {"a": [2]}), "'a' has an index outside"),
        (lambda: fv.Mesh(SQUARE, HALVES, {"a": lambda x: x}), "True or False"),
        (lambda: fv.Mesh(SQUARE, HALVES, {"a": lambda x: x > 5}), "would be empty"),
        (lambda: fv.Mesh(SQUARE, HALVES, None, {"a": [(1, 3)]}), r"\(1, 0\) to \(0, 1\)"),
        (lambda: fv.Mesh(SQUARE, HALVES, None, {"a": [(1, 9)]}), "2 point indices"),
        (lambda: fv.Mesh(SQUARE, HALVES, cell_data={"k": [1]}), "needs 2 rows"),
        (lambda: fv.Mesh(SQUARE, HALVES).locate([1, 2, 3]), "2 coordinates"),
        (lambda: fv.Mesh(SQUARE, HALVES).locate([1, np.nan]), "not finite"),
        (lambda: fv.interval(1, 0, 5), "low to high"),
        (lambda: fv.interval(0, 1), "n must be"),
        (lambda: fv.interval(0, 1, 2.5), "whole number"),
        (lambda: fv.interval(0, 1, 10**12), "at most 100,000,000"),
        (lambda: fv.interval(0, 1, 3, periodic="no"), "periodic must be"),
        (lambda: fv.interval([0, 2, 1]), "node 2 is 1 after 2"),
        (lambda: fv.rectangle((0, 1), (0, 1), 5), "shape must be a pair"),
        (lambda: fv.rectangle((0, 1), (0, 1), (0, 5)), "at least 1"),
        (lambda: fv.rectangle((0, 1), (0, 1), (2, 2), ("x", "")), "periodic must be"),
        (lambda: fv.rectangle((0, 1), (0, 1), (10**6, 10**6)), "at most 100,000,000"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(fv.InputError, match=message):
        build()
