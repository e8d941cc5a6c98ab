"""Norms, total variation, the entropy residual and convergence studies."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from meshing import shaken

import fvkit as fv
from fvkit.analysis import Convergence, convergence, entropy_residual, error, norm, total_variation

UNEVEN = fv.interval([0, 1, 3, 6])
BURGERS = fv.laws.burgers()


def sine(x, t):
    return np.sin(2 * np.pi * (x - t))


def advected(cells, until=0.5, dt=None, **options):
    mesh = fv.interval(0, 1, cells, periodic=True)
    return fv.ConservationLaw(mesh, fv.laws.linear(), initial=sine, **options).run(until, dt)


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200, 0])
def test_norms_by_hand(scale):
    found = [norm(UNEVEN, scale * np.array([3, -2, 1]), p) for p in (1, 2, np.inf)]
    assert found == pytest.approx([10 * scale, 20**0.5 * scale, 3 * scale], rel=1e-14, abs=0)


def test_a_vector_counts_by_its_length():
    mesh = shaken(4, kind="mixed")
    assert norm(mesh, np.tile([3, -4], (mesh.n_cells, 1)), 3) == pytest.approx(5)
    assert norm(UNEVEN, [[-1], [-1], [-1]]) == pytest.approx(6)


def test_total_variation_counts_a_periodic_seam():
    assert total_variation(UNEVEN, [3, -2, 1]) == 8
    assert total_variation(fv.interval([0, 1, 3, 6], periodic=True), [3, -2, 1]) == 10


def test_the_total_variation_of_a_step_is_its_height_times_its_perimeter():
    ell = [(1, 1), (3, 1), (3, 2), (2, 2), (1, 3)]
    mesh = fv.polygon([(0, 0), (4, 0), (4, 4), (0, 4)], 0.5, regions={"inside": ell})
    values = 3.0 * np.isin(np.arange(mesh.n_cells), mesh.cell_groups["inside"])
    assert total_variation(mesh, values) == pytest.approx(3 * (6 + 2**0.5))


def test_an_error_is_against_points_or_means():
    state = advected(10, until=0)
    shrinkage = np.sinc(1 / 10)  # the mean of a sine over a cell, against its middle value
    assert error(state, sine, means=True) == 0
    assert error(state, sine, 2, relative=True) == pytest.approx(1 - shrinkage, rel=1e-5)


def test_a_finer_state_serves_as_the_reference():
    state, fine = advected(20), advected(2000, scheme="lax-wendroff")
    assert error(state, fine) == pytest.approx(error(state, sine), rel=1e-3)
    assert error(state, state) == 0


def test_a_steady_state_is_compared_where_its_values_live():
    mesh = fv.polygon([(0, 0), (1, 0), (1, 1), (0, 1)], 0.2)
    flow = fv.Darcy(mesh, conductivity=1, boundary=fv.Dirichlet(lambda x, y: x - 2 * y)).solve()
    assert error(flow, lambda x, y: x - 2 * y, np.inf) < 1e-10
    assert error(flow, (-1, 2), np.inf, field="velocity") < 1e-10


def test_the_entropy_residual_is_that_of_crandall_and_majda():
    def godunov(left, right):
        return np.maximum(np.maximum(left, 0) ** 2, np.minimum(right, 0) ** 2) / 2

    u, k, dt = np.random.default_rng(0).uniform(-1, 1, 30), 0.2, 0.3
    model = fv.ConservationLaw(fv.interval(0, 30, 30, periodic=True), BURGERS, initial=u)
    above, below = np.maximum(u, k), np.minimum(u, k)
    flux = godunov(above, np.roll(above, -1)) - godunov(below, np.roll(below, -1))
    expected = (abs(model.run(dt, dt).u - k) - abs(u - k)) / dt + flux - np.roll(flux, 1)
    assert entropy_residual(model, k, dt) == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize(("left", "scheme"), [(1, "godunov"), (-1, "roe-uncorrected")])
def test_a_stationary_shock_makes_the_entropy_that_its_jump_says(left, scheme):
    mesh, k = fv.interval(-1, 1, 20), np.array([-2, -0.5, 0, 0.9])
    model = fv.ConservationLaw(mesh, BURGERS, None, lambda x: -left * np.sign(x), fv.Outflow())
    made = entropy_residual(replace(model, scheme=scheme), k, 0.01) @ mesh.volumes
    assert made == pytest.approx(-left * np.maximum(1 - k**2, 0), abs=1e-12)


@settings(max_examples=4)
@pytest.mark.parametrize("scheme", ["godunov", "engquist-osher", "lax-friedrichs"])
@given(st.integers(0, 2**32 - 1))
def test_a_monotone_scheme_makes_no_entropy_whatever_drives_it(scheme, seed):
    random, mesh = np.random.default_rng(seed), shaken(4, seed=seed, kind="mixed")
    model = fv.ConservationLaw(
        mesh,
        lambda u: np.sin(3 * u),
        lambda x, y, t: (x + t, 0.5 - y * x),
        random.uniform(-1, 1, mesh.n_cells),
        {"left": fv.Dirichlet(lambda t: 9 * t), "top": fv.NoFlow(), "*": fv.Dirichlet(0.5)},
        scheme,
        source=lambda x: x,
    )
    start = model.run(0.01)
    residual = entropy_residual(model, np.median(start.u), 1e-3, start)
    assert residual.max() < 1e-9
    assert residual.min() < -0.01


def test_a_study_of_known_errors_prints_and_draws(tmp_path):
    study = Convergence([0.4, 0.2, 0.05], {"a": [0.16, 0.04, 0.0025], "b": [1, 0.5, 0]})
    assert str(study).splitlines() == [
        "        h          a  order          b  order",
        "4.000e-01  1.600e-01      -  1.000e+00      -",
        "2.000e-01  4.000e-02   2.00  5.000e-01   1.00",
        "5.000e-02  2.500e-03   2.00  0.000e+00      -",
        "      fit              2.00                 -",
    ]
    ax = study.plot(tmp_path / "study.png")
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    assert ax.lines[0].get_xydata().tolist() == [[0.4, 0.16], [0.2, 0.04], [0.05, 0.0025]]
    assert (tmp_path / "study.png").read_bytes().startswith(b"\x89PNG")


def test_upwinds_error_is_the_damping_of_its_numerical_diffusion():
    study = convergence((advected(n, dt=0.5 / n) for n in (400, 800)), sine)
    damping = 1 - np.exp(-study.sizes / 4 * (2 * np.pi) ** 2 * 0.5)
    assert study.sizes == pytest.approx([1 / 400, 1 / 800])
    for name, size in {"L1": 2 / np.pi, "L2": 0.5**0.5, "max": 1}.items():
        assert study.errors[name] == pytest.approx(size * damping, rel=2e-3)
        assert study.order[name] == pytest.approx(1, abs=0.01)


def test_a_study_is_written_as_a_table(tmp_path):
    Convergence([1, 0.5], {"L1": [4, 1]}).write(tmp_path / "study.csv")
    assert (tmp_path / "study.csv").read_text().split() == [
        "h,error:L1,order:L1",
        "1.0,4.0,",
        "0.5,1.0,2.0",
    ]


def test_the_greatest_size_has_the_name_that_a_study_gives_it():
    assert norm(fv.interval(0, 1, 2), [1, -3], "max") == 3


def test_the_reference_is_not_one_of_the_states():
    states = [
        fv.Darcy(fv.interval(0, 1, n), 1, 1, boundary=fv.Dirichlet(0)).solve() for n in (2, 4)
    ]
    with pytest.raises(fv.InputError, match="Leave it out"):
        convergence(states, states[-1])


def test_a_study_in_time():
    steps = [0.004, 0.002]
    states = [advected(400, dt=dt, scheme="centred-implicit") for dt in steps]
    assert convergence(states, sine, sizes=steps).order["L2"] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: norm(UNEVEN, [1, 2]), "each of the 3 cells"),
        (lambda: norm(UNEVEN, [1, np.nan, 2]), "not finite in cell 1"),
        (lambda: norm(UNEVEN, [1, 2, 3], 0.5), "at least 1"),
        (lambda: total_variation([1, 2, 3], UNEVEN), "must be a Mesh"),
        (lambda: error(advected(4).u, sine), "what run or solve returns"),
        (lambda: error(advected(4), 0, relative=True), "zero everywhere"),
        (lambda: error(advected(4), advected(8, until=1)), "same time"),
        (lambda: error(advected(4), sine, field="head"), "no field 'head'"),
        (lambda: convergence([advected(4)], sine), "two or more"),
        (lambda: convergence([advected(4), advected(4)], sine), "time steps as sizes"),
        (lambda: convergence([advected(4), advected(8, until=1)], sine), "at one time"),
        (lambda: Convergence([1, 2], {"a": [1, -1]}), "none negative"),
        (lambda: Convergence([1, 2], {"a": [0, 0]}).plot(), "nothing to draw"),
        (lambda: entropy_residual(advected(4), 0, 0.1), "must be a ConservationLaw"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(fv.InputError, match=message):
        attempt()
