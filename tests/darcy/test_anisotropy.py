"""Strong anisotropy, under which plain hybrid fluxes lock. References are closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from meshing import l2, order, shaken, triangles

import fvkit as fv
from fvkit._linalg import solver

PI, ZERO = np.pi, fv.Dirichlet(0)
SHAPES = {
    "triangles": lambda: triangles(0.05),
    "obtuse triangles": lambda: shaken(22, kind="triangles"),
    "quads": lambda: shaken(30),
    "mixed": lambda: shaken(24, kind="mixed"),
    "voronoi": lambda: triangles(0.05).voronoi(),
}


def tensor(ratio, degrees):
    """Principal values 1 and 1 / ratio, the first at the given angles."""
    axis = np.stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))], axis=-1)
    return (1 - 1 / ratio) * axis[..., :, None] * axis[..., None, :] + np.eye(2) / ratio


def hill(x, y):
    return np.sin(PI * x) * np.sin(PI * y)


def error(flow, exact):
    values = exact(*flow.points.T)
    return l2(flow.mesh, flow.head - values) / l2(flow.mesh, values)


def hill_flow(mesh, k):
    def source(x, y):
        return PI**2 * (np.trace(k) * hill(x, y) - 2 * k[0, 1] * np.cos(PI * x) * np.cos(PI * y))

    return fv.Darcy(mesh, k, source, boundary=ZERO).solve()


def hill_error(mesh, ratio, degrees):
    return error(hill_flow(mesh, tensor(ratio, degrees)), hill)


@given(st.floats(0, 8), st.floats(0, 180))
def test_the_sine_hill_is_right_at_any_ratio_and_angle(digits, degrees):
    assert hill_error(triangles(0.05), 10**digits, degrees) < (0.003 if digits > 2 else 0.007)


@pytest.mark.parametrize("degrees", [0, 25])
def test_second_order_on_triangles(degrees):
    meshes = [triangles(0.1), triangles(0.05)]
    assert order(meshes, [hill_error(mesh, 1e8, degrees) for mesh in meshes]) >= 1.8


@pytest.mark.slow
@pytest.mark.parametrize(
    "names",
    [
        ("mesh1_2", "mesh1_3", "mesh1_4"),
        ("mesh2_3", "mesh2_4"),
        ("mesh3_3", "mesh3_4"),
        ("mesh4_1_2", "mesh4_1_3"),
        ("hexa1_2", "hexa1_3"),
    ],
)
@pytest.mark.parametrize("degrees", [3, 45, 115])
def test_second_order_on_the_fvca5_families(public_data, names, degrees):
    meshes = [fv.read_mesh(public_data / f"fvca5/{name}.typ2") for name in names]
    strong, extreme = ([hill_error(mesh, r, degrees) for mesh in meshes] for r in (1e3, 1e8))
    assert order(meshes, strong) >= 1.8 and order(meshes, extreme) >= 1.8
    assert extreme[-1] < 1.2 * strong[-1]


@pytest.mark.parametrize("shape", SHAPES)
def test_recharge_between_drains_along_and_across_the_strong_axis(shape):
    mesh, ends = SHAPES[shape](), {"left": ZERO, "right": ZERO, "*": fv.NoFlow()}
    along = fv.Darcy(mesh, np.diag([1, 1e-8]), 1, boundary=ends).solve()
    assert error(along, lambda x, y: x * (1 - x) / 2) < 0.005
    assert along.budget.imbalance < 1e-12
    # A penalty on the whole jump of the gradient would leave almost no mound here.
    across = fv.Darcy(mesh, np.diag([1, 1e6]), 1, boundary=ends).solve()
    assert error(across, lambda x, y: x * (1 - x) / 2) < 0.005


@pytest.mark.slow
def test_the_diffusion_across_the_strong_axis_is_of_fourth_order():
    meshes, losses = [triangles(0.05), triangles(0.025)], []
    for mesh in meshes:
        start = np.cos(2 * PI * mesh.centroids[:, 1])
        model = fv.Diffusion(mesh, np.diag([1.0, 0]), initial=start, boundary=fv.NoFlow())
        early, late = (l2(mesh, model.run(until, dt=0.1).u) for until in (0.5, 1))
        losses.append(np.log(early / late))
    assert order(meshes, losses) >= 3.5


@pytest.mark.parametrize("model", [fv.Darcy, fv.Diffusion])
def test_a_solution_that_the_penalty_dominates_gets_a_warning(model):
    ends = {"left": ZERO, "right": ZERO, "*": fv.NoFlow()}
    waves = model(
        triangles(0.1), np.diag([1, 1e6]), source=lambda x: np.sin(2 * PI * x), boundary=ends
    )
    with pytest.warns(fv.FvkitWarning, match=r"too coarse for this anisotropy: over \d\d%"):
        waves.solve()


@pytest.mark.parametrize("ratio", [100, 1e8])
def test_wells_and_imposed_inflows_get_no_warning(ratio):
    boundary = {"left": fv.Neumann(1), "*": ZERO}
    wells = [fv.Well((0.5, 0.5), -3, name="pump")]
    flow = fv.Darcy(triangles(0.05), tensor(ratio, 25), wells=wells, boundary=boundary).solve()
    assert flow.budget["pump"] == pytest.approx(-3) and flow.budget.imbalance < 1e-12


def test_a_tensor_that_turns_in_closed_rings():
    """Sovinec's test: the strong axis follows the contours, so any leak across lowers the hill."""
    mesh = triangles(0.05)
    x, y = PI * mesh.centroids.T
    degrees = np.degrees(np.arctan2(np.cos(x) * np.sin(y), -np.sin(x) * np.cos(y)))
    source = lambda x, y: 2 * PI**2 * hill(x, y)  # noqa: E731
    flow = fv.Darcy(mesh, 1e3 * tensor(1e3, degrees), source, boundary=ZERO).solve()
    assert error(flow, hill) < 0.01


def test_a_tensor_that_turns_towards_the_boundary():
    """Test 5 of FVCA5 (Le Potier's), with a ratio of 1e8 and its centre outside the square."""

    def source(x, y):
        a, b = x + 0.2, y + 0.2
        c = np.cos(PI * x) * np.cos(PI * y)
        radial = PI * (a * np.cos(PI * x) * np.sin(PI * y) + b * np.sin(PI * x) * np.cos(PI * y))
        return PI**2 * hill(x, y) + (2 * PI**2 * a * b * c + radial) / (a**2 + b**2)

    meshes, errors = [triangles(0.1), triangles(0.05)], []
    for mesh in meshes:
        x, y = mesh.centroids.T + 0.2
        k = tensor(1e8, 90 + np.degrees(np.arctan2(y, x)))
        errors.append(error(fv.Darcy(mesh, k, source, boundary=ZERO).solve(), hill))
    assert errors[1] < 0.005 and order(meshes, errors) >= 1.8


@given(
    st.sampled_from(["triangles", "mixed", "voronoi"]),
    st.sampled_from([1, 1 + 1e-5, 1.01, 2, 1e6]),
    st.sampled_from([(1e4, 1e4), (1e6, 1.1e6), (1e3, 1), (20, 1e5)]),
    st.floats(-60, 60),
    st.sampled_from([0, 0.01, 25]),
)
def test_a_refracted_plane_is_exact_across_a_jump_of_any_size(shape, contrast, ratios, angle, turn):
    mesh = shaken(6, 0, kind="mixed") if shape == "mixed" else triangles(0.2, split=True)
    mesh = mesh.with_cell_group("west", lambda x: x < 0.5)
    mesh = mesh.voronoi() if shape == "voronoi" else mesh
    west, east = contrast * tensor(ratios[0], angle), tensor(ratios[1], angle + turn)
    slope = (east[0].sum() - west[0, 1]) / west[0, 0]

    def exact(x, y):
        return (x - 0.5) * np.where(x < 0.5, slope, 1.0) + y

    flow = fv.Darcy(mesh, {"west": west, "*": east}, boundary=fv.Dirichlet(exact)).solve()
    assert error(flow, exact) < 1e-9


def test_thin_layers_are_exact():
    mesh, rng = shaken(8, 0, kind="triangles"), np.random.default_rng(0)
    layers, weak = (8 * mesh.centroids[:, 1]).astype(int), rng.uniform(1e-4, 1.2e-4, 8)
    k = np.array([np.diag([1, value]) for value in weak])[layers]

    def exact(x, y):
        return x + np.interp(y, np.linspace(0, 1, 9), np.cumsum([0, *(1e-5 / weak)]))

    assert error(fv.Darcy(mesh, k, boundary=fv.Dirichlet(exact)).solve(), exact) < 1e-10


@pytest.mark.parametrize("stretch", [1e-2, 1e3])
def test_stretching_the_cells_and_the_tensor_together_changes_nothing(stretch):
    mesh, k = triangles(0.1), tensor(1e8, 25)
    scales = np.array([stretch, 1])
    long = fv.Mesh(mesh.points * scales, mesh.cell_vertices.reshape(-1, 3))
    heads = [
        fv.Darcy(m, c, 1, boundary=ZERO).solve().head
        for m, c in ((mesh, k), (long, k * np.outer(scales, scales)))
    ]
    assert heads[1] == pytest.approx(heads[0], abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("degrees", [0, 25, 90])
def test_second_order_on_cells_stretched_against_the_tensor(degrees):
    meshes = []
    for n in (12, 24):
        grid = fv.rectangle((0, 1), (0, 1), (5 * n, n))
        quads = grid.cell_vertices.reshape(-1, 4)
        meshes.append(fv.Mesh(grid.points, np.vstack([quads[:, :3], quads[:, [0, 2, 3]]])))
    errors = [hill_error(mesh, 1e8, degrees) for mesh in meshes]
    assert errors[1] < 0.005 and order(meshes, errors) >= 1.8


def test_periodic_sides_are_like_any_other_face():
    mesh = fv.rectangle((0, 1), (0, 1), (12, 12), periodic=True)
    waves = np.sin(2 * PI * mesh.centroids + [1, 2])
    mound = np.exp(waves.sum(axis=1)).reshape(12, 12)
    heads = [
        fv.Darcy(mesh, tensor(1e3, 25), source.ravel()).solve().head.reshape(12, 12)
        for source in (mound - mound.mean(), np.roll(mound - mound.mean(), (5, 7), (0, 1)))
    ]
    assert heads[1] == pytest.approx(np.roll(heads[0], (5, 7), (0, 1)), abs=1e-10)


@given(st.integers(0, 2**32 - 1), st.sampled_from(["triangles", "mixed"]), st.floats(0, 3))
def test_the_operator_is_symmetric_and_definite_under_any_tensors(seed, kind, roughness):
    mesh, rng = shaken(4, seed=seed, kind=kind), np.random.default_rng(seed)
    noise = roughness * rng.normal(size=(2, mesh.n_cells))
    k = np.exp(noise[0])[:, None, None] * tensor(1e5, 25 + 30 * noise[1])
    matrix = fv.operators.diffusion(mesh, k, ZERO).matrix.toarray()
    assert np.abs(matrix - matrix.T).max() < 1e-13 * matrix.max()
    assert np.linalg.eigvalsh(matrix).min() > 0


def test_rectangles_along_the_axes_keep_two_point_fluxes_as_hybrid_cells():
    mesh, k = fv.rectangle((0, 1), (0, 1), (7, 5)), np.diag([1, 1e-4])
    plain, hybrid = (fv.Darcy(mesh, k, hill, [], ZERO, s).solve() for s in ("auto", "hybrid"))
    assert plain.scheme == "tpfa" and hybrid.head == pytest.approx(plain.head, abs=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [100, 1e3])
def test_the_head_in_a_bore(ratio):
    k, radius = tensor(ratio, 25), 1e-3
    mesh = fv.polygon([(-1, -1), (1, -1), (1, 1), (-1, 1)], 0.1, refine=[((0, 0), 0.02)])

    def exact(x, y):
        points = np.stack([x, y], axis=-1)
        distances = np.sqrt(np.sum(points @ np.linalg.inv(k) * points, axis=-1))
        return -np.log(distances) * ratio**0.5 / (2 * PI)

    well = fv.Well((0, 0), 1, radius=radius, name="well")
    flow = fv.Darcy(mesh, k, wells=[well], boundary=fv.Dirichlet(exact)).solve()
    bore = -np.log(radius * (1 + ratio**0.5) / 2) * ratio**0.5 / (2 * PI)
    assert flow.well_heads["well"] == pytest.approx(bore, rel=0.02)


@pytest.mark.slow
def test_multigrid_converges(monkeypatch):
    monkeypatch.setattr(solver, "_DIRECT_ONCE", 0)
    flow = hill_flow(triangles(0.025), tensor(1e8, 25))
    assert flow.solver == "multigrid" and flow.iterations < 100
    assert error(flow, hill) < 1e-3


def test_a_diffusivity_that_depends_on_u():
    mesh, ends = triangles(0.1), {"left": ZERO, "right": ZERO, "*": fv.NoFlow()}
    model = fv.Diffusion(
        mesh, lambda u: (1 + u)[:, None, None] * np.diag([1, 1e-6]), source=4, boundary=ends
    )
    state = model.solve()
    x = state.points[:, 0]
    exact = np.sqrt(1 + 4 * x * (1 - x)) - 1  # by Kirchhoff's transform
    assert l2(mesh, state.u - exact) < 0.01 * l2(mesh, exact)


@pytest.mark.parametrize("theta", [0.5, 1])
def test_a_singular_diffusivity_acts_along_its_axis_alone(theta):
    mesh = triangles(0.05)
    x, y = mesh.centroids.T
    modes = np.array([np.cos(PI * x), np.cos(4 * PI * y)])
    model = fv.Diffusion(
        mesh, np.diag([1.0, 0]), initial=modes.sum(axis=0), boundary=fv.NoFlow(), theta=theta
    )
    amplitudes = np.linalg.lstsq(modes.T, model.run(0.2, dt=0.01).u)[0]
    factor = (1 - (1 - theta) * 0.01 * PI**2) / (1 + theta * 0.01 * PI**2)
    assert amplitudes[0] == pytest.approx(factor**20, rel=0.005)
    assert amplitudes[1] == pytest.approx(1, abs=0.01)  # with ten cells to a wave


@pytest.mark.slow
def test_a_plume_with_no_transverse_dispersivity():
    def plume(x, y, t=0.0):
        along, across = 0.8 * (x - 0.4) + 0.6 * (y - 0.4), 0.8 * (y - 0.4) - 0.6 * (x - 0.4)
        spread = 0.01 + 2 * 0.03 * t
        return 0.1 / spread**0.5 * np.exp(-((along - t) ** 2) / (2 * spread) - across**2 / 0.02)

    meshes, errors = [triangles(0.05), triangles(0.025)], []
    for mesh in meshes:
        flow = fv.Darcy(mesh, 1, boundary=fv.Dirichlet(lambda x, y: -0.8 * x - 0.6 * y)).solve()
        model = fv.Transport(
            flow, 1, (0.03, 0), initial=lambda x, y: plume(x, y), boundary=fv.Dirichlet(plume)
        )
        last = model.run(0.15)
        exact = plume(*last.points.T, 0.15)
        errors.append(l2(mesh, last.concentration - exact) / l2(mesh, exact))
        assert last.budget.imbalance < 1e-12
    assert errors[1] < 0.01 and order(meshes, errors) >= 1.5


@pytest.mark.parametrize("ratio", [1e4, 1e6])
def test_a_rough_velocity_across_the_strong_axis_is_warned_of_when_it_carries(ratio):
    axes = np.array([[0.8, -0.6], [0.6, 0.8]])

    def carried(head):
        tensor = axes @ np.diag([1, 1 / ratio]) @ axes.T
        flow = fv.Darcy(triangles(0.05), tensor, boundary=fv.Dirichlet(head)).solve()
        return fv.Transport(flow, 0.3, boundary=fv.Outflow())

    carried(lambda x, y: 0.8 * y - 0.6 * x)  # which is exact
    with pytest.warns(fv.FvkitWarning, match="velocities are rough"):
        carried(lambda x, y: (0.8 * x + 0.6 * y) ** 2 / ratio - (0.8 * y - 0.6 * x) ** 2)
