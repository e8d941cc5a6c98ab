import numpy as np
import pytest
import pyvista
from matplotlib import image
from matplotlib.figure import Figure
from meshing import moved, shaken, triangles

import fvkit as fv

AWKWARD = 'Grès "fin" & <argile>'
MESHES = {
    "interval": lambda: fv.interval(0, 1, 5),
    "ring": lambda: fv.interval(0, 1, 5, periodic=True),
    "mixed": lambda: moved(shaken(4, kind="mixed"), 10, (5e5, 5e6)),
    "polygons": lambda: triangles(0.3).voronoi(),
    "several blocks": lambda: fv.rectangle((0, 1), (0, 1), (512, 256)),
}


def moving(mesh=None):
    mesh = mesh or fv.rectangle((0, 2), (0, 1), (8, 4))
    return fv.ConservationLaw(mesh, fv.laws.linear(), (1, 0), lambda x: x, fv.Outflow())


@pytest.mark.parametrize("shape", MESHES)
def test_pyvista_reads_back_the_mesh_the_fields_and_the_groups(shape, tmp_path):
    mesh = MESHES[shape]().with_cell_group(AWKWARD, [1, 3]).with_face_group("edge", [0])
    source = np.arange(mesh.n_cells) - np.average(np.arange(mesh.n_cells), weights=mesh.volumes)
    flow = fv.Darcy(mesh, 1, source, boundary={"*": fv.NoFlow()}).solve()
    flow.write(tmp_path / "new folder" / "flow.vtu")
    grid = pyvista.read(tmp_path / "new folder" / "flow.vtu")
    assert np.array_equal(grid.points[:, : mesh.dim], mesh.points)
    assert np.array_equal(grid.cell_connectivity, mesh.cell_vertices)
    sizes = grid.compute_cell_sizes()["Length" if mesh.dim == 1 else "Area"]
    assert sizes == pytest.approx(mesh.volumes)
    assert np.array_equal(grid["head"], flow.head)
    assert np.array_equal(grid["velocity"], np.pad(flow.velocity, [(0, 0), (0, 3 - mesh.dim)]))
    assert (grid.active_scalars_name, grid.active_vectors_name) == ("head", "velocity")
    assert np.flatnonzero(grid[f"group:{AWKWARD}"]).tolist() == [1, 3]
    assert np.flatnonzero(grid["faces:edge"]).tolist() == sorted(mesh.face_vertices[0])


def test_a_series_is_valid_after_every_frame(tmp_path):
    path, times = tmp_path / "wave & é.pvd", []
    for state in moving().evolve(1 / 3, every=0.1, output=path):
        times.append(state.t)
        reader = pyvista.get_reader(path)
        assert reader.time_values == times
        reader.set_active_time_value(state.t)
        frame = reader.read()[0]
        assert np.array_equal(frame["u"], state.u)
        assert frame.field_data["TimeValue"] == state.t
    assert times == [0, 0.1, 0.2, 0.3, 1 / 3]
    assert len(list(tmp_path.iterdir())) == 6


def test_frames_that_are_written_while_a_run_goes_on_are_the_same(tmp_path):
    mesh = fv.rectangle((0, 2), (0, 1), (300, 200))
    bump = lambda x, y: np.where(y < 0.4, np.sin(x + y), 0)  # noqa: E731
    model = fv.ConservationLaw(mesh, fv.laws.linear(), (1, 0), bump, fv.Outflow())
    model.run(0.03, every=0.01, output=tmp_path / "run" / "a.pvd")
    states = list(model.evolve(0.03, every=0.01, output=tmp_path / "evolve" / "a.pvd"))
    run, evolve = ({f.name: f.read_bytes() for f in d.iterdir()} for d in tmp_path.iterdir())
    assert run == evolve
    for state, read in zip(states, fv.read_results(tmp_path / "run" / "a.pvd"), strict=True):
        assert np.array_equal(read.u, state.u)
    assert np.array_equal(pyvista.read(tmp_path / "run" / "a_0003.vtu")["u"], states[-1].u)


@pytest.mark.parametrize("frame", [0, 2, 4])
def test_a_frame_that_cannot_be_written_stops_the_run(frame, tmp_path):
    (tmp_path / f"a_000{frame}.vtu").mkdir()
    with pytest.raises(fv.FvkitError, match=rf"Cannot write .*a_000{frame}") as caught:
        moving().run(0.4, every=0.1, output=tmp_path / "a.pvd")
    assert caught.value.state.t < 0.1 * (frame + 1.5)
    frames = [f"a_000{k}.vtu" for k in range(frame + 1)]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.pvd"] * (frame > 0) + frames


def test_a_run_that_fails_finishes_its_last_frame(tmp_path):
    inlet = fv.Dirichlet(lambda t: 0.0 if not 0.2 < t < 0.3 else np.nan)
    model = fv.Diffusion(fv.interval(0, 1, 5), 1.0, boundary=inlet, initial=0)
    with pytest.raises(fv.FvkitError, match="finite") as caught:
        model.run(0.4, dt=0.05, every=0.1, output=tmp_path / "a.pvd")
    assert fv.read_results(tmp_path / "a.pvd")[-1].t == caught.value.state.t == 0.2


def test_a_vtu_output_holds_the_last_state(tmp_path):
    state = moving().run(0.5, every=0.1, output=tmp_path / "last.vtu")
    assert np.array_equal(pyvista.read(tmp_path / "last.vtu")["u"], state.u)


def test_a_path_that_cannot_be_written_fails_before_any_step(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(fv.FvkitError, match="Cannot write"):
        next(moving().evolve(1, output=tmp_path / "file" / "a.pvd"))
    with pytest.raises(fv.FvkitError, match=r"ends in \.vtu"):
        moving().run(0).write(tmp_path / "a.vtk")


def test_states_do_not_share_their_fields():
    states = list(moving().evolve(0.2, every=0.1))
    assert states[0].u == pytest.approx(states[0].points[:, 0])
    for state, reference in zip(moving().evolve(0.2, every=0.1), states, strict=True):
        assert np.array_equal(state.u, reference.u)
        state.u[:] = np.nan


def test_a_picture_shows_the_field_where_it_is(tmp_path):
    moving().run(0).plot("u", save=tmp_path / "u.png", cmap="bwr")
    pixels = image.imread(tmp_path / "u.png")
    row = pixels[len(pixels) // 2]
    blue, red = row[len(row) // 7], row[len(row) * 3 // 4]
    assert blue[2] - blue[0] > 0.5
    assert red[0] - red[2] > 0.5


def test_a_profile_goes_on_the_axes_given():
    state = fv.Diffusion(fv.interval(0, 1, 4), 1, initial=lambda x: x, boundary=fv.NoFlow()).run(0)
    ax = Figure().add_subplot()
    assert state.plot(ax=ax) is ax
    assert ax.lines[0].get_ydata() == pytest.approx([0.125, 0.375, 0.625, 0.875])
    with pytest.raises(fv.FvkitError, match="no field 'head'"):
        state.plot("head")


def test_nothing_is_printed_but_a_bar_that_is_asked_for(capsys):
    moving().run(1)
    assert capsys.readouterr() == ("", "")
    moving().run(1, progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("mesh", [triangles(0.1), shaken(8, kind="mixed"), fv.interval(0, 1, 9)])
def test_sampling_is_exact_on_a_plane_and_bounded_at_a_jump(mesh):
    points = np.random.default_rng(0).random((200, mesh.dim))
    smooth = fv.Diffusion(mesh, 1, boundary=fv.Dirichlet(lambda x: 2 * x)).solve()
    assert smooth.sample("u", points) == pytest.approx(2 * points[:, 0])
    velocity = (1, 0)[: mesh.dim]
    model = fv.ConservationLaw(mesh, fv.laws.linear(), velocity, lambda x: x < 0.5, fv.Outflow())
    jump = model.run(0)
    assert 0 <= jump.sample("u", points).min() <= jump.sample("u", points).max() <= 1
    assert jump.sample("u", mesh.centroids) == pytest.approx(jump.u)
    with pytest.raises(fv.FvkitError, match="outside the mesh"):
        jump.sample("u", points + 0.5)
