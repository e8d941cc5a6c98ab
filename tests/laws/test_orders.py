"""Second order, the classical schemes, and splitting."""

import numpy as np
import pytest
from meshing import l1, order, triangles

import fvkit as fv

RING = fv.interval(0, 1, 40, periodic=True)
ROUGH = np.random.default_rng(0).random(40)
NU = 0.6


def one_step(speed=1, **options):
    model = fv.ConservationLaw(RING, fv.laws.linear(speed), initial=ROUGH, **options)
    return model.run(NU / 40, dt=NU / 40).u


def hill(x, y):
    return np.exp(-40 * ((x - 0.4) ** 2 + (y - 0.4) ** 2))


def errors(meshes, exact, t, *arguments, **options):
    states = [fv.ConservationLaw(mesh, *arguments, **options).run(t) for mesh in meshes]
    return [l1(s.mesh, s.u - exact(*s.points.T, t)) for s in states]


@pytest.mark.parametrize(
    ("options", "q"),
    [
        ({"scheme": "upwind"}, NU),
        ({"scheme": "left"}, NU),
        ({"scheme": "right", "allow_unstable": True}, -NU),
        ({"scheme": "lax-friedrichs"}, 1),
        ({"scheme": "lax-wendroff"}, NU**2),
        ({"scheme": "centred", "allow_unstable": True}, 0),
        ({"scheme": "three-point", "q": 0.7}, 0.7),
    ],
)
def test_three_point_schemes_have_their_viscosity(options, q):
    before, after = np.roll(ROUGH, 1), np.roll(ROUGH, -1)
    expected = ROUGH - NU / 2 * (after - before) + q / 2 * (after - 2 * ROUGH + before)
    assert one_step(**options) == pytest.approx(expected, abs=1e-14)


def test_the_implicit_centred_scheme_solves_its_equation():
    u = one_step(scheme="centred-implicit")
    assert u + NU / 2 * (np.roll(u, -1) - np.roll(u, 1)) == pytest.approx(ROUGH, abs=1e-13)


@pytest.mark.parametrize("speed", [1, -1])
@pytest.mark.parametrize(
    ("options", "phi"),
    [
        ({"scheme": "beam-warming"}, lambda r: r),
        ({"limiter": "unlimited"}, lambda r: (1 + r) / 2),
        ({"limiter": None}, lambda r: np.clip(np.minimum(2 * r, (1 + r) / 2), 0, 2)),
        ({"limiter": "minmod"}, lambda r: np.clip(r, 0, 1)),
        ({"limiter": "superbee"}, lambda r: np.maximum(np.clip(2 * r, 0, 1), np.clip(r, 0, 2))),
        ({"limiter": "van Leer"}, lambda r: (r + abs(r)) / (1 + abs(r))),
        ({"limiter": "ultrabee"}, lambda r: np.clip(2 * r / NU, 0, 2 / (1 - NU))),
    ],
)
def test_limiters_are_swebys(options, phi, speed):
    u = ROUGH[::speed]
    ahead = np.roll(u, -1) - u
    flux = u + (1 - NU) / 2 * phi(np.roll(ahead, 1) / ahead) * ahead
    result = one_step(speed, order=1 + ("limiter" in options), **options)
    assert result[::speed] == pytest.approx(u - NU * (flux - np.roll(flux, 1)), abs=1e-13)


@pytest.mark.parametrize(
    "options",
    [
        {"scheme": "centred"},
        {"scheme": "right"},
        {"scheme": "left", "speed": -1},
        {"scheme": "three-point", "q": 1.1},
        {"scheme": "three-point", "q": 0.35},
    ],
)
def test_an_unstable_choice_needs_consent(options):
    with pytest.raises(fv.StepError, match="allow_unstable=True"):
        one_step(**options)


def test_beam_warming_is_stable_up_to_a_courant_number_of_two():
    model = fv.ConservationLaw(RING, fv.laws.linear(), initial=ROUGH, scheme="beam-warming")
    assert model.run(0.05, dt=0.05).u == pytest.approx(np.roll(ROUGH, 2))
    with pytest.raises(fv.StepError):
        model.run(1, dt=0.051)


@pytest.mark.parametrize(
    "options",
    [
        {"scheme": "lax-wendroff"},
        {"scheme": "beam-warming"},
        {"order": 2},
        {"order": 2, "stepping": "heun"},
        {"order": 2, "scheme": "rusanov"},
    ],
)
def test_smooth_burgers_is_of_second_order(options):
    def data(x):
        return 0.5 + np.sin(2 * np.pi * x)

    exact = fv.exact.characteristics(fv.laws.burgers(), data, (0, 1), periodic=True)
    meshes = [fv.interval(0, 1, n, periodic=True) for n in (200, 400, 800)]
    assert (
        order(meshes, errors(meshes, exact, 0.08, fv.laws.burgers(), None, data, **options)) >= 1.9
    )


@pytest.mark.parametrize("scheme", ["lax-wendroff", "richtmyer", "beam-warming"])
@pytest.mark.parametrize("form", ["conservative", "advective"])
@pytest.mark.parametrize(
    "speed",
    [
        lambda x: 1 + 0.5 * np.sin(2 * np.pi * x),
        lambda x, t: (0.2 + 0.5 * np.sin(2 * np.pi * x)) * np.cos(2 * t),
    ],
)
def test_a_varying_speed_keeps_the_second_order(speed, form, scheme):
    def data(x):
        return 2 + np.sin(2 * np.pi * x)

    exact = fv.exact.advection(speed, data, periodic=(0, 1), form=form)
    meshes = [fv.interval(0, 1, n, periodic=True) for n in (200, 400)]
    found = errors(meshes, exact, 0.5, fv.laws.linear(), speed, data, scheme=scheme, form=form)
    assert order(meshes, found) >= 1.9


@pytest.mark.slow
@pytest.mark.parametrize(("form", "growth"), [("conservative", 0.5), ("advective", 0)])
def test_split_lax_wendroff_is_of_second_order_in_a_flow_that_diverges(form, growth):
    def exact(x, y, t):
        return hill(0.4 + x * np.exp(-1.5 * t), 0.4 + y * np.exp(t)) * np.exp(-growth * t)

    meshes = [fv.rectangle((-1, 1), (-1, 1), (n, n)) for n in (100, 200)]
    arguments = fv.laws.linear(), lambda x, y: (1.5 * x, -y), exact, fv.Dirichlet(0), "lax-wendroff"
    found = errors(meshes, exact, 0.3, *arguments, splitting="strang", form=form)
    assert order(meshes, found) >= 1.9


def test_lax_wendroff_is_of_second_order_for_a_nonlinear_flux_and_a_varying_speed():
    def speed(x):
        return 1 + 0.5 * np.sin(2 * np.pi * x)

    def exact(x, t):  # a u² / 2 is constant along dx/dt = a u, so this state is steady
        return speed(x) ** -0.5

    meshes = [fv.interval(0, 1, n, periodic=True) for n in (100, 200)]
    arguments = fv.laws.burgers(), speed, lambda x: exact(x, 0)
    assert order(meshes, errors(meshes, exact, 0.3, *arguments, scheme="lax-wendroff")) >= 1.9


@pytest.mark.parametrize("stepping", ["hancock", "heun"])
@pytest.mark.parametrize(("limiter", "least"), [("unlimited", 1.9), (None, 1.6)])
@pytest.mark.parametrize("data", [hill, lambda x, y: np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y)])
def test_the_order_on_gmsh_triangles(stepping, limiter, least, data):
    def exact(x, y, t):
        return data(x - t, y - t / 2)

    meshes = [triangles(1 / n) for n in (16, 32, 64)]
    arguments = fv.laws.linear(), (1, 0.5), exact, fv.Dirichlet(exact)
    found = errors(meshes, exact, 0.25, *arguments, order=2, limiter=limiter, stepping=stepping)
    assert order(meshes, found) >= least


def test_a_smooth_non_convex_pair_keeps_its_order_on_triangles():
    def exact(x, y, t):
        u = 2 * hill(x, y) - 1
        for _ in range(60):
            u = 2 * hill(x - t * np.cos(u), y + t * np.sin(u)) - 1
        return u

    meshes = [triangles(1 / n) for n in (16, 32, 64)]
    found = errors(meshes, exact, 0.05, (np.sin, np.cos), None, exact, fv.Dirichlet(exact), order=2)
    assert order(meshes, found) >= 1.6


def test_strang_is_of_second_order_and_lie_of_first():
    def exact(x, y, t):
        return hill(0.5 + x * np.cos(t) + y * np.sin(t) - 0.3, 0.5 + y * np.cos(t) - x * np.sin(t))

    meshes = [fv.rectangle((-1, 1), (-1, 1), (n, n)) for n in (160, 320)]
    arguments = fv.laws.linear(), lambda x, y: (-y, x), exact, fv.Dirichlet(0), "lax-wendroff"
    strang, lie = (errors(meshes, exact, 0.5, *arguments, splitting=s) for s in ("strang", "lie"))
    assert order(meshes, strang) >= 1.9
    assert order(meshes, lie) < 1.7


@pytest.mark.parametrize("options", [{}, {"order": 2, "limiter": "superbee"}])
def test_lie_splitting_is_the_1d_scheme_along_each_axis(options):
    mesh = fv.rectangle((0, 1), (0, 2), (40, 40), periodic=True)
    data = np.outer(ROUGH, ROUGH).ravel()
    model = fv.ConservationLaw(mesh, fv.laws.linear(), (1, -2), data, splitting="lie", **options)
    expected = np.outer(one_step(-1, **options), one_step(1, **options)).ravel()
    assert model.run(NU / 40, dt=NU / 40).u == pytest.approx(expected, abs=1e-13)


def test_the_split_advective_form_keeps_a_constant():
    mesh = fv.rectangle((0, 1), (0, 1), (8, 8))
    options = {"form": "advective", "splitting": "strang", "order": 2}
    model = fv.ConservationLaw(
        mesh, fv.laws.linear(), lambda x, y: (x, y * y), 3, fv.Outflow(), **options
    )
    assert model.run(1).u == pytest.approx(3, rel=1e-13)


def test_a_courant_number_near_one_does_not_flatten_the_slower_waves():
    def data(x):
        return 0.5 + np.sin(2 * np.pi * x)

    exact = fv.exact.characteristics(fv.laws.burgers(), data, (0, 1), periodic=True)
    meshes = [fv.interval(0, 1, n, periodic=True) for n in (200, 400, 800)]
    found = errors(meshes, exact, 0.08, fv.laws.burgers(), None, data, order=2, cfl=1)
    assert order(meshes, found) >= 1.9
