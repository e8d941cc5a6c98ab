import numpy as np
import pytest
from meshing import l2, moved, order, shaken, triangles, with_sides

import fvkit as fv

TENSOR = np.array([[1.5, 0.5], [0.5, 1.5]])
SHAPES = {
    "triangles": lambda: triangles(0.1),
    "grid": lambda: fv.rectangle((0, 1), (0, 1), (7, 5)),
    "right triangles": lambda: shaken(6, 0, kind="triangles"),
    "obtuse triangles": lambda: shaken(8, 0.24, kind="triangles"),
    "skewed quads": lambda: shaken(8, 0.35),
    "mixed": lambda: shaken(8, kind="mixed"),
    "voronoi": lambda: triangles(0.1).voronoi(),
    "cut voronoi": lambda: (
        triangles(0.1, split=True).with_cell_group("west", lambda x: x < 0.5).voronoi()
    ),
}


def plane(x, y):
    return 1 + 2 * x - 3 * y


def bump(x, y):
    return np.sin(np.pi * x) * np.exp(y)


def bump_source(x, y):
    return (np.pi**2 - 1) * bump(x, y)


def error(flow, exact):
    return flow.head - exact(*flow.points.T)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("conductivity", [2.0, TENSOR, np.diag([1.0, 1e-3])])
@pytest.mark.parametrize("scheme", ["auto", "hybrid"])
def test_a_plane_is_exact_under_each_kind_of_condition(shape, conductivity, scheme):
    mesh = SHAPES[shape]()
    q = -np.dot(conductivity, [2.0, -3.0])
    boundary = {
        "left": fv.Neumann(q[0]),
        "top": fv.Robin(4.0, lambda x, y: plane(x, y) - q[1] / 4),
        "*": fv.Dirichlet(plane),
    }
    flow = fv.Darcy(mesh, conductivity, boundary=boundary, scheme=scheme).solve()
    assert np.abs(error(flow, plane)).max() < 1e-10
    assert flow.flux == pytest.approx(mesh.face_areas * (mesh.face_normals @ q), abs=1e-10)
    assert np.abs(flow.velocity - q).max() < 1e-10
    assert flow.budget["right"] == pytest.approx(-q[0])
    inside = np.random.default_rng(0).random((20, 2))
    assert flow.sample("head", inside) == pytest.approx(plane(*inside.T))


@pytest.mark.parametrize(
    ("family", "conductivity"),
    [
        (lambda n: triangles(1 / n), lambda: 1.0),
        (lambda n: triangles(1 / n).voronoi(), lambda: 1.0),
        (lambda n: shaken(n), lambda: 1.0),
        (lambda n: triangles(1 / n), lambda y: np.exp(y)),
    ],
)
def test_second_order_at_the_points(family, conductivity):
    def source(x, y):
        varying = conductivity.__code__.co_argcount
        return (bump_source(x, y) - bump(x, y)) * np.exp(y) if varying else bump_source(x, y)

    meshes = [family(n) for n in (16, 32, 64)]
    flows = [fv.Darcy(m, conductivity, source, boundary=fv.Dirichlet(bump)).solve() for m in meshes]
    assert order(meshes, [l2(flow.mesh, error(flow, bump)) for flow in flows]) >= 1.9


def test_cells_of_alternating_width_still_converge():
    meshes = [fv.interval(np.cumsum([0, *[2, 1] * n]) / (3 * n)) for n in (10, 20, 40)]
    flows = [fv.Darcy(m, 1, np.sin, boundary=fv.Dirichlet(np.sin)).solve() for m in meshes]
    assert order(meshes, [l2(flow.mesh, error(flow, np.sin)) for flow in flows]) >= 1.9


@pytest.mark.parametrize("contrast", [10, 1e6, 1e12])
@pytest.mark.parametrize(
    "make",
    [
        lambda: fv.interval([0, 0.1, 0.5, 0.55, 0.9, 1]),
        lambda: triangles(0.1, split=True),
        lambda: shaken(6, 0, kind="mixed"),
        SHAPES["cut voronoi"],
    ],
)
def test_two_layers_are_exact(make, contrast):
    mesh = make().with_cell_group("west", lambda x: x < 0.5)
    boundary = {"left": fv.Dirichlet(1001), "right": fv.Dirichlet(1000), "*": fv.NoFlow()}
    flow = fv.Darcy(mesh, {"west": contrast, "*": 1}, boundary=boundary).solve()
    rate, x = 2 / (1 + 1 / contrast), flow.points[:, 0]
    exact = 1000 + np.where(x < 0.5, 1 - rate * x / contrast, rate * (1 - x))
    assert np.abs(flow.head - exact).max() < 1e-11
    assert flow.budget["left"] == pytest.approx(rate, rel=1e-11)
    assert flow.velocity[:, 0] == pytest.approx(rate, rel=1e-9)
    assert flow.budget.imbalance < 1e-12


def test_a_refracted_plane_is_exact_between_two_tensors():
    mesh = triangles(0.1, split=True).with_cell_group("west", lambda x: x < 0.5)
    west, east = 1e6 * TENSOR, np.array([[2.0, -0.3], [-0.3, 1.0]])
    slope = (east[0] @ [1.0, 1e-6] - west[0, 1] * 1e-6) / west[0, 0]

    def exact(x, y):
        return (x - 0.5) * np.where(x < 0.5, slope, 1.0) + 1e-6 * y

    flow = fv.Darcy(mesh, {"west": west, "*": east}, boundary=fv.Dirichlet(exact)).solve()
    assert np.abs(error(flow, exact)).max() < 1e-12


@pytest.mark.parametrize(("scale", "offset"), [(100, (5e5, 5e6)), (1e-6, (0, 0))])
@pytest.mark.parametrize("shape", ["triangles", "grid", "skewed quads"])
def test_position_and_size_do_not_matter(shape, scale, offset):
    boundary = {"left": fv.Dirichlet(1), "top": fv.Dirichlet(0), "*": fv.NoFlow()}
    mesh = SHAPES[shape]()
    near = fv.Darcy(mesh, 1, boundary=boundary).solve()
    far = fv.Darcy(moved(mesh, scale, offset, angle=0.4), 1, boundary=boundary).solve()
    assert far.head == pytest.approx(near.head, abs=1e-9)
    assert np.array_equal(far.hybrid_cells, near.hybrid_cells)


def test_periodic_sides_pass_the_flow():
    def exact(x, y):
        return np.cos(2 * np.pi * x + 1) * np.sinh(2 * np.pi * y)

    meshes = [fv.rectangle((0, 1), (0, 0.5), (2 * n, n), periodic=(True, False)) for n in (16, 32)]
    for scheme in ("auto", "hybrid"):
        flows = [
            fv.Darcy(m, 1, boundary=fv.Dirichlet(exact), scheme=scheme).solve() for m in meshes
        ]
        assert order(meshes, [l2(flow.mesh, error(flow, exact)) for flow in flows]) >= 1.9


def test_spe10_effective_permeability(public_data):
    permeability = np.loadtxt(public_data / "spe10/permx.geos").reshape(2, -1)[0]
    width, length = 60 * 6.096, 220 * 3.048
    mesh = fv.rectangle((0, width), (0, length), (60, 220))
    boundary = {"bottom": fv.Dirichlet(1), "top": fv.Dirichlet(0), "*": fv.NoFlow()}
    flow = fv.Darcy(mesh, permeability, boundary=boundary).solve()
    # From an independent two-point code; FiPy gives the same.
    assert flow.budget["bottom"] * length / width == pytest.approx(96.82444001, rel=1e-8)
    assert flow.budget.imbalance < 1e-12


@pytest.mark.parametrize(
    ("coarse", "fine", "reference"),  # the last is the error of an independent SUSHI code
    [
        ("mesh1_3", "mesh1_4", 5.6e-4),
        ("mesh2_3", "mesh2_4", None),
        ("mesh3_3", "mesh3_4", 1.6e-3),
        ("mesh4_1_3", "mesh4_1_4", 1.7e-3),
        ("hexa1_2", "hexa1_3", 1.7e-3),
    ],
)
def test_fvca5_mild_anisotropy(public_data, coarse, fine, reference):
    def exact(x, y):
        return 16 * x * (1 - x) * y * (1 - y)

    def source(x, y):
        return 48 * (x * (1 - x) + y * (1 - y)) - 16 * (1 - 2 * x) * (1 - 2 * y)

    meshes = [fv.read_mesh(public_data / f"fvca5/{name}.typ2") for name in (coarse, fine)]
    flows = [fv.Darcy(mesh, TENSOR, source, boundary=fv.Dirichlet(0)).solve() for mesh in meshes]
    errors = [l2(f.mesh, error(f, exact)) / l2(f.mesh, exact(*f.points.T)) for f in flows]
    assert order(meshes, errors) >= 1.8
    assert reference is None or errors[1] <= 1.5 * reference


def test_a_plane_is_exact_on_every_public_mesh(public_data):
    paths = [*(public_data / "meshes").iterdir(), *(public_data / "fvca5").iterdir()]
    paths = [path for path in paths if path.suffix != ".json"]
    assert len(paths) > 40
    for path in paths:
        mesh = fv.read_mesh(path)
        low, extent = mesh.points.min(axis=0), np.ptp(mesh.points, axis=0).max()

        def exact(x, y, low=low, extent=extent):
            return plane((x - low[0]) / extent, (y - low[1]) / extent)

        for conductivity in (1.0, TENSOR):
            flow = fv.Darcy(mesh, conductivity, boundary=fv.Dirichlet(exact)).solve()
            assert np.abs(error(flow, exact)).max() < 1e-9, path.name


def test_layers_are_exact_across_hanging_nodes():
    coarse, fine = fv.rectangle((0, 0.5), (0, 1), (2, 3)), fv.rectangle((0.5, 1), (0, 1), (4, 7))
    cells = [coarse.cell_vertices.reshape(-1, 4), fine.cell_vertices.reshape(-1, 4) + 12]
    mesh = with_sides(fv.Mesh(np.vstack([coarse.points, fine.points]), np.vstack(cells)))

    def exact(x, y):
        return y + (x - 0.5) * np.where(x < 0.5, 1e-6, 1)

    flow = fv.Darcy(mesh, lambda x: np.where(x < 0.5, 1e6, 1), boundary=fv.Dirichlet(exact)).solve()
    assert flow.scheme == "mixed"
    assert np.abs(error(flow, exact)).max() < 1e-11
