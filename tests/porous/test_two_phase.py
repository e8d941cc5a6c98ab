import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from meshing import l1, order, shaken, triangles

import fvkit as fv

FLOOD = {"left": fv.Neumann(0.2), "right": fv.Dirichlet(0), "*": fv.NoFlow()}
HEAVY = {"density": (3, 1), "gravity": (0, -1)}


@pytest.mark.parametrize(
    ("options", "flux", "ends"),
    [
        ({}, fv.laws.buckley_leverett(0.5), (1, 0)),
        ({"order": 1}, fv.laws.buckley_leverett(0.5), (1, 0)),
        (
            {"relative_permeability": fv.Corey(2, 3, 0.2, 0.1, 0.4)},
            lambda s: 1 / (1 + (0.9 - s) ** 3 / 0.7 / (0.8 * (s - 0.2) ** 2 + 1e-300)),
            (0.9, 0.2),
        ),
        (
            {"relative_permeability": (lambda s: s**3, lambda s: 1 - s)},
            lambda s: s**3 / (s**3 + (1 - s) / 2),
            (1, 0),
        ),
        (  # downhill, where gravity makes the flux rise above 1
            {"density": (6, 1), "gravity": 1},
            lambda s: s * s / (s * s + (1 - s) ** 2 / 2) * (1 + 5 / 0.2 * (1 - s) ** 2 / 2),
            None,
        ),
    ],
)
def test_1d_converges_to_buckley_leverett(options, flux, ends):
    meshes = [fv.interval(-1 if ends is None else 0, 1, n) for n in (100, 400)]
    start = {"initial": lambda x: x < 0} if ends is None else {}
    t = 0.3 if ends else 0.1
    exact = fv.exact.riemann(flux, *(ends or (1, 0)))
    states = [
        fv.TwoPhase(m, 1, 0.2, (1, 2), boundary=FLOOD, **options, **start).run(t) for m in meshes
    ]
    errors = [l1(s.mesh, s.saturation - exact(s.points[:, 0], t)) for s in states]
    assert order(meshes, errors) > 0.7
    assert errors[1] < 5e-3
    assert states[1].budget.imbalance < 1e-12


def test_the_pressure_follows_the_mobility():
    mesh = fv.interval(0, 1, 200)
    boundary = {"left": fv.Dirichlet(1), "right": fv.Dirichlet(0)}
    linear = (lambda s: s, lambda s: 1 - s)
    state = fv.TwoPhase(mesh, 1, 1, (4, 1), boundary=boundary, relative_permeability=linear).run(1)
    # A piston at x moves at 1 / (4 x + 1 - x), so 1.5 x² + x = t.
    assert state.recovery == pytest.approx((7**0.5 - 1) / 3, rel=3e-3)
    assert state.water_cut == pytest.approx(0)


def test_water_cut_and_recovery_follow_welge():
    producer = fv.Well(1.0, -1)
    model = fv.TwoPhase(
        fv.interval(0, 1, 400), 1, 1, (1, 2), [fv.Well(0.0, 1), producer], fv.NoFlow()
    )
    state, law = model.run(1.5, probes={"producer": producer}), fv.laws.buckley_leverett(0.5)
    outlet = float(fv.exact.riemann(law, 1, 0)(1, 1.5))
    assert state.water_cut == pytest.approx(law(outlet), abs=1e-3)
    assert state.recovery == pytest.approx(outlet + 1.5 * (1 - law(outlet)), abs=1e-3)
    series = state.probes["producer"]
    assert series["t"][np.argmax(series["water_cut"] > 0.4)] == pytest.approx(
        2 / (1 + 3**0.5), rel=0.01
    )
    assert series["rate"] == pytest.approx(-1)


@settings(max_examples=8)
@given(st.integers(0, 2**32 - 1), st.sampled_from(["quads", "mixed"]), st.booleans())
def test_saturation_keeps_its_bounds_and_the_budget_closes(seed, kind, heavy):
    mesh, random = shaken(5, seed=seed, kind=kind), np.random.default_rng(seed)
    wells = [fv.Well((0.1, 0.2), lambda t: 1 + t), fv.Well((0.9, 0.7), pressure=0, radius=1e-3)]
    model = fv.TwoPhase(
        mesh,
        10 ** random.uniform(-2, 1, mesh.n_cells),
        random.uniform(0.1, 0.3, mesh.n_cells),
        (1, 5),
        wells,
        fv.NoFlow(),
        initial=random.choice([0.2, 0.75], mesh.n_cells),
        relative_permeability=fv.Corey(residual_water=0.2, residual_oil=0.25),
        **(HEAVY if heavy else {}),
    )
    for state in model.evolve(0.1, every=0.05):
        assert 0.2 <= state.saturation.min() <= state.saturation.max() <= 0.75
        assert state.budget.imbalance < 1e-12
    assert state.budget["well 1"] == pytest.approx(0.105)


@pytest.mark.parametrize(
    "make", [lambda: triangles(0.15), lambda: shaken(5), lambda: triangles(0.15).voronoi()]
)
def test_one_fluid_at_rest_is_hydrostatic(make):
    boundary = {"top": fv.Dirichlet(0), "*": fv.NoFlow()}
    wells = [fv.Well((0.5, 0.25), pressure=2.25, radius=1e-3)]
    model = fv.TwoPhase(
        make(), lambda x: 1 + 9 * (x > 0.5), 0.2, (1, 2), wells, boundary, initial=1, **HEAVY
    )
    state = model.run(0.1)
    assert np.abs(state.velocity).max() < 1e-12
    assert state.pressure == pytest.approx(3 * (1 - state.points[:, 1]))
    assert state.saturation == pytest.approx(1, abs=1e-12)


def test_water_under_oil_stays_there():
    mesh = fv.rectangle((0, 1), (0, 1), (4, 8))
    model = fv.TwoPhase(
        mesh, 1, 0.2, (1, 2), boundary=fv.NoFlow(), initial=lambda y: y < 0.5, **HEAVY
    )
    assert model.run(2).saturation == pytest.approx(1.0 * (mesh.centroids[:, 1] < 0.5), abs=1e-12)


def test_a_vertical_interface_slumps_flat():
    mesh = fv.rectangle((0, 1), (0, 1), (10, 10))
    linear = (lambda s: s, lambda s: 1 - s)
    options = {"initial": lambda x: x < 0.5, "relative_permeability": linear, **HEAVY}
    state = fv.TwoPhase(mesh, 1, 0.2, (1, 1), boundary=fv.NoFlow(), **options).run(5)
    assert l1(mesh, state.saturation - (mesh.centroids[:, 1] < 0.5)) < 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"viscosity": 1}, "pair"),
        ({"viscosity": (1, 0)}, "oil's viscosity"),
        ({"initial": 1.5}, "from 0 to 1"),
        ({"gravity": -9.81}, "go together"),
        ({"gravity": (0, -9.81), "density": (1, 2)}, "vector of 1"),
        ({"relative_permeability": 2}, "Corey"),
        ({"relative_permeability": (lambda s: 1 - s, lambda s: s)}, "not physical"),
        ({"boundary": {"left": fv.Neumann(1), "*": fv.NoFlow()}}, "imbalance"),
        ({"porosity": 0.001}, "stability limit"),
    ],
)
def test_bad_input(options, message):
    arguments = {
        "permeability": 1,
        "porosity": 0.2,
        "viscosity": (1, 2),
        "boundary": FLOOD,
    } | options
    with pytest.raises(fv.FvkitError, match=message):
        fv.TwoPhase(fv.interval(0, 1, 10), **arguments).run(0.1, dt=0.01)


def test_automatic_steps_do_not_fall_in_phase_with_a_periodic_rate():
    boundary = FLOOD | {"left": fv.Neumann(lambda t: 1e-3 * (1 + np.cos(2 * np.pi * t)))}
    model = fv.TwoPhase(fv.interval(0, 1, 2), 1, 1, (1, 1), boundary=boundary, order=1)
    assert model.run(100).budget["left"] == pytest.approx(0.1, rel=1e-2)
