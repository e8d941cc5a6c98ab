import numpy as np
import pytest
from hyperbolic_systems import gas
from hypothesis import given
from hypothesis import strategies as st
from meshing import l1, order, shaken, triangles
from running import run_case

import fvkit as fv

# Toro (2009), tables 4.1 and 4.3: the two states, the time, and the star pressure and velocity.
TORO = [
    ((1, 0, 1), (0.125, 0, 0.1), 0.25, (0.30313, 0.92745)),
    ((1, -2, 0.4), (1, 2, 0.4), 0.15, (0.00189, 0)),
    ((1, 0, 1000), (1, 0, 0.01), 0.012, (460.894, 19.5975)),
    ((1, 0, 0.01), (1, 0, 100), 0.035, (46.0950, -6.19633)),
    ((5.99924, 19.5975, 460.894), (5.99242, -6.19633, 46.0950), 0.035, (1691.64, 8.68975)),
]
VACUUM = (1, -8, 0.4), (1, 8, 0.4), 0.04, (0, 0)


def tube(n, left, right, **options):
    mesh = fv.interval(0, 1, n)
    rho, u, p = np.where(mesh.centroids < 0.5, left, right).T
    return gas(mesh, rho, u, 0, p, boundary=fv.Outflow(), **options)


@pytest.mark.parametrize(("left", "right", "t", "star"), [*TORO, VACUUM])
def test_the_exact_solution_has_toros_values_and_conserves(left, right, t, star):
    exact = fv.exact.euler_riemann(left, right)
    assert (exact.star_pressure, exact.star_velocity) == pytest.approx(star, rel=1e-5, abs=5e-6)

    def unknowns(rho, u, p):
        return np.array([rho, rho * u, p / 0.4 + rho * u * u / 2])

    def flux(rho, u, p):
        return unknowns(rho, u, p) * u + [0, p, p * u]

    x = (np.arange(200_000) + 0.5) / 100_000 - 1
    expected = unknowns(*left) + unknowns(*right) + t * (flux(*left) - flux(*right))
    assert 2 * unknowns(*exact(x, t)).mean(axis=1) == pytest.approx(expected, rel=1e-4, abs=1e-3)
    assert np.transpose(exact([-1e-9, 1e-9], 0)) == pytest.approx(np.array([left, right]))


@pytest.mark.parametrize("scheme", ["hllc", "hll", "rusanov"])
@pytest.mark.parametrize(("left", "right", "t", "_"), [*TORO, VACUUM])
def test_riemann_problems_converge(left, right, t, _, scheme):
    exact, errors = fv.exact.euler_riemann(left, right, position=0.5), []
    for n in (100, 800):
        state = tube(n, left, right, scheme=scheme).run(t)
        assert min(state.rho.min(), state.p.min()) > 0
        assert state.budget.imbalance < 1e-14
        rho, _, p = exact(state.points[:, 0], t)
        errors.append([np.abs(a - b).sum() / b.sum() for a, b in ((state.rho, rho), (state.p, p))])
    # A contact's order is 2/3. A true vacuum, which is beyond Toro's problems, comes more slowly.
    assert (np.log2(np.divide(*errors)) / 3 > (0.3 if left == VACUUM[0] else 0.6)).all()
    assert max(errors[1]) < 0.03


def test_hllc_keeps_a_contact_at_rest():
    state = tube(20, (1.4, 0, 1), (1, 0, 1)).run(2)
    assert state.rho == pytest.approx(np.repeat([1.4, 1], 10), abs=1e-14)


@pytest.mark.slow
def test_the_two_forms_of_the_data_agree():
    mesh, boundary = fv.interval(0, 1, 50), fv.Wall()
    rho = 1 + (mesh.centroids[:, 0] < 0.4)
    one = gas(mesh, rho, 0.5, 0, 2, boundary=boundary).run(0.3)
    conserved = {"r": rho, "m": 0.5 * rho, "E": 5 + rho / 8}
    other = fv.HyperbolicSystem(mesh, fv.laws.euler(), conserved, boundary=boundary).run(0.3)
    assert np.array([other.r, other.m, other.E, other.pressure]) == pytest.approx(
        np.array([one.rho, one.momentum_x, one.energy, one.p]), abs=1e-12
    )
    assert list(other.budgets) == ["r", "m", "E"]
    assert other.velocity == pytest.approx(one.velocity, abs=1e-12)


def entropy_wave(x, y, t):
    return 1 + 0.2 * np.sin(2 * np.pi * (x + y - 1.5 * t))


@pytest.mark.slow
def test_a_smooth_wave_on_triangles_is_of_second_order():
    meshes, errors = [triangles(size) for size in (1 / 16, 1 / 32, 1 / 64)], []
    outside = fv.Dirichlet({"rho": entropy_wave, "u": 1, "v": 0.5, "p": 1})
    for mesh in meshes:
        state = gas(mesh, entropy_wave, 1, 0.5, 1, boundary=outside).run(0.2)
        errors.append(l1(mesh, state.rho - entropy_wave(*mesh.centroids.T, 0.2)))
        assert state.budget.imbalance < 1e-13
    assert order(meshes, errors) > 1.8


@pytest.mark.slow
def test_a_standing_sound_wave_on_triangles_is_of_second_order():
    def pressure(x, y, t):
        return np.cos(np.pi * x) * np.cos(np.pi * y) * np.cos(2**0.5 * np.pi * 2 * t)

    meshes, errors = [triangles(size) for size in (1 / 16, 1 / 32, 1 / 64)], []
    for mesh in meshes:
        initial, law = {"p": pressure, "u": 0, "v": 0}, fv.laws.acoustics(2, 8)
        state = fv.HyperbolicSystem(mesh, law, initial, boundary=fv.Wall()).run(0.3)
        errors.append(l1(mesh, state.p - pressure(*mesh.centroids.T, 0.3)))
    assert order(meshes, errors) > 1.8


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [1e-4, 0.25, 3600])
def test_a_jump_in_impedance_takes_the_exact_state_on_triangles(ratio):
    mesh = triangles(1 / 40, split=True).with_cell_group("first", lambda x: x < 0.5)
    medium, step = {"first": 1, "*": ratio}, {"first": 1, "*": 0}
    initial, law = {"p": step, "u": step, "v": 0}, fv.laws.acoustics(medium, medium)
    sides = {"left": fv.Dirichlet({"p": 1, "u": 1, "v": 0}), "right": fv.Outflow(), "*": fv.Wall()}
    state = fv.HyperbolicSystem(mesh, law, initial, boundary=sides).run(0.4)
    near = np.abs(mesh.centroids[:, 0] - 0.5) < 0.1
    assert state.p[near].mean() == pytest.approx(2 * ratio / (1 + ratio), abs=1e-3)
    assert state.u[near].mean() == pytest.approx(2 / (1 + ratio), abs=1e-3)


@given(st.integers(0, 999), st.sampled_from(["hllc", "hll"]), st.booleans())
def test_rough_gas_stays_positive_and_is_conserved(seed, scheme, local_steps):
    mesh, random = shaken(7, kind="mixed"), np.random.default_rng(seed)
    rho, p = 10 ** random.uniform(-5, 1, (2, mesh.n_cells))
    u, v = random.normal(0, 5, (2, mesh.n_cells))
    model = gas(mesh, rho, u, v, p, boundary=fv.Wall(), scheme=scheme, local_steps=local_steps)
    first, last = model.evolve(0.004)
    assert min(last.rho.min(), last.p.min()) > 0
    assert last.budget.imbalance < 1e-13
    for name in ("rho", "energy"):
        totals = [mesh.volumes @ state.fields[name] for state in (first, last)]
        assert totals[1] == pytest.approx(totals[0], rel=1e-13)
    # A probe makes the steps come one by one, and those that are taken again must not differ.
    assert np.array_equal(model.run(0.004, probes={"a": (0.5, 0.5)}).p, last.p)


def test_local_steps_agree_with_global_ones():
    mesh = fv.interval(np.r_[0:0.45:45j, 0.451:0.55:100j, 0.56:1:45j])
    rho, p = np.where(mesh.centroids < 0.5, (1, 1), (0.125, 0.1)).T
    local, whole = (
        gas(mesh, rho, 0, 0, p, boundary=fv.Wall(), local_steps=local).run(0.2)
        for local in (True, False)
    )
    exact = fv.exact.euler_riemann((1, 0, 1), (0.125, 0, 0.1), position=0.5)
    errors = [l1(mesh, s.rho - exact.density(mesh.centroids[:, 0], 0.2)) for s in (local, whole)]
    assert local.steps < whole.steps / 4
    assert errors[0] < 1.1 * errors[1]
    assert local.budget.imbalance < 1e-14


def test_sods_tube(tmp_path):
    case = run_case("sod_tube", tmp_path)
    assert case.error < 2.6e-3
    assert case.gas.budgets["momentum_x"]["*"] == pytest.approx(0.9 * 0.2, rel=1e-12)


@pytest.mark.slow
def test_sound_at_an_interface(tmp_path):
    case = run_case("sound_at_an_interface", tmp_path)
    assert (case.reflected, case.transmitted) == pytest.approx((0.9381, 1.9381), rel=0.01)
    assert np.abs(case.sound.p - case.exact(case.x, case.sound.t)).mean() < 1e-3


@pytest.mark.slow
def test_the_supersonic_wedge(tmp_path):
    case = run_case("supersonic_wedge", tmp_path)
    assert np.degrees(case.angle) == pytest.approx(36.94, abs=0.01)  # NACA Report 1135
    assert np.degrees(case.found_angle) == pytest.approx(36.94, abs=0.3)
    assert case.found_pressure == pytest.approx(case.pressure, rel=2e-3)
    assert case.air.budget.imbalance < 1e-12


def test_the_usual_names_in_another_order_are_refused():
    swapped = {"u": 3, "rho": 1, "p": 1}
    with pytest.raises(fv.InputError, match="must be rho, u, p"):
        fv.HyperbolicSystem(fv.interval(0, 1, 4), fv.laws.euler(), swapped, boundary=fv.Outflow())
