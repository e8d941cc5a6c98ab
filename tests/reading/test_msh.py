"""MSH files as people edit, convert and damage them."""

import struct
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading.samples import MSH2, POINTS, cell_groups, face_groups, read

import fvkit as fv
from fvkit.io.meshes._cursor import Cursor


def with_elements(*rows):
    return MSH2.replace("$Elements\n4\n", f"$Elements\n{4 + len(rows)}\n").replace(
        "$EndElements", "\n".join([*rows, "$EndElements"])
    )


def with_points(points):
    rows = [f"{tag} {x!r} {y!r} {z!r}\n" for tag, (x, y, z) in enumerate(points.tolist(), 1)]
    start, end = MSH2.index("1 0 0 0\n"), MSH2.index("$EndNodes")
    return MSH2[:start] + "".join(rows) + MSH2[end:]


@pytest.mark.parametrize(
    "contents",
    [
        MSH2,
        MSH2.replace("\n", " \r\n\r\n").encode("utf-8-sig"),
        MSH2.replace("\n", "\r").encode("cp1252"),
        MSH2.encode("latin-1"),
        MSH2.encode("utf-16"),
        MSH2.replace("è", "e\u0300").rstrip(),
        MSH2.replace(".0", ",0"),
        MSH2.replace("2 6 5", "2.0 6.000e+00 +5"),
        "$Comments\nsee $Nodes\n$EndComments\n" + MSH2 + "$Mine\n1 2\n$EndMine\nthe end",
    ],
)
def test_spellings_of_one_file(tmp_path, contents):
    mesh = read(tmp_path, contents)
    assert np.array_equal(mesh.points, POINTS[:, :2])
    assert mesh.volumes.tolist() == [0.5, 1, 0.5]
    assert cell_groups(mesh) == {"clay lens": [1], "2": [0, 2]}
    assert face_groups(mesh) == {"rivière": [(0, 0.5)]}


def test_big_endian_blocks_with_sparse_tags(tmp_path):
    nodes = b"".join(struct.pack(">i3d", 10**8 * (6 - i), *p) for i, p in enumerate(POINTS))
    quads = 10**8 * (6 - np.array([[0, 1, 4, 3], [1, 2, 5, 4]]))
    elements = struct.pack(">15i", 3, 2, 1, 1, 5, *quads[0], 2, 6, *quads[1])
    mesh = read(
        tmp_path,
        b"$MeshFormat\n2.2 1 8\n\0\0\0\1\n$EndMeshFormat\n$Nodes\n6\n%s\n$EndNodes\n"
        b"$Elements\n2\n%s\n$EndElements\n" % (nodes, elements),
    )
    assert mesh.centroids.tolist() == [[0.5, 0.5], [1.5, 0.5]]
    assert cell_groups(mesh) == {"5": [0], "6": [1]}


@given(st.lists(st.floats(allow_nan=False), min_size=1), st.sampled_from(["%r", "%.16g", "%.25E"]))
def test_text_is_converted_exactly(values, style):
    words = [style % value for value in values]
    assert Cursor(" ".join(words).encode()).floats(len(words)).tolist() == list(map(float, words))


@pytest.mark.parametrize("style", ["%r", "%.16g", "%.15g", "%.22f", "%.3f"])
def test_coordinates_of_every_size_are_converted_exactly(style):
    rng = np.random.default_rng(0)
    values = rng.uniform(-1, 1, 20_000) * 10.0 ** rng.integers(-9, 18, 20_000)
    words = [style % value for value in values.tolist()]
    assert Cursor("\n".join(words).encode()).floats(len(words)).tolist() == list(map(float, words))


def test_a_cell_written_twice_counts_once_and_keeps_its_data(tmp_path):
    data = '$ElementData\n1\n"K"\n1\n0\n3\n0\n1\n2\n5 0.25\n3 4\n$EndElementData\n'
    mesh = read(tmp_path, with_elements("5 2 2 8 1 6 3 2") + data)
    assert cell_groups(mesh) == {"clay lens": [1], "2": [0, 2], "8": [0]}
    np.testing.assert_array_equal(mesh.cell_data["K"], [0.25, 4, np.nan])


def test_a_name_that_is_a_number_does_not_swallow_that_tag(tmp_path):
    assert cell_groups(read(tmp_path, MSH2.replace("clay lens", "2"))) == {
        "2": [1],
        "tag 2": [0, 2],
    }


def test_a_line_that_is_no_face_is_reported(tmp_path):
    with pytest.warns(fv.FvkitWarning, match=r"1 of the 2 lines.*\(0, 0\) to \(1, 1\)"):
        mesh = read(tmp_path, with_elements("5 1 2 1 1 1 5"))
    assert face_groups(mesh) == {"rivière": [(0, 0.5)]}


SEAM = """$NOD 9
1 0 0 0  2 1 0 0  3 1 2 0  4 0 2 0  5 1 0 0  6 2 1 0  7 1 1 0  8 1 2 0  9 7 7 7
$ENDNOD
$ELM 5
1 3 1 1 4 1 2 3 4
2 2 1 1 3 5 6 7
3 2 1 1 3 7 6 8
4 1 5 1 2 2 3
5 1 6 1 2 5 7
$ENDELM
""".replace("$NOD ", "$NOD\n").replace("$ELM ", "$ELM\n")


def test_lines_follow_duplicated_and_hanging_nodes(tmp_path):
    mesh = read(tmp_path, SEAM)
    assert face_groups(mesh) == {"5": [(1, 0.5), (1, 1.5)], "6": [(1, 0.5)]}
    assert (mesh.face_cells[mesh.face_groups["5"]] >= 0).all()
    assert face_groups(read(tmp_path, SEAM, weld=False)) == {"5": [(1, 1)], "6": [(1, 0.5)]}


@pytest.mark.parametrize("axes", [[0, 1, 2], [0, 2, 1], [2, 0, 1]])
def test_a_coordinate_plane_keeps_its_two_axes(tmp_path, axes):
    points = POINTS + np.array([5e5, 5e6, 12.5])
    points[::2, 2] += 1e-12
    assert np.array_equal(read(tmp_path, with_points(points[:, axes])).points, points[:, :2])


@pytest.mark.parametrize("angle", [0.01, 0.7])
def test_a_tilted_plane_keeps_its_lengths(tmp_path, angle):
    x, y, _ = POINTS.T
    points = np.column_stack([5e5 + x * np.cos(angle), 5e6 + y, x * np.sin(angle)])
    mesh = read(tmp_path, with_points(points))
    assert mesh.points - [5e5, 5e6] == pytest.approx(POINTS[:, :2], abs=1e-8)


def test_a_vertical_section_keeps_z_upwards(tmp_path):
    x, z, _ = POINTS.T
    mesh = read(tmp_path, with_points(np.column_stack([0.6 * x, 0.8 * x, z])))
    assert mesh.points == pytest.approx(POINTS[:, :2], abs=1e-14)


def test_periodic_curves_whose_ends_are_listed_apart(tmp_path):
    links = "$Periodic\n3\n0 3 1\n1\n3 1\n0 6 4\n1\n6 4\n1 2 4\n1\n3 1\n$EndPeriodic\n"
    mesh = read(tmp_path, MSH2 + links, periodic=True)
    assert mesh.face_cells[mesh.face_groups["rivière"]].tolist() == [[1, 0]]
    with pytest.raises(fv.MeshError, match="no partner of its length"):
        read(
            tmp_path,
            MSH2.replace("6 2.0 1.0", "6 2.0 1.5") + links.replace("4\n1\n3 1", "4\n2\n3 1\n6 4"),
            periodic=True,
        )
    with pytest.raises(fv.MeshError, match="declares no periodic curves"):
        read(tmp_path, MSH2, periodic=True)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("", "empty"),
        (MSH2.replace("$Nodes\n6", "$Nodes\n1000000000000"), "Line 10.*1,000,000,000,000"),
        (MSH2.replace("$Nodes\n6", "$Nodes\n5"), "expected .EndNodes but found '6'"),
        (MSH2.replace("$Elements\n4", "$Elements\n3"), "does not hold its 3 elements"),
        (MSH2.replace("5 1.0 1.0", "5 1.0 1.O"), "Line 15: expected a number but found '1.O'"),
        (MSH2.replace("5 1.0 1.0", "5 1.0 nan"), "Point 4 is not finite"),
        (MSH2.replace("2 6 5", "2 6 9"), "Node 9 is used but never defined"),
        (MSH2.replace("6 2.0 1.0", "5 2.0 1.0"), "Node 5 is defined twice"),
        (MSH2.replace("2.2 0", "5.0 0"), "version 5 is not read"),
        (MSH2.replace("6 2.0 1.0 0", "6 2.0 1.0 0.1"), "curved surface"),
        (MSH2[: MSH2.index("$Elements")], "no elements"),
        (MSH2[: MSH2.index("$EndElements")], "the end of the file"),
        (with_elements("5 2 2 1 1 1 2 5"), "overlap"),
        (with_elements("5 999 2 1 1 1"), "type 999"),
        ("version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        (b"\x1f\x8b\x08", "Unpack"),
        ("MFEM mesh v1.0", "from_meshio"),
    ],
)
def test_bad_files(tmp_path, contents, message):
    with pytest.raises(fv.MeshError, match=f"a.msh: .*{message}"):
        read(tmp_path, contents)


def test_missing_file(tmp_path):
    with pytest.raises(fv.InputError, match="no such file"):
        fv.read_mesh(tmp_path / "a.msh")


def test_neither_gmsh_nor_meshio_is_loaded(tmp_path):
    read(tmp_path, MSH2)
    code = "import sys, fvkit; fvkit.read_mesh(sys.argv[1]); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code, tmp_path / "a.msh"], text=True)
    assert not {"gmsh", "meshio", "h5py"} & set(modules.split())


@pytest.mark.parametrize("padding", [0, 500, 507, 508, 509, 510, 511, 512, 700, 2000])
def test_numbers_are_read_whole_however_wide_they_are(tmp_path, padding):
    nodes = f"1 0 0 0\n2 1 0 0\n{' ' * padding}3 0 {'0' * 300}2.5 0"
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n{nodes}\n$EndNodes\n"
    text += "$Elements\n1\n1 2 0 1 2 3\n$EndElements\n"
    assert read(tmp_path, text).points.tolist() == [[0, 0], [1, 0], [0, 2.5]]
