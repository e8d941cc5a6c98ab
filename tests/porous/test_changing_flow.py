"""A solute in an aquifer whose flow changes."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from meshing import l1, order, triangles
from running import run_case

import fvkit as fv

CLOSED, OPEN = fv.NoFlow(), fv.Outflow()
BANK = fv.interval(0, 400, 40).with_cell_group("edge", lambda x: x < 10)
FLOOD = fv.TimeSeries([0, 100, 500], [6, 1, 1], method="step")


def bank(mesh=BANK, concentration=0.0, **changes):
    river = fv.River("edge", FLOOD, 1, concentration=concentration)
    terms = {"specific_yield": 0.2, "exchanges": {"river": river}, "initial": 1, "boundary": CLOSED}
    return fv.Aquifer(mesh, 20, lambda x: 0.02 * x, **terms | changes)


def floodplain(concentration):
    """Triangles on a rough base. It is confined in part, and its well runs dry."""
    unit = triangles(0.1)
    mesh = fv.Mesh(400 * unit.points, unit.cell_vertices.reshape(-1, 3))
    mesh = mesh.with_cell_group("edge", lambda x: x < 40)
    base = 0.02 * mesh.centroids[:, 0] * np.random.default_rng(0).uniform(0.7, 1, mesh.n_cells)
    model = bank(mesh, concentration, top=base + 4, storativity=1e-3, recharge=2e-4)
    return replace(model, base=base, wells=[fv.Well((150, 200), -5, name="pump")])


def mass(state, porosity):
    return porosity * (state.thickness * state.concentration) @ state.mesh.volumes


@pytest.mark.filterwarnings("ignore:'pump' runs dry")
@pytest.mark.parametrize("options", [{"order": 1}, {"dispersivity": (20, 0), "retardation": 3}])
def test_a_uniform_concentration_stays_uniform_while_cells_wet_and_dry(options):
    model = fv.Transport(floodplain(2), 0.3, initial=2, boundary=CLOSED, recharge=2, **options)
    wet = []
    for state in model.evolve(300, dt=20, every=100):
        assert state.concentration == pytest.approx(2, abs=1e-11)
        wet.append(np.count_nonzero(state.thickness > 0.2))
    assert wet[0] < wet[-1] < wet[1]
    flow = model.flow.run(300, dt=20)
    for name in ("river", "pump", "recharge"):
        assert state.budget[name] == pytest.approx(2 * flow.budget[name], rel=1e-9)
    assert state.head == pytest.approx(flow.head, abs=1e-9)


@pytest.mark.filterwarnings("ignore:'pump' runs dry")
def test_a_front_over_dry_ground_keeps_its_bounds_and_its_mass():
    model = fv.Transport(floodplain(1), 0.3, (20, 0), boundary=CLOSED)
    for state in model.evolve(300, dt=20, every=100):
        assert -1e-12 < state.concentration.min() <= state.concentration.max() < 1 + 1e-12
    assert state.concentration.max() > 0.5
    assert state.budget.imbalance < 1e-12


def test_what_a_flood_brings_stays_in_the_bank_or_returns_to_the_river():
    """With a porosity equal to the specific yield, all the new water is the river's."""
    model = fv.Transport(bank(concentration=1), 0.2, boundary=CLOSED)
    _, high, low = model.evolve(500, every=[100])
    assert mass(high, 0.2) == pytest.approx(149.76 - 5, rel=0.01)  # MODFLOW's volumes
    assert high.budget["river"] == pytest.approx(mass(high, 0.2), rel=1e-6)
    assert low.budget["unsaturated zone"] == pytest.approx(0, abs=1e-5)
    assert 0 < low.budget["river"] < 5.1


def test_a_falling_water_table_leaves_solute_that_a_rising_one_takes_up():
    """Each cell is a tank: 0.2 of its 0.3 drains, and clean rain then fills it again."""
    rain = fv.TimeSeries([0, 10, 30], [-0.04, 0.04, 0.04], method="step")
    aquifer = fv.Aquifer(BANK, 1, 0, specific_yield=0.2, recharge=rain, initial=4, boundary=CLOSED)
    model = fv.Transport(aquifer, 0.3, initial=1, boundary=CLOSED)
    _, low, back = model.evolve(20, every=[10])
    assert low.concentration == pytest.approx(1)
    assert low.budget["unsaturated zone"] == pytest.approx(-0.1 * 2 * 400)
    assert back.budget["unsaturated zone"] == pytest.approx(0, abs=1e-6)
    assert back.concentration == pytest.approx((0.3 * 4 - 0.4) / (0.3 * 4))
    sorbed = replace(model, initial=0, source=lambda t: 1.0 * (t < 10)).run(10)
    again = replace(model, decay=1e-12).run(20, start=sorbed)  # another model, from its state
    assert again.budget["unsaturated zone"] == pytest.approx(-sorbed.budget["unsaturated zone"])


def test_a_pulse_goes_out_and_back_with_a_flow_that_reverses():
    def pulse(x, spread=1 / 400):
        return np.exp(-((x - 0.3) ** 2) / (2 * spread)) / (400 * spread) ** 0.5

    meshes, errors = [fv.interval(0, 1, n) for n in (100, 200)], []
    for mesh in meshes:
        inflow = fv.TimeSeries([0, 1, 2], [0.1, -0.1, -0.1], method="step")
        ends = {"left": fv.Neumann(inflow), "right": fv.Dirichlet(2)}
        aquifer = fv.Aquifer(mesh, 1, 0, 1, storativity=1e-7, initial=2, boundary=ends)
        model = fv.Transport(aquifer, 0.25, (0.001, 0), lambda x: pulse(x), OPEN)
        state = model.run(2, dt=0.5)
        exact = pulse(mesh.centroids[:, 0], 1 / 400 + 2 * 0.001 * 0.8)
        errors.append(l1(mesh, state.concentration - exact))
    assert errors[1] < 1e-4 and order(meshes, errors) > 1.8


@pytest.mark.parametrize("dt", [None, 30])
def test_a_short_injection_delivers_its_mass_at_any_step(dt):
    rate, dye = (fv.TimeSeries([0, 7, 8, 60], [0, v, 0, 0], method="step") for v in (2, 50))
    aquifer = bank(wells=[fv.Well(25, rate, concentration=dye, name="dye")], exchanges=None)
    state = fv.Transport(aquifer, 0.2, (5, 0), boundary=CLOSED).run(60, dt)
    assert state.budget["dye"] == pytest.approx(100, rel=1e-9)
    assert mass(state, 0.2) == pytest.approx(100, rel=1e-6)


def test_decay_and_sources_act_in_a_changing_volume():
    aquifer = bank(concentration=lambda t: np.exp(-t / 50))
    state = fv.Transport(aquifer, 0.3, initial=1, boundary=CLOSED, decay=1 / 50).run(100)
    assert state.concentration == pytest.approx(np.exp(-2), rel=2e-3)
    state = fv.Transport(bank(exchanges=None), 0.2, boundary=CLOSED, source=1e-3).run(10)
    assert state.budget["source"] == pytest.approx(4)


def test_a_held_zone_follows_ogata_banks_by_default():
    mesh = fv.interval(0, 1, 400)
    flow = fv.Darcy(mesh, 1, boundary={"left": fv.Neumann(0.25), "right": fv.Dirichlet(0)}).solve()
    held = {"spill": fv.Fixed("left", 1)}
    model = fv.Transport(flow, 0.25, (0.02, 0), boundary=OPEN, exchanges=held)
    state = model.run(0.4, sections={"middle": 0.3})
    x = mesh.centroids[:, 0]
    exact = fv.exact.ogata_banks(velocity=1, diffusivity=0.02)(x - x[0], 0.4)
    assert state.concentration == pytest.approx(exact, abs=5e-3)
    assert state.budget.imbalance < 1e-12
    series = state.probes["middle"]
    beyond = 0.25 * state.concentration[x > 0.3].mean() * 0.7
    assert series["discharge"][1:] @ np.diff(series["t"]) == pytest.approx(beyond, rel=1e-3)


@pytest.mark.parametrize("implicit", [False, True])
def test_the_state_of_a_run_carries_a_solute_as_it_is(implicit):
    flow = bank(concentration=3, initial=9).run(20)
    state = fv.Transport(flow, 0.3, initial=3, boundary=CLOSED, implicit=implicit).run(50)
    assert state.concentration == pytest.approx(3, abs=1e-9)
    assert state.budget["from storage"] == pytest.approx(-3 * 50 * flow.river @ BANK.volumes)
    assert flow.pathlines([200], 0.3).ends == ["river"]


def test_a_source_of_the_concentration_acts_where_there_is_water():
    aquifer = bank(exchanges=None, initial=4)
    state = fv.Transport(aquifer, 0.2, boundary=CLOSED, source=lambda u: 0.1 * (1 - u)).run(2)
    deep = state.thickness > 0.5
    exact = 1 - np.exp(-0.1 * 2 / (0.2 * state.thickness[deep]))
    assert state.concentration[deep] == pytest.approx(exact, rel=1e-3)
    assert state.budget["source"] == pytest.approx(mass(state, 0.2), rel=1e-6)


def test_injection_and_recovery_agrees_with_modflow(tmp_path):
    case = run_case("injection_and_recovery", tmp_path)
    found = np.interp([1460, 1825, 2190], case.pumped["t"], case.pumped["concentration"])
    assert found == pytest.approx([65.0, 38.0, 21.7], abs=1)  # 1% of the range
    assert case.stored.budget["well"] == pytest.approx(86_400 * 912.5 * 100)
    assert case.last.budget.imbalance < 1e-12


@pytest.mark.parametrize(("period", "dt"), [(30, 20), (15, 30)])
def test_a_stepped_head_drives_no_net_flow_when_steps_straddle_its_jumps(period, dt):
    times = np.arange(0, 121, period)
    head = fv.TimeSeries(times, 25 + 5 * (-1.0) ** np.arange(len(times)), method="step")
    ends = {"left": fv.Dirichlet(head), "right": fv.Dirichlet(25)}
    aquifer = fv.Aquifer(BANK, 10, 0, 10, storativity=1e-9, initial=25, boundary=ends)
    assert aquifer.run(120, dt).budget["left"] == pytest.approx(0, abs=1e-4)  # 75 pass each way


def test_a_start_from_a_file_warns_that_it_lacks_the_unsaturated_zone(tmp_path):
    model = fv.Transport(bank(), 0.3, initial=1, boundary=CLOSED)
    model.run(5, dt=5, output=tmp_path / "run.pvd")
    with pytest.warns(fv.FvkitWarning, match="above the water table"):
        last = model.run(10, dt=5, start=fv.read_results(tmp_path / "run.pvd")[-1])
    assert last.head == pytest.approx(model.run(10, dt=5).head, abs=1e-8)


def test_closing_an_outlet_of_a_changing_flow_warns():
    aquifer = bank(boundary={"left": fv.Dirichlet(0.5), "*": CLOSED}, exchanges=None)
    with pytest.warns(fv.FvkitWarning, match="pile up"):
        fv.Transport(aquifer, 0.3, boundary=CLOSED).run(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"implicit": True}, "does not change"),
        ({"limiter": "minmod"}, "do not apply"),
        ({"thickness": 3}, "its own thickness"),
        ({"order": 3}, "order"),
        ({"exchanges": {"river": fv.Fixed(shapely.Point(5, 0), 1)}}, "cannot be called"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(fv.InputError, match=message):
        fv.Transport(bank(), 0.3, boundary=CLOSED, **options)
