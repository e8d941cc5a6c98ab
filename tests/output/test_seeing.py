import csv
import sys
from dataclasses import replace
from xml.etree.ElementTree import fromstring

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from meshing import shaken
from PIL import Image

import fvkit as fv
from fvkit.io._plotting.pictures import time_label

AWKWARD = '_é "a", <b> & $\\nope$'
GRID = fv.rectangle((0, 2), (0, 1), (8, 4))
LINE = fv.interval(0, 1, 10)


def axes():
    return Figure().add_subplot()


def uniform_flow(mesh=GRID):
    return fv.Darcy(mesh, 1, boundary=fv.Dirichlet(lambda x, y: -2 * x - y)).solve()


def warming(mesh=LINE):
    """u = t everywhere."""
    return fv.Diffusion(mesh, 1, source=1, boundary={"left": fv.NoFlow(), "*": fv.NoFlow()})


def table(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return {name: cells for name, *cells in zip(*csv.reader(file), strict=True)}


def test_contours_are_where_the_field_has_their_level():
    ax = uniform_flow(shaken(6, kind="mixed")).plot(ax=axes(), contours=[-1, -2, 9])
    lines = ax.collections[1]
    assert lines.levels.tolist() == [-2, -1]
    for level, path in zip(lines.levels, lines.get_paths(), strict=True):
        assert path.vertices @ (-2, -1) == pytest.approx(level)


def test_streamlines_follow_the_flow_and_stop_at_a_hole():
    cells = GRID.cell_vertices.reshape(-1, 4)
    holed = fv.Mesh(GRID.points, np.delete(cells, [11, 12], axis=0))
    lines = uniform_flow(holed).plot(ax=axes(), streamlines=True).collections[1].get_segments()
    assert len(lines) > 10
    for line in lines:
        assert np.ptp(line @ (1, -2)) < 1e-9
    depth = (0.25, 0.125) - np.abs(np.concatenate(lines) - (1, 0.375))
    assert depth.min(axis=1).max() < 0.02


def test_a_picture_takes_a_title_and_zooms_with_its_lines():
    view = {"xlim": (0.5, 0.51), "ylim": (0.2, 0.21), "title": "Head", "xlabel": "east"}
    ax = uniform_flow().plot(ax=axes(), contours=True, **view)
    assert {key: getattr(ax, f"get_{key}")() for key in view} == view
    levels = ax.collections[1].levels
    assert len(levels) > 5 and levels.min() > -1.23 and levels.max() < -1.2


def test_map_coordinates_are_written_in_full():
    ax = warming(fv.rectangle((5e5, 5.001e5), (5.4e6, 5.4001e6), (2, 2))).run(0).plot(ax=axes())
    ax.figure.draw_without_rendering()
    assert "5400100" in [label.get_text() for label in ax.get_yticklabels()]


def test_a_log_scale_leaves_no_holes_and_spans_no_rounding():
    values = np.resize([100, 1, 1e-50, 0, -1e-20], GRID.n_cells)
    cells = replace(uniform_flow(), fields={"c": values}).plot(ax=axes(), norm="log").collections[0]
    assert cells.get_clim() == pytest.approx((1e-10, 100), rel=1e-12, abs=0)
    assert cells.to_rgba(cells.get_array())[:, 3].all()
    with pytest.raises(fv.InputError, match="needs a positive value"):
        warming(GRID).run(0).plot(ax=axes(), norm="log")


def test_a_far_field_that_is_all_but_level_gets_no_contour():
    x, y = GRID.centroids.T
    cone = {"u": 50 - 4 * (x < 0.5) + 1e-4 * np.sin(40 * x * y)}
    lines = replace(uniform_flow(), fields=cone).plot(ax=axes(), contours=True).collections[1]
    assert 49 < lines.levels.max() < 50


@pytest.mark.parametrize(
    ("t", "text"),
    [
        (0, "0"),
        (0.1 + 0.2, "0.3"),
        (44712.25, "44,712.2"),
        (315576000.0, "315,576,000"),
        (2.5e-7, r"$\mathdefault{2.5 \times 10^{-7}}$"),
    ],
)
def test_times_are_written_as_people_write_them(t, text):
    assert time_label(t) == f"t = {text}"


def test_still_water_has_no_lines():
    still = fv.Darcy(GRID, 1, boundary=fv.Dirichlet(0)).solve()
    assert len(still.plot(ax=axes(), contours=True, streamlines=True).collections) == 1


def test_rounding_gets_no_lines_and_infinity_no_contours():
    x = GRID.centroids[:, 0]
    fields = {"a": np.where(x < 1, x, np.inf), "v": np.where(x[:, None] < 1, (1, 0), (0, 1e-17))}
    state = replace(uniform_flow(), fields=fields)
    _, contours, lines = state.plot(ax=axes(), contours=[0.5], streamlines=True).collections
    assert contours.get_paths()[0].vertices[:, 0] == pytest.approx(0.5)
    # Interpolation carries the flow into the first still cell, and no further.
    assert 1 < np.concatenate(lines.get_segments())[:, 0].max() < 1.25


@pytest.mark.parametrize("exact", [lambda x, t: t + 0 * x, lambda t: t, lambda x: 2])
def test_a_profile_is_drawn_beside_the_exact_solution_at_its_time(exact):
    computed, reference = warming().run(2, dt=1).plot(ax=axes(), exact=exact).lines
    assert computed.get_ydata() == pytest.approx(2)
    assert (reference.get_ydata() == 2).all()


@pytest.mark.parametrize(
    ("mesh", "options", "message"),
    [
        (LINE, {"contours": True}, "2D mesh"),
        (LINE, {"exact": 3}, "function of x"),
        (GRID, {"exact": np.sin}, "1D mesh"),
        (GRID, {"streamlines": True}, "vector field"),
        (GRID, {"contours": 0.5}, "list of levels"),
        (GRID, {"cmap": "no such map"}, "'cmap'"),
        (GRID, {"colour": "red"}, "'colour'"),
        (GRID, {"ax": [1, 2]}, "one Matplotlib Axes"),
    ],
)
def test_a_picture_that_cannot_be_drawn_says_why_and_leaves_no_figure(mesh, options, message):
    before = pyplot.get_fignums()
    with pytest.raises(fv.InputError, match=message):
        warming(mesh).run(0).plot(**options)
    assert pyplot.get_fignums() == before


@pytest.mark.parametrize("mesh", [LINE, GRID])
def test_the_picture_of_a_mesh_names_its_groups(mesh, tmp_path):
    mesh = mesh.with_cell_group(AWKWARD, [0, 1])
    ax = fv.plot_mesh(mesh, tmp_path / "mesh.svg")
    names = [text.get_text().strip().replace(r"\$", "$") for text in ax.get_legend().get_texts()]
    assert names == [AWKWARD, *mesh.face_groups]
    right = next(line for line in ax.lines if line.get_label() == "right")
    assert np.nanmin(right.get_xdata()) == mesh.points[:, 0].max()
    assert len(ax.collections[0].get_paths()) == 2


def test_an_animation_keeps_one_scale(tmp_path):
    fv.animate(warming(GRID).evolve(2, dt=1, every=1), save=tmp_path / "a.gif", cmap="bwr", fps=4)
    with Image.open(tmp_path / "a.gif") as film:
        assert (film.n_frames, film.info["duration"]) == (3, 250)
        for index, color in enumerate([(0, 0, 255), (255, 255, 255), (255, 0, 0)]):
            film.seek(index)
            middle = film.convert("RGB").getpixel((film.width // 2, film.height // 2))
            assert middle == pytest.approx(color, abs=4)


@pytest.mark.parametrize("states", [[], [1], None])
def test_only_states_are_animated_or_tabulated(states, tmp_path):
    with pytest.raises(fv.InputError, match="read_results"):
        fv.animate(states, save=tmp_path / "a.gif")
    with pytest.raises(fv.InputError, match="read_results"):
        fv.write_budgets(states, tmp_path / "a.csv")
    assert not list(tmp_path.iterdir())


def test_probes_are_drawn_and_written_with_their_names_as_text(tmp_path):
    probes = {AWKWARD: 0.2, "=1+1;=2": 0.5}
    early = warming().run(1, dt=0.5, probes=probes)
    state = warming().run(2, dt=0.5, probes=probes | {"late": 0.7}, start=early)
    state.probes.write(tmp_path / "probes.csv")
    columns = table(tmp_path / "probes.csv")
    assert list(columns) == ["t", f"u:{AWKWARD}", "u:=1+1;'=2", "u:late"]
    assert list(map(float, columns[f"u:{AWKWARD}"])) == state.probes[AWKWARD]["u"].tolist()
    assert [bool(cell) for cell in columns["u:late"]] == [False, False, True, True, True]
    ax = state.probes.plot(save=tmp_path / "probes.png")
    assert len(ax.get_legend().get_texts()) == 3
    assert ax.lines[2].get_xydata() == pytest.approx(np.array([[1, 1], [1.5, 1.5], [2, 2]]))
    with pytest.raises(KeyError, match="Did you mean 'late'"):
        state.probes["lat"]
    with pytest.raises(fv.InputError, match="no probes"):
        warming().run(0).probes.write(tmp_path / "probes.csv")


def test_a_vector_probe_has_a_column_for_each_component(tmp_path):
    fv.ProbeSeries({"a": {"t": np.zeros(1), "v": np.array([[3.0, 4.0]])}}).write(tmp_path / "a.csv")
    assert table(tmp_path / "a.csv") == {"t": ["0.0"], "v_x:a": ["3.0"], "v_y:a": ["4.0"]}


def test_budgets_are_written_in_full(tmp_path):
    states = list(warming().evolve(2, dt=1, every=1))
    fv.write_budgets(states, tmp_path / "all.csv")
    columns = table(tmp_path / "all.csv")
    assert {"inflow:left", "inflow:*", "group:right", "imbalance"} < set(columns)
    for name in ("t", "inflow:source", "storage"):
        assert list(map(float, columns[name])) == pytest.approx([0, 1, 2])
    states[-1].budget.write(tmp_path / "last.csv")
    assert table(tmp_path / "last.csv") == {k: v[-1:] for k, v in columns.items() if k != "t"}


@pytest.mark.parametrize("mesh", [LINE, shaken(3, kind="mixed"), shaken(3).voronoi()])
def test_pyvista_gets_a_copy_with_fields_and_groups(mesh):
    mesh = mesh.with_cell_group(AWKWARD, [1])
    flow = fv.Darcy(mesh, 1, boundary=fv.Dirichlet(lambda x: -x)).solve()
    grid = flow.to_pyvista()
    sizes = grid.compute_cell_sizes()["Length" if mesh.dim == 1 else "Area"]
    assert sizes == pytest.approx(mesh.volumes)
    assert np.array_equal(grid.active_scalars, flow.head)
    assert np.allclose(grid.active_vectors, (1, 0, 0))
    grid["head"][:] = np.nan
    assert np.isfinite(flow.head).all()
    assert np.flatnonzero(mesh.to_pyvista()[f"group:{AWKWARD}"]).tolist() == [1]


def test_a_missing_pyvista_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyvista", None)
    with pytest.raises(fv.FvkitError, match=r"\[pyvista\]"):
        LINE.to_pyvista()


def test_a_model_shows_what_was_set_and_no_arrays():
    values = np.linspace(1, 2, GRID.n_cells)
    model = fv.Darcy(GRID, values, values.tolist(), boundary={"*": fv.Dirichlet(lambda x: x)})
    lines = repr(model).splitlines()
    assert lines[1:3] == [
        "    mesh=<2D Mesh of 32 cells and 76 faces>,",
        "    conductivity=<array (32,), 1 to 2>,",
    ]
    assert lines[3].endswith("... 32 in all],")
    assert lines[4:] == ["    boundary={'*': Dirichlet(value=<function>)},", ")"]
    transport = fv.Transport(model.solve(), 0.25, boundary=fv.Outflow())
    assert repr(transport) == (
        "Transport(flow=<Flow at t = 0 on 32 cells>, porosity=0.25, boundary=Outflow())"
    )


def test_names_stay_text_in_a_notebook():
    name = "<b>é & co"
    mesh = LINE.with_face_group(name, [0])
    model = fv.Diffusion(mesh, 1, boundary={name: fv.Dirichlet(1), "*": fv.NoFlow()})
    state = model.run(0, probes={name: 0.5})
    for shown in (mesh, model, state, state.budget, state.probes):
        assert name in "".join(fromstring(shown._repr_html_()).itertext())
