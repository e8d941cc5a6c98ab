"""Transport-collapse in 2D, and its means over any mesh."""

import meshio
import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay

import fvkit as fv

BURGERS = fv.laws.burgers()
BOX = ((-3, 3), (-3, 3))
SIDES = ("left", "right", "bottom", "top")


def square(x, y):
    return np.where((abs(x) <= 1) & (abs(y) <= 1), 1, -1)


def breniers_solution(x, y, t):
    xi, eta = (x - y) / 2, (x + y) / 2
    half = np.maximum(1 - abs(xi), 1e-300)
    a = -half - t
    b = a + 2 * np.sqrt(2 * t * half)
    inside = (a < eta) & (eta < b)
    return np.where(inside, -1 + 2 * (eta - a) / (b - a + ~inside) * np.sqrt(2 * half / t), -1)


def error_of(state):
    index = np.arange(121_393)
    points = 4 * (np.column_stack([index, index * 75_025 % len(index)]) + 0.5) / len(index) - 3
    return 16 * np.abs(state.sample("u", points) - breniers_solution(*points.T, state.t)).mean()


# The errors are those of an independent implementation.
@pytest.mark.parametrize(
    ("dw", "dy", "count", "error"), [(0.2, 0.02, 2000, 0.62), (0.1, 0.005, 16_000, 0.29)]
)
def test_breniers_square(dw, dy, count, error):
    first, last = fv.TransportCollapse((BURGERS, BURGERS), square, BOX, dw, dy).evolve(2, dt=dw)
    assert len(first.particles) == count
    assert error_of(last) == pytest.approx(error, rel=0.03)
    assert last.budget.storage == pytest.approx(0, abs=1e-11)


def test_first_order_when_the_shifts_are_not_whole_rows():
    errors = [
        error_of(
            fv.TransportCollapse(BURGERS, square, BOX, 0.1 / n, 1 / (53 * n), velocity=(1, 1)).run(
                2, dt=0.11 / n
            )
        )
        for n in (1, 2)
    ]
    assert errors[0] < 0.35
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.15)


def test_rows_that_are_not_thin_warn_and_still_do_not_drift():
    model = fv.TransportCollapse(fv.laws.linear(), square, BOX, 1, 0.1, velocity=(0, 0.3))
    with pytest.warns(fv.FvkitWarning, match="dy = 0.1 is not small beside dt = 0.1"):
        state = model.run(4, dt=0.1)
    assert state.particles.y.mean() == pytest.approx(1.2)


def by_levels(u, shifts, pad):
    """One step of formula 4.11 on whole cells: move each level of the padded data, and add up."""
    wide, margin = pad(u), (len(pad(u)) - len(u)) // 2
    moved = sum(np.roll(wide > k, shift[::-1], (0, 1)) * 1 for k, shift in enumerate(shifts))
    return moved[margin:-margin, margin:-margin]


@settings(max_examples=100)
@given(st.integers(0, 10**6), st.sampled_from(["particles", "levels", "plane"]))
def test_whole_cell_moves_agree_with_brute_force_for_every_boundary(seed, form):
    random = np.random.default_rng(seed)
    ny, nx = random.integers(2, 7, 2)
    u = random.integers(0, 5, (ny, nx))
    u.flat[:2] = 0, 4
    shifts = random.integers(-8, 9, (4, 2)) // random.choice([1, 4])
    tables = np.cumsum([random.normal(size=2), *shifts], axis=0).T
    periodic = tuple(random.random(2) < 0.3)
    outside = random.integers(-3, 5, 4)  # negative for an outflow
    boundary = {
        name: fv.Outflow() if outside[side] < 0 else fv.Dirichlet(outside[side])
        for side, name in enumerate(SIDES)
        if not periodic[side // 2]
    }

    def pad(values, width=8):
        for side in (0, 1, 2, 3) if form == "levels" else (2, 3, 0, 1):  # the last has the corners
            widths = np.zeros((2, 2), int)
            widths[1 - side // 2, side % 2] = width
            if periodic[side // 2]:
                values = np.pad(values, widths.max(1, keepdims=True) * (side % 2), "wrap")
            elif outside[side] < 0 or form == "plane":
                values = np.pad(values, widths, "edge")
            else:
                values = np.pad(values, widths, constant_values=outside[side])
        return values

    model = fv.TransportCollapse(
        tuple((lambda w, table=table: np.interp(w, range(5), table)) for table in tables),
        u,
        ((0, nx), (0, ny)),
        dw=1,
        boundary=None if form == "plane" else boundary,
        periodic=periodic,
        **({"diffusivity": 0} if form == "levels" else {"dy": 1}),
    )
    margin = 24 * (form == "plane")  # so wide that its own edges cannot matter
    expected = pad(u, margin)
    for state in model.evolve(3, dt=1, every=1):
        assert state.u == pytest.approx(expected[margin:, margin:][:ny, :nx].ravel(), abs=1e-11)
        assert sum(state.budget.values()) == pytest.approx(state.budget.storage, abs=1e-9)
        if form != "levels":
            assert len(set(state.particles.label)) == len(state.particles)
        expected = by_levels(expected, shifts, pad)


@given(st.integers(0, 10**6), st.sampled_from([5, 13.7, 100, 1e4]))
def test_amount_bounds_and_variation_at_any_step(seed, courant):
    u = np.random.default_rng(seed).integers(-3, 4, (6, 5))
    flux = (lambda w: np.sin(2 * w), lambda w: w**2 / 5)
    model = fv.TransportCollapse(flux, u, ((0, 5), (0, 6)), dw=0.5, dy=1, periodic=True)
    variations = []
    for state in model.evolve(3 * courant, courant, every=courant):
        assert state.u.sum() == pytest.approx(u.sum(), abs=1e-8)
        particles = state.particles
        assert u.min() < particles.w.min() < particles.w.max() < u.max()
        # The rows are constant between these positions, so the sum along y is exact.
        edges = np.unique([0, *particles.x, 5])
        points = np.stack(np.meshgrid((edges[1:] + edges[:-1]) / 2, np.arange(6) + 0.5), axis=-1)
        rows = state.sample("u", points.reshape(-1, 2)).reshape(6, -1)
        along_y = np.abs(rows - np.roll(rows, 1, axis=0)).sum(axis=0) @ np.diff(edges)
        along_x = np.abs(rows - np.roll(rows, 1, axis=1)).sum()
        variations.append((along_x, along_y))
    assert (np.diff(variations, axis=0) <= 1e-7).all()


def test_data_that_vary_along_the_sides_and_in_time():
    def exact(x, y, t):
        return np.sin(3 * (x - t)) * np.cos(2 * (y + t / 2))

    errors = []
    for h in (0.04, 0.02):
        state = fv.TransportCollapse(
            fv.laws.linear(),
            exact,
            ((0, 1), (0, 1)),
            dw=h,
            dy=h / 10,
            boundary=fv.Dirichlet(exact),
            velocity=(1, -0.5),
            cells=50,
        ).run(1, dt=h)
        errors.append(np.abs(state.u - exact(*state.points.T, 1)).mean())
        assert errors[-1] < h / 2
        assert state.budget.imbalance < 1e-12
    assert errors[0] / errors[1] > 1.7
    # The integrals of velocity · normal times the exact solution, along two of the sides.
    s = (np.arange(400) + 0.5) / 400
    assert state.budget["left"] == pytest.approx(exact(0, s, s[:, None]).mean(), abs=0.005)
    assert state.budget["bottom"] == pytest.approx(-exact(s, 0, s[:, None]).mean() / 2, abs=0.005)


@pytest.mark.parametrize("form", [{"dy": 0.25}, {"diffusivity": 0, "boundary": fv.Outflow()}])
@pytest.mark.parametrize("polygons", [False, True])
def test_means_over_any_mesh_are_exact(form, polygons):
    random = np.random.default_rng(1)
    values = random.integers(0, 6, (4, 5))
    points = np.vstack([random.random((30, 2)), [(0, 0), (0, 1), (1, 0), (1, 1)]])
    mesh = fv.Mesh(points, Delaunay(points).simplices)
    if polygons:  # an L and the square that completes it
        points = [(0, 0), (1, 0), (1, 0.4), (0.33, 0.4), (0.33, 1), (0, 1), (1, 1)]
        mesh = fv.Mesh(points, [[0, 1, 2, 3, 4, 5], [3, 2, 6, 4]])
    model = fv.TransportCollapse((BURGERS, BURGERS), values, ((0, 1), (0, 1)), dw=1, **form)

    j, i = np.indices(values.shape).reshape(2, -1)
    blocks = shapely.box(i / 5, j / 4, (i + 1) / 5, (j + 1) / 4)
    outlines = np.split(mesh.points[mesh.cell_vertices], mesh.cell_offsets[1:-1])
    shared = [shapely.area(shapely.intersection(shapely.Polygon(o), blocks)) for o in outlines]
    assert model.run(0).on(mesh).u == pytest.approx(shared @ values.ravel() / mesh.volumes, 1e-10)


def test_output_and_probes(tmp_path):
    model = fv.TransportCollapse(fv.laws.linear(), square, BOX, velocity=(1, 0.5), cells=(30, 24))
    state = model.run(1, 0.25, every=0.5, output=tmp_path / "a.pvd", probes={"gauge": (1.7, 0)})
    assert state.probes["gauge"]["t"].tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert state.probes["gauge"]["u"] == pytest.approx([-1, -1, -1, 0.5, 1])
    assert meshio.read(tmp_path / "a_0002.vtu").cell_data["u"][0].tolist() == state.u.tolist()

    moved = state.on(fv.rectangle((0, 8), (0, 1), (4, 1)))
    moved.write(tmp_path / "b.vtu")
    assert meshio.read(tmp_path / "b.vtu").cell_data["u"][0] == pytest.approx([1, -1, -1, -1])
