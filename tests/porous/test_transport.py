import numpy as np
import pytest
from meshing import l1, order, shaken, triangles

import fvkit as fv

OPEN = fv.Outflow()
MODES = [{"order": 1}, {}, {"dispersivity": (0.05, 0.01)}, {"dispersivity": (0.05, 0.05)},
         {"implicit": True}, {"implicit": True, "dispersivity": (0.05, 0)}]  # fmt: skip


def aquifer(mesh, injected=0.0):
    wells = [
        fv.Well((0.3, 0.3), 0.3, concentration=injected),
        fv.Well((0.7, 0.6), head=0, radius=0.002),
    ]
    conductivity = np.exp(np.random.default_rng(0).normal(size=mesh.n_cells))
    boundary = {"left": fv.Dirichlet(1), "right": fv.Dirichlet(0), "*": fv.NoFlow()}
    return fv.Darcy(mesh, conductivity, lambda y: y - 0.4, wells, boundary).solve()


def column(n, rate=0.5):
    boundary = {"left": fv.Neumann(rate), "right": fv.Dirichlet(0)}
    return fv.Darcy(fv.interval(0, 1, n), 1, boundary=boundary).solve()


@pytest.mark.parametrize("options", MODES)
@pytest.mark.parametrize("mesh", [triangles(0.1), shaken(8, kind="mixed")])
def test_a_uniform_concentration_stays_uniform(options, mesh):
    boundary = {"left": fv.Dirichlet(3), "*": OPEN}
    model = fv.Transport(
        aquifer(mesh, 3),
        lambda x: 0.2 + x / 10,
        initial=3,
        boundary=boundary,
        recharge=3,
        **options,
    )
    state = model.run(1)
    assert np.abs(state.concentration - 3).max() < (1e-11 if model.implicit else 1e-12)
    assert state.budget["well 1"] == pytest.approx(0.9, rel=1e-12)
    assert state.budget.imbalance < 1e-12


@pytest.mark.parametrize("options", MODES)
def test_every_term_is_in_the_budget(options):
    flow = aquifer(triangles(0.15), lambda t: t < 0.25)
    boundary = {"left": fv.Dirichlet(lambda y: y), "top": fv.Neumann(0.1), "*": OPEN}
    if "dispersivity" in options:
        boundary["bottom"] = fv.Robin(1, 0.5)
    terms = {"retardation": 2, "decay": 0.7, "source": 0.2, "recharge": 0.5, "tolerance": 1e-3}
    state = fv.Transport(flow, 0.25, boundary=boundary, **terms, **options).run(0.5, every=0.25)
    held = 0.5 * flow.mesh.volumes @ state.concentration
    assert sum(state.budget.values()) == pytest.approx(held, rel=1e-12)
    assert state.budget["well 1"] == pytest.approx(0.3 * 0.25)
    assert state.budget["top"] == pytest.approx(0.05)
    assert state.budget["source"] == pytest.approx(0.1)
    assert state.budget["decay"] < 0
    assert (state.budget["bottom"] != 0) == ("bottom" in boundary)


@pytest.mark.parametrize("options", [*MODES[:2], *MODES[3:5]])
def test_concentrations_stay_in_their_bounds(options):
    flow = aquifer(triangles(0.15), 1)
    boundary = {"left": fv.Dirichlet(lambda y: y > 0.5), "*": OPEN}
    model = fv.Transport(
        flow, 0.2, initial=lambda x: x > 0.8, boundary=boundary, tolerance=1e-3, **options
    )
    for state in model.evolve(0.4, every=0.02):
        assert -1e-15 <= state.concentration.min() <= state.concentration.max() <= 1 + 1e-13


@pytest.mark.parametrize("options", [{"tolerance": 1e-5}, {"implicit": True, "theta": 0.5}])
def test_a_column_follows_ogata_banks_with_sorption_and_decay(options):
    exact = fv.exact.ogata_banks(
        velocity=2, diffusivity=0.01 * 2 + 0.005, retardation=2.5, decay=1.5
    )
    terms = {"diffusivity": 0.005, "retardation": 2.5, "decay": 1.5, "thickness": 2}
    boundary = {"left": fv.Dirichlet(1), "right": OPEN}
    flows = [column(n) for n in (100, 400)]
    states = [
        fv.Transport(f, 0.125, (0.01, 0), 0, boundary, **terms, **options).run(0.6) for f in flows
    ]
    errors = [l1(s.mesh, s.concentration - exact(s.points[:, 0], 0.6)) for s in states]
    assert errors[1] < errors[0] / 3
    assert errors[1] < 3e-4


def test_molecular_diffusion_alone_in_still_water():
    boundary = {"left": fv.Dirichlet(1), "right": OPEN}
    state = fv.Transport(column(200, 0), 0.3, boundary=boundary, diffusivity=0.01).run(1)
    exact = fv.exact.ogata_banks(velocity=0, diffusivity=0.01)(state.points[:, 0], 1)
    assert state.concentration == pytest.approx(exact, abs=1e-3)


def test_the_default_is_of_second_order():
    def exact(x, t):
        return np.exp(-200 * (x - 0.25 - t) ** 2)

    flows = [column(n) for n in (200, 400)]
    states = [fv.Transport(flow, 0.5, initial=exact, boundary=OPEN).run(0.5) for flow in flows]
    errors = [l1(s.mesh, s.concentration - exact(s.points[:, 0], 0.5)) for s in states]
    assert order([flow.mesh for flow in flows], errors) >= 1.8


@pytest.mark.parametrize("options", [{}, {"implicit": True, "tolerance": 1e-4}])
def test_the_breakthrough_curve_integrates_to_what_the_well_took(options):
    pump = fv.Well((0.75, 0.5), -2, name="pump")
    wells = [fv.Well((0.25, 0.5), 2, concentration=5), pump]
    flow = fv.Darcy(fv.rectangle((0, 1), (0, 1), (16, 16)), 1, wells=wells, boundary=fv.NoFlow())
    model = fv.Transport(flow.solve(), 0.2, boundary=fv.NoFlow(), **options)
    state = model.run(0.3, probes={"pump": pump, "between": (0.5, 0.5)})
    curve, between = state.probes["pump"], state.probes["between"]
    assert -2 * np.trapezoid(curve["concentration"], curve["t"]) == pytest.approx(
        state.budget["pump"], rel=5e-3
    )
    assert (between["concentration"] >= curve["concentration"]).all()
    assert between["concentration"][-1] == pytest.approx(state.sample("concentration", (0.5, 0.5)))


def test_small_cells_limit_only_the_explicit_step():
    mesh = fv.interval([0, 1e-6, *np.linspace(0.1, 1, 10)])
    flow = fv.Darcy(
        mesh,
        1,
        wells=[fv.Well(0, 1, concentration=1)],
        boundary={"right": fv.Dirichlet(0), "*": fv.NoFlow()},
    )
    for dispersivity in (0, 0.1):
        with pytest.raises(fv.StepError, match=r"limit of 5e-07, .* cell 0 .* implicit=True"):
            fv.Transport(flow.solve(), 0.5, (dispersivity, 0), boundary=OPEN).run(5, dt=0.1)
    state = fv.Transport(flow.solve(), 0.5, boundary=OPEN, implicit=True).run(5, dt=0.1)
    assert state.concentration == pytest.approx(1)


def test_a_flow_carries_other_models_too():
    flow = aquifer(triangles(0.15), 1)
    reference = fv.Transport(flow, 1, boundary=OPEN, order=1).run(0.5, 0.005).concentration
    law = fv.ConservationLaw(flow.mesh, lambda u: u, flow, boundary=OPEN)
    assert law.run(0.5, 0.005).u == pytest.approx(reference, abs=1e-13)
    explicit = fv.Diffusion(flow.mesh, 0, velocity=flow, boundary=OPEN, theta=0)
    assert explicit.run(0.5, 0.005).u == pytest.approx(reference, abs=1e-13)
    with pytest.raises(fv.FvkitError, match="another mesh"):
        fv.Diffusion(shaken(3), 0, velocity=flow, boundary=OPEN)


def test_closing_an_outlet_to_the_solute_warns():
    with pytest.warns(fv.FvkitWarning, match="pile up"):
        fv.Transport(column(5), 0.3, boundary=fv.NoFlow())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flow": None}, r"solve\(\)"),
        ({"porosity": 25}, "at most 1"),
        ({"porosity": 0}, "positive"),
        ({"dispersivity": 1}, "pair"),
        ({"dispersivity": (1, -1)}, r"dispersivity\[1\] must be non-negative"),
        ({"boundary": fv.Robin(1, 0)}, "by dispersion"),
        ({"theta": 0.5}, "implicit=True"),
        ({"boundary": {"left": OPEN}}, "'right'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(fv.FvkitError, match=message):
        fv.Transport(**{"flow": column(5), "porosity": 0.3, "boundary": OPEN} | options)
