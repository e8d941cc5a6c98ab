"""Diffusion whose coefficients depend on u, on rough input and with default settings."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from meshing import jittered_triangles
from scipy.special import erf

import fvkit as fv

CLOSED, LINE = fv.NoFlow(), fv.interval(0, 1, 20)


def ends(left, right=CLOSED):
    return {"left": left, "right": right}


@pytest.mark.parametrize(
    ("diffusivity", "potential"),
    [
        (lambda u: np.exp(20 * u), np.expm1(20) / 20),
        (lambda u: np.maximum(u - 0.3, 0), 0.7**2 / 2),
        (lambda u: np.where(u > 0.4, 1000, 1), 600.4),
        (lambda u: np.sqrt(np.abs(u)), 2 / 3),
    ],
)
def test_the_steady_flux_is_kirchhoffs_on_any_number_of_cells(diffusivity, potential):
    state = fv.Diffusion(LINE, diffusivity, boundary=ends(fv.Dirichlet(1), fv.Dirichlet(0))).solve()
    assert state.budget["left"] == pytest.approx(potential, rel=1e-6)


def test_layers_with_a_steep_law_are_in_series():
    layers = np.where(LINE.centroids[:, 0] < 0.5, 1, 1e-4)
    sides = ends(fv.Dirichlet(1), fv.Dirichlet(0))
    state = fv.Diffusion(LINE, lambda u: layers * np.exp(9 * u), boundary=sides).solve()
    assert state.budget["left"] == pytest.approx(np.expm1(9) / 9 / 5000.5, rel=1e-6)


def test_a_diffusivity_may_depend_on_all_the_cells():
    sides = ends(fv.Dirichlet(2), fv.Dirichlet(0))
    state = fv.Diffusion(LINE, lambda u: 0 * u + 1 + u.mean(), boundary=sides).solve()
    assert state.budget["left"] == pytest.approx(4)


def test_a_water_table_over_steps_keeps_its_levels_and_is_warned_of():
    """Zaidel's stairs. MODFLOW 6 has a flow of 2.39e-6, and these heads."""
    base, sides = 20.0 - 5 * (np.arange(200) // 40), ends(fv.Dirichlet(23), fv.Dirichlet(10))
    model = fv.Diffusion(
        fv.interval(0, 1000, 200),
        lambda u: 1e-4 * np.maximum(u - base, 0),
        initial=23,
        boundary=sides,
    )
    with pytest.warns(fv.FvkitWarning, match="does not resolve.*fv.Aquifer"):
        state = model.solve()
    assert state.budget["left"] == pytest.approx(2.39e-6, rel=0.06)
    assert state.u[[24, 74, 124]] == pytest.approx([21.82, 16.00, 11.19], abs=0.1)


@pytest.mark.parametrize("initial", [0, 15])
@pytest.mark.parametrize(
    "source",
    [
        lambda u: 1e-3 - 1e-3 * np.maximum(u - 10, 0),
        lambda u: 1e-3 - 2e-3 * np.clip((u - 10) / 2, 0, 1),
    ],
)
def test_a_drain_alone_sets_the_level(source, initial):
    assert fv.Diffusion(
        LINE, 200, source=source, initial=initial, boundary=CLOSED
    ).solve().u == pytest.approx(11)


@pytest.mark.parametrize("diffusivity", [1, lambda u: 1 + u**2])
def test_a_closed_region_keeps_its_content(diffusivity):
    model = fv.Diffusion(
        LINE, diffusivity, lambda x: 1 + x, initial=lambda x: 20 * (x < 0.5), boundary=CLOSED
    )
    assert model.solve().u == pytest.approx(20 * 0.625 / 1.5, rel=1e-8)


def test_a_region_that_only_fills_has_no_steady_state():
    with pytest.raises(fv.SolverError, match="imbalance of 'u' stays at 2"):
        fv.Diffusion(LINE, lambda u: 2 + np.tanh(u), source=2, boundary=CLOSED).solve()


@pytest.mark.parametrize("half", [0.1, 1e-4])
@pytest.mark.parametrize("initial", [0, 1])
def test_a_saturating_sink_is_not_taken_across_its_pole(half, initial):
    mesh = fv.interval(0, 1, 100)
    model = fv.Diffusion(
        mesh,
        1,
        source=lambda u: -50 * u / (half + u),
        initial=initial,
        boundary=ends(fv.Dirichlet(1)),
    )
    inflow = np.sqrt(100 * (1 - half * np.log1p(1 / half)))  # the equation's first integral
    assert model.solve().budget["left"] == pytest.approx(inflow, rel=2e-3)
    assert model.run(1, dt=0.5).u.min() >= 0


def test_steep_and_singular_sinks_have_their_steady_states():
    wall = fv.Diffusion(
        fv.interval(0, 10, 400), 1, source=lambda u: -np.sinh(u), boundary=ends(fv.Dirichlet(20))
    )
    assert wall.solve().sample("u", 1)[0] == pytest.approx(
        4 * np.arctanh(np.tanh(5) / np.e), rel=0.02
    )
    core = fv.Diffusion(
        fv.interval(0, 1, 100),
        1,
        source=lambda u: -100 * np.sqrt(np.maximum(u, 0)),
        boundary=ends(fv.Dirichlet(1)),
    )
    assert core.solve().sample("u", 0.1)[0] == pytest.approx(
        (1 - 0.1 * (100 / 12) ** 0.5) ** 4, rel=0.01
    )


def test_a_growing_front_has_its_speed_and_no_false_root():
    def wave(x, t):  # Ablowitz and Zeppetella, 1979
        return (1 + np.exp((x - 10) / 6**0.5 - 5 * t / 6)) ** -2

    model = fv.Diffusion(
        fv.interval(0, 60, 200), 1, source=lambda u: u * (1 - u), initial=wave, boundary=CLOSED
    )
    state = model.run(10)
    assert state.u == pytest.approx(wave(state.points[:, 0], 10), abs=0.01)
    assert model.run(10, dt=10).u.min() > 0


def test_a_front_enters_dry_hybrid_cells_and_leaves_them_positive():
    def mound(x, y, t):
        return (
            np.maximum(0.02 - ((x - 0.5) ** 2 + (y - 0.5) ** 2) / 16 / (t + 0.005) ** 0.5, 0)
            / (t + 0.005) ** 0.5
        )

    state = fv.Diffusion(
        jittered_triangles(14, 0), lambda u: 2 * u, initial=mound, boundary=CLOSED
    ).run(0.02, dt=0.002)
    exact = mound(*state.points.T, 0.02)
    assert state.mesh.volumes @ np.abs(state.u - exact) < 0.08 * (state.mesh.volumes @ exact)
    assert state.u.min() >= -1e-12


STORAGES = {
    "jump": (lambda u: np.where(u < 0.3, 1, 0.01), lambda u: 0.01 * u + 0.99 * np.minimum(u, 0.3)),
    "bell": (
        lambda u: 1 + 200 * np.exp(-((u / 0.01) ** 2)),
        lambda u: u + np.sqrt(np.pi) * erf(u / 0.01),
    ),
    "box": (
        lambda u: 1 + 1e3 * (abs(u - 0.2) < 1e-3),
        lambda u: u + 1e3 * np.clip(u - 0.199, 0, 2e-3),
    ),
}


@settings(max_examples=6)
@given(st.sampled_from(sorted(STORAGES)), st.sampled_from([0.3, 0.05]), st.booleans())
def test_the_budget_closes_against_storage_found_afresh(name, dt, by_cell):
    (capacity, storage), mesh = STORAGES[name], fv.interval(0, 1, 6)
    shifts = np.linspace(0, 0.1, 6) if by_cell else 0.0
    options = {"initial": -1, "boundary": ends(fv.Dirichlet(1))}
    state = fv.Diffusion(mesh, 1, lambda u: capacity(u - shifts), **options).run(0.3, dt)
    gained = mesh.volumes @ (storage(state.u - shifts) - storage(-1 - shifts))
    assert state.budget["left"] == pytest.approx(gained, rel=1e-9)
    direct = fv.Diffusion(mesh, 1, storage=lambda u: storage(u - shifts), **options).run(0.3, dt)
    assert direct.budget["left"] == pytest.approx(gained, rel=0.1)  # it may take other parts
    assert direct.budget.imbalance < 1e-10


def test_a_capacity_and_a_storage_are_not_both_taken():
    with pytest.raises(fv.InputError, match="either a capacity"):
        fv.Diffusion(LINE, 1, 2, storage=lambda u: u**3, boundary=CLOSED)


def test_an_overflow_in_a_trial_is_not_the_users_error():
    model = fv.Diffusion(LINE, 1, source=lambda u: 1e4 - np.exp(u), boundary=CLOSED)
    assert model.run(1, dt=1).u == pytest.approx(np.log(1e4), abs=1e-3)
    assert model.solve().u == pytest.approx(np.log(1e4))


def test_a_blow_up_is_reported_with_its_time():
    with pytest.raises(fv.FvkitError, match=r"At t = (0\.99|1\.00|1,| 1 )"):
        fv.Diffusion(
            fv.interval(0, 1, 2),
            1,
            source=lambda u: u**2,
            initial=1,
            boundary=CLOSED,
            tolerance=1e-2,
        ).run(2)


def test_a_large_steady_advection_needs_no_factors(monkeypatch):
    from fvkit._linalg import krylov, solver

    def solved():
        mesh, sides = (
            fv.rectangle((0, 1), (0, 1), (50, 50)),
            {"left": fv.Dirichlet(lambda y: y), "*": fv.Outflow()},
        )
        return fv.Diffusion(mesh, 0.01, velocity=(1, 0.3), source=1, boundary=sides).solve().u

    by_factors = solved()
    monkeypatch.setattr(krylov, "_CYCLED_FROM", 0)
    for module in (krylov, solver):
        monkeypatch.setattr(module, "FACTORED_ONCE", 0)
        monkeypatch.setattr(module, "factor", None)
    assert solved() == pytest.approx(by_factors, abs=1e-10)


def test_rain_enters_dry_hybrid_cells():
    sides = {"top": fv.Neumann(0.3), "*": CLOSED}
    state = fv.Diffusion(
        jittered_triangles(5, 0), lambda u: u**3, boundary=sides, scheme="hybrid"
    ).run(1, 0.5)
    assert state.mesh.volumes @ state.u == pytest.approx(0.3)
    assert state.u.min() >= -1e-12
