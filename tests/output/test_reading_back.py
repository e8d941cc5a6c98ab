from contextlib import chdir, suppress
from dataclasses import replace

import numpy as np
import pytest
import resumable
from hypothesis import given
from hypothesis import strategies as st
from meshing import moved, shaken, triangles

import fvkit as fv

AWKWARD = 'Grès "fin"\t& <argile>\n$1'
MESHES = {
    "interval": lambda: fv.interval([0, 0.1, 0.5, 0.6, 1]),
    "ring": lambda: fv.interval(0, 1, 5, periodic=True),
    "torus": lambda: fv.rectangle((0, 1), (0, 1), (2, 3), periodic=True).refined(),
    "mixed": lambda: moved(shaken(4, kind="mixed"), 10, (5e5, 5e6)),
    "triangles": lambda: triangles(0.3),
    "polygons": lambda: triangles(0.3).voronoi(),
    "slit": lambda: fv.Mesh([0, 1, 2, 2, 3, 4], [[0, 1], [1, 2], [3, 4], [4, 5]], weld=False),
}
LINE = fv.interval(0, 1, 6)


def spreading(mesh=LINE):
    return fv.Diffusion(mesh, 1, initial=lambda x: x, boundary=fv.Dirichlet(2))


@pytest.mark.parametrize("shape", MESHES)
def test_a_state_comes_back_whole(shape, tmp_path):
    mesh = MESHES[shape]().with_cell_group(AWKWARD, [1, 3]).with_cell_group("7", [0])
    mesh = mesh.with_face_group(AWKWARD, [0, 2])
    source = np.zeros(mesh.n_cells)
    source[:2] = np.array([1, -1]) / mesh.volumes[:2]
    model = fv.Darcy(mesh, 1, source, boundary={"*": fv.NoFlow()})
    flow = model.solve()
    flow.write(tmp_path / "flow.vtu")
    (back,) = fv.read_results(tmp_path / "flow.vtu")
    for name in ("points", "cell_vertices", "cell_faces", "face_cells", "face_normals"):
        assert np.array_equal(getattr(back.mesh, name), getattr(mesh, name))
    for name in ("cell_groups", "face_groups"):
        np.testing.assert_equal(dict(getattr(back.mesh, name)), dict(getattr(mesh, name)))
    np.testing.assert_equal(back.fields, flow.fields)
    assert back.velocity.shape == (mesh.n_cells, mesh.dim)
    assert np.array_equal(back.points, flow.points)
    assert repr(back.budget) == repr(flow.budget)
    assert np.array_equal(replace(model, mesh=back.mesh).solve().head, flow.head)


def test_a_series_is_a_lazy_sequence(tmp_path):
    with chdir(tmp_path):
        states = list(spreading().evolve(0.4, every=0.1, output="a & é.pvd"))
        results = fv.read_results("a & é.pvd")
    assert results.times.tolist() == [0, 0.1, 0.2, 0.3, 0.4]
    for back, state in zip(results, states, strict=True):
        assert (back.t, back.steps, back.budget) == (state.t, state.steps, state.budget)
        assert back.budget["left"] == state.budget["left"]
        assert back.sample("u", 0.01) == state.sample("u", 0.01)
    assert results[0].mesh is results[-1].mesh
    assert [state.t for state in results[::-2]] == [0.4, 0.2, 0]
    assert results.at(3 * 0.1).t == 0.3
    with pytest.raises(fv.InputError, match="nearest times are 0.2 and 0.3"):
        results.at(0.26)
    with pytest.raises(IndexError, match="no state 5"):
        results[5]
    (tmp_path / "a & é_0001.vtu").unlink()
    assert results[2].t == 0.2
    with pytest.raises(fv.InputError, match="no such file"):
        results[1]


@pytest.mark.parametrize("name", ["law", "explicit diffusion", "transport"])
def test_a_state_that_was_read_starts_a_run_and_carries_on_its_series(name, tmp_path):
    model, path = resumable.models()[name], tmp_path / "run.pvd"
    model.run(0.2, dt=0.002, every=0.1, output=path)
    last = model.run(0.4, dt=0.002, every=0.1, output=path, start=fv.read_results(path)[-1])
    for field, values in model.run(0.4, dt=0.002, every=0.1).fields.items():
        assert last.fields[field] == pytest.approx(values, abs=1e-12)
    assert last.budget.imbalance < 1e-12
    assert fv.read_results(path).times.tolist() == [0, 0.1, 0.2, 0.3, 0.4]


def test_a_frame_of_a_later_run_is_not_taken_for_the_one_listed(tmp_path):
    spreading().run(0.2, every=0.1, output=tmp_path / "a.pvd")
    results = fv.read_results(tmp_path / "a.pvd")
    assert results[0].mesh.n_cells == 6
    spreading(fv.interval(0, 1, 3)).run(1, output=tmp_path / "a.pvd")
    assert results[0].mesh.n_cells == 3
    with pytest.raises(fv.InputError, match="written over it"):
        results[1]


def test_other_files_are_refused(tmp_path):
    LINE.to_pyvista().save(tmp_path / "other.vtu")
    (tmp_path / "empty.pvd").write_text("<VTKFile/>")
    for name, message in [("other.vtu", "read_mesh"), ("empty.pvd", "no frames"), ("a.msh", "pvd")]:
        with pytest.raises(fv.InputError, match=message):
            fv.read_results(tmp_path / name)


@given(st.data())
def test_a_damaged_file_is_refused_or_harmless(tmp_path_factory, data):
    state, path = spreading().run(0), tmp_path_factory.mktemp("damaged") / "a.vtu"
    state.write(path)
    assert np.array_equal(fv.read_results(path)[0].u, state.u)
    whole = path.read_bytes()
    at = data.draw(st.integers(0, len(whole)))
    path.write_bytes(whole[:at] + data.draw(st.binary(max_size=2)) + whole[at + 1 :])
    with suppress(fv.InputError):
        assert np.array_equal(fv.read_results(path)[0].u, state.u)
