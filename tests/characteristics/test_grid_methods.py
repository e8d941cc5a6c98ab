"""The bicharacteristic and reference-plane methods. Throughout, g = 1."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fvkit as fv


@pytest.fixture(scope="module", params=["bicharacteristic", "reference-plane"])
def model(request):
    def build(mesh, **options):
        return fv.Characteristics2D(mesh, method=request.param, g=1, **options)

    build.method = request.param
    return build


def square(n, periodic=False):
    return fv.rectangle((0, 1), (0, 1), (n, n), periodic)


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def error(state, name, exact):
    return np.abs(state.fields[name] - exact(*state.points.T, state.t)).mean()


def simple_wave(direction):
    """An exact fan, whose velocity is linear in space."""

    def speed(x, y, t):
        return (direction[0] * x + direction[1] * y - t - 0.3) / (1.5 * (t + 4))

    return (
        lambda x, y, t: (1 + speed(x, y, t) / 2) ** 2,
        lambda x, y, t: np.outer(speed(x, y, t), direction),
    )


def test_an_oblique_wave_between_open_sides(model):
    depth, velocity = simple_wave((0.6, -0.8))
    sides = fv.Velocity(velocity)
    states = [
        model(square(n), depth=depth, velocity=velocity, boundary=sides).run(1)
        for n in (16, 32, 64)
    ]
    assert (orders([error(state, "depth", depth) for state in states]) > 1.8).all()
    assert (orders([error(state, "velocity", velocity) for state in states]) > 1.7).all()
    assert (orders([state.budget.imbalance for state in states]) > 1.7).all()


def test_a_standing_wave_between_walls(model):
    def surface(x, y, t):
        return 1e-6 * np.cos(2 * np.pi * x) * np.cos(np.pi * y) * np.cos(np.sqrt(5) * np.pi * t)

    states = [
        model(square(n), bed=-1, surface=surface, boundary=fv.Wall()).run(0.7) for n in (16, 32, 64)
    ]
    assert (orders([error(state, "surface", surface) for state in states]) > 1.8).all()
    assert states[-1].budget["*"] == 0


@pytest.mark.parametrize("axis", [0, 1])
def test_a_kelvin_wave_keeps_the_coast_on_its_right(model, axis):
    def surface(x, y, t):
        along, offshore = (x, y) if axis == 0 else (y, 1 - x)
        return 1e-6 * np.exp(-2 * offshore) * np.sin(2 * np.pi * (along - t))

    def velocity(x, y):
        return np.outer(surface(x, y, 0), np.eye(2)[axis])

    options = {"bed": -1, "surface": surface, "velocity": velocity, "coriolis": 2}
    meshes = [square(n, periodic=(axis == 0, axis == 1)) for n in (16, 32, 64)]
    states = [model(mesh, boundary=fv.Wall(), **options).run(0.9) for mesh in meshes]
    assert (orders([error(state, "surface", surface) for state in states]) > 1.8).all()


def test_a_stream_gathers_speed_down_an_oblique_slope(model):
    def velocity(t):
        return np.array([0.6, 0.8]) * 0.5 * np.tanh(0.5 * t)

    options = {"bed": lambda x, y: -0.15 * x - 0.2 * y, "depth": 1, "friction": fv.Manning(1)}
    states = [
        model(square(n), boundary=fv.Velocity(velocity), **options).run(2) for n in (8, 16, 32)
    ]
    assert (orders([np.abs(state.velocity - velocity(2)).mean() for state in states]) > 1.7).all()


@pytest.mark.parametrize(("axis", "inlet"), [(0, fv.Level), (1, fv.Radiation)])
def test_a_wave_passes_through_a_channel_as_on_massaus_net(model, axis, inlet):
    def depth(x):
        return 1 - 0.4 * np.sin(np.pi * x / 2) ** 2

    wave = inlet(lambda t: 0.02 * np.sin(2 * t) ** 5)
    net = fv.Massau(1, depth, 900, {"left": fv.Radiation(), "right": wave}, g=1).run(
        2.5, keep_net=False
    )
    low, high = (("left", "right"), ("bottom", "top"))[axis]
    options = {
        "bed": lambda x, y: -depth((x, y)[axis]),
        "boundary": {low: fv.Radiation(), high: wave, "*": fv.Wall()},
    }
    errors = []
    for n in (32, 64, 128):
        mesh = fv.rectangle((0, 1), (0, 1), (n, 4) if axis == 0 else (4, n))
        state = model(mesh, surface=0, **options).run(2.5)
        errors.append(np.abs(state.surface - net.sample("surface", state.points[:, axis])).mean())
    assert (orders(errors) > 1.8).all()
    assert state.budget[high] == pytest.approx(net.budget["right"], rel=2e-3)


@given(seed=st.integers(0, 1000))
def test_still_water_stays_still_over_any_bed(model, seed):
    bed = np.random.default_rng(seed).uniform(-1.3, -1, 36)
    sides = {"left": fv.Radiation(), "top": fv.Level(0.2), "*": fv.Wall()}
    state = model(square(6), bed=bed, surface=0.2, coriolis=1, boundary=sides).run(0.5)
    assert np.abs(state.velocity).max() < 1e-13


@given(
    seed=st.integers(0, 1000),
    froude=st.floats(0, 0.9),
    angle=st.floats(0, 2 * np.pi),
    width=st.floats(0.1, 10),
)
def test_noise_does_not_grow_at_the_limit(model, seed, froude, angle, width):
    noise = 1e-8 * np.random.default_rng(seed).standard_normal(256)
    u, v = froude * np.cos(angle), froude * np.sin(angle)
    along, across = 16 * (abs(u) + 1) / width, 16 * (abs(v) + 1)
    butler = model.method == "bicharacteristic"
    limit = 1 / (np.hypot(along, across) if butler else max(along / 3, across))
    mesh = fv.rectangle((0, width), (0, 1), (16, 16), periodic=True)
    stream = model(mesh, depth=1 + noise, velocity=(u, v))
    state = stream.run(60 * limit, dt=0.9999 * limit)
    assert np.linalg.norm(state.depth - 1) <= np.linalg.norm(noise)
    with pytest.raises(fv.StepError, match="stability limit"):
        stream.run(1, dt=1.001 * limit)


@pytest.mark.parametrize(
    ("ends", "banks", "coriolis"),
    [
        (fv.Wall(), fv.Wall(), 2),
        (fv.Level(0), fv.Level(0), 0),
        (fv.Level(0), fv.Radiation(level=0), 2),
        (fv.Radiation(level=0), fv.Velocity((0, 0)), 0),
        (fv.Velocity((0, 0)), fv.Level(0), 2),
    ],
)
def test_noise_does_not_grow_at_the_sides(model, ends, banks, coriolis):
    noise = 1e-8 * np.random.default_rng(0).standard_normal(56)
    mesh, sides = fv.rectangle((0, 1), (0, 1), (8, 7)), {"left": ends, "right": ends, "*": banks}
    state = model(mesh, bed=-1, surface=noise, coriolis=coriolis, boundary=sides).run(25)
    assert (state.surface**2).sum() + (state.velocity**2).sum() < (noise**2).sum()


def test_the_order_of_the_cells_does_not_matter(model):
    mesh, order = square(8), np.random.default_rng(0).permutation(64)
    shuffled = fv.Mesh(mesh.points, mesh.cell_vertices.reshape(-1, 4)[order])
    options = {"depth": lambda x, y: 1 + 0.05 * x * y**2, "boundary": fv.Radiation()}
    one, other = (model(m, **options).run(1, probes={"a": (0.3, 0.6)}) for m in (mesh, shuffled))
    assert other.velocity == pytest.approx(one.velocity[order], abs=1e-13)
    assert other.probes["a"]["depth"] == pytest.approx(one.probes["a"]["depth"], abs=1e-13)


def test_a_run_goes_on_from_a_state(model):
    depth, velocity = simple_wave((0.6, 0.8))
    wave = model(square(8), depth=depth, velocity=velocity, boundary=fv.Velocity(velocity))
    whole, resumed = wave.run(1, every=0.5), wave.run(1, start=wave.run(0.5))
    assert np.array_equal(resumed.velocity, whole.velocity)
    assert resumed.budget["*"] == whole.budget["*"]


def test_bores_and_supercritical_flow_are_not_passed_over(model):
    with pytest.warns(fv.FvkitWarning, match="bore"):
        model(square(16), depth=lambda x: 1 + 0.3 * (x < 0.5), boundary=fv.Wall()).run(0.1)
    sheet = model(
        square(8), bed=lambda x: -0.3 * x, depth=1, boundary=fv.Velocity(lambda t: (0.3 * t, 0))
    )
    with pytest.raises(fv.StepError, match=r"supercritical.* at t = 3\.3"):
        sheet.run(5)


@pytest.mark.parametrize(
    ("mesh", "options", "cause"),
    [
        (fv.interval(0, 1, 9), {}, "equal rectangles"),
        (fv.Mesh(square(5).points ** 2, square(5).cell_vertices.reshape(-1, 4)), {}, "equal rect"),
        (fv.Mesh(square(5).points, square(5).cell_vertices.reshape(-1, 4)[1:]), {}, "full grid"),
        (square(3), {}, "at least 4 by 2"),
        (square(4), {"surface": 1}, "not both"),
        (square(4), {"depth": lambda x: 0.5 - x}, "dry in cell 2"),
        (square(4), {"velocity": (3, 3)}, "supercritical in cell 0"),
        (square(4), {"method": "kravtchenko"}, "reference-plane"),
        (square(4), {"boundary": fv.Discharge(1)}, "fv.Velocity"),
    ],
)
def test_bad_models_are_refused(mesh, options, cause):
    with pytest.raises(fv.InputError, match=cause):
        fv.Characteristics2D(mesh, **{"depth": 1, "boundary": fv.Wall()} | options)


def five_point(mesh, **options):
    return fv.Characteristics2D(mesh, method="five-point", g=1, **options)


def test_the_five_point_method_is_of_first_order_and_well_balanced():
    depth, velocity = simple_wave((0.6, -0.8))
    wave = {"depth": depth, "velocity": velocity, "boundary": fv.Velocity(velocity)}
    states = [five_point(square(n), **wave).run(1) for n in (16, 32, 64)]
    assert orders([error(state, "depth", depth) for state in states]) == pytest.approx(1, abs=0.2)
    lake = five_point(square(6), bed=lambda x, y: x * y - 2, surface=0, boundary=fv.Wall())
    assert np.abs(lake.run(0.5).velocity).max() < 1e-13


@given(froude=st.floats(0, 0.95), angle=st.floats(0, 2 * np.pi), width=st.floats(0.1, 10))
def test_noise_does_not_grow_at_the_five_point_limit(froude, angle, width):
    noise = 1e-8 * np.random.default_rng(0).standard_normal(64)
    u, v = froude * np.cos(angle), froude * np.sin(angle)
    limit = 2 / 3 / np.hypot(8 * (abs(u) + 1) / width, 8 * (abs(v) + 1))
    mesh = fv.rectangle((0, width), (0, 1), (8, 8), periodic=True)
    state = five_point(mesh, depth=1 + noise, velocity=(u, v)).run(40 * limit, dt=0.9999 * limit)
    assert np.linalg.norm(state.depth - 1) <= np.linalg.norm(noise)
