"""Cutting a mesh into parts and joining them again, which needs no MPI."""

import json
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from meshing import shaken
from scipy.sparse import csgraph

import fvkit as fv
from fvkit.cli import main
from fvkit.io._output.parts import write_parts
from fvkit.mesh._partition.fragments import combined, mesh_of
from fvkit.mesh._partition.parts import HALO_LAYERS, _neighbours, partition, with_halos

ARRAYS = "points cell_offsets cell_vertices cell_faces face_cells face_normals volumes centroids"


def labelled(mesh):
    cells = np.split(mesh.cell_vertices, mesh.cell_offsets[1:-1])
    points = np.vstack([mesh.points, [[0.5, 7.0]]])  # one that no cell uses
    return fv.Mesh(
        points,
        [ring[::-1] for ring in cells],
        {'é "&': lambda x: x < 0.3},
        mesh.face_groups,
        cell_data={"k": mesh.volumes},
        point_data={"z": points},
    )


MESHES = {
    "mixed": labelled(shaken(9, kind="mixed")),
    "voronoi": shaken(6, kind="triangles").voronoi(),
    "torus": fv.rectangle((0, 1), (0, 1), (13, 11), periodic=True),
    "line": fv.interval(0, 1, 30),
}


def assert_same_mesh(found, expected):
    for name in [*ARRAYS.split(), "_generators"]:
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), name)
    for name in ("cell_groups", "face_groups", "cell_data", "point_data"):
        np.testing.assert_equal(dict(getattr(found, name)), dict(getattr(expected, name)), name)


@given(st.sampled_from(sorted(MESHES)), st.integers(1, 30), st.randoms())
def test_any_parts_join_to_the_same_mesh(name, count, random):
    mesh = MESHES[name]
    parts = np.array(random.sample(range(mesh.n_cells), mesh.n_cells)) % count
    assert_same_mesh(mesh_of(combined([*with_halos(mesh, parts, range(count))])), mesh)


@pytest.mark.parametrize("name", MESHES)
def test_a_halo_holds_all_near_cells_with_their_exact_geometry(name):
    mesh = MESHES[name]
    parts, steps = partition(mesh, 3), csgraph.shortest_path(_neighbours(mesh), unweighted=True)
    assert np.ptp(np.bincount(parts)) <= 0.1 * mesh.n_cells / 3 + 1
    for part, fragment in enumerate(with_halos(mesh, parts, range(3))):
        cells = fragment.labels.cells
        assert set(np.flatnonzero(steps[parts == part].min(axis=0) <= HALO_LAYERS)) <= set(cells)
        assert np.array_equal(mesh_of(fragment).centroids, mesh.centroids[cells])


def test_a_serial_run_keeps_its_mesh_and_its_state():
    mesh = MESHES["line"]
    state = fv.Diffusion(mesh, 1, boundary=fv.Dirichlet(1)).solve()
    assert mesh.distribute() is mesh and state.gather() is state
    assert mesh.rank == 0 and mesh.owned.all() and list(mesh.global_cells) == list(range(30))


@pytest.mark.parametrize("name", MESHES)
def test_a_serial_run_reads_all_the_parts(name, tmp_path):
    write_parts(tmp_path / "cut.parts", MESHES[name], 5, periodic=False, weld=True)
    assert_same_mesh(fv.read_mesh(tmp_path / "cut.parts"), MESHES[name])


def test_the_command_cuts_a_mesh_file(tmp_path, capsys):
    fv.Darcy(MESHES["mixed"], 1, boundary=fv.Dirichlet(0)).solve().write(tmp_path / "bay.vtu")
    assert main(["partition", str(tmp_path / "bay.vtu"), "4"]) == 0
    sizes = np.bincount(partition(MESHES["mixed"], 4))
    assert f"4 parts of {sizes.min()} to {sizes.max()} cells" in capsys.readouterr().out
    assert_same_mesh(fv.read_mesh(tmp_path / "bay-4.parts"), fv.read_mesh(tmp_path / "bay.vtu"))
    with pytest.raises(fv.MeshError, match="without --periodic"):
        fv.read_mesh(tmp_path / "bay-4.parts", periodic=True)
    for count, message in (("0", "at least 1"), ("500", "cannot be cut into 500")):
        assert main(["partition", str(tmp_path / "bay.vtu"), count]) == 1
        assert message in capsys.readouterr().err


@pytest.fixture(scope="module")
def cut(tmp_path_factory):
    path = tmp_path_factory.mktemp("parts") / "cut.parts"
    write_parts(path, MESHES["mixed"], 3, periodic=False, weld=True)
    return path


@given(st.floats(0, 1, exclude_max=True), st.booleans())
def test_a_damaged_file_of_parts_is_refused_or_unharmed(cut, where, truncated):
    data, path = bytearray(cut.read_bytes()), cut.with_name("damaged.parts")
    path.write_bytes(data)
    assert_same_mesh(fv.read_mesh(path), MESHES["mixed"])
    at = int(where * len(data))
    data[at] ^= 0x55
    path.write_bytes(data[:at] if truncated else data)
    try:
        mesh = fv.read_mesh(path)
    except fv.InputError:
        return
    assert_same_mesh(mesh, MESHES["mixed"])


@pytest.mark.parametrize(
    ("member", "change", "message"),
    [
        ("parts.json", lambda header: header | {"version": 99}, "Upgrade fvkit"),
        ("1/corners.npy", lambda corners: corners + 10_000, "do not fit together"),
        ("1/sizes.npy", lambda sizes: sizes + 1, "lengths of its arrays differ"),
        ("1/points.npy", lambda points: points.astype(object), "allow_pickle"),
    ],
)
def test_an_edited_file_of_parts_is_refused(cut, tmp_path, member, change, message):
    with zipfile.ZipFile(cut) as old, zipfile.ZipFile(tmp_path / "new.parts", "w") as new:
        for name in old.namelist():
            with old.open(name) as source, new.open(name, "w") as target:
                if name != member:
                    target.write(source.read())
                elif name.endswith(".json"):
                    target.write(json.dumps(change(json.load(source))).encode())
                else:
                    np.save(target, change(np.load(source)))
    with pytest.raises(fv.MeshError, match=message):
        fv.read_mesh(tmp_path / "new.parts")


@pytest.mark.parametrize("name", MESHES)
def test_a_state_in_one_piece_reads_back(name, tmp_path):
    state = fv.Diffusion(MESHES[name], 1, decay=1, source=lambda x: x, boundary=fv.NoFlow()).solve()
    state.write(tmp_path / "state.pvtu")
    (found,) = fv.read_results(tmp_path / "state.pvtu")
    assert np.array_equal(found.u, state.u) and np.array_equal(found.points, state.points)
    assert np.array_equal(found.mesh.face_cells, state.mesh.face_cells)
    np.testing.assert_equal(dict(found.mesh.face_groups), dict(state.mesh.face_groups))
