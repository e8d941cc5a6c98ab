"""Problems as a user would state them: in SI units, on a map's coordinates and above a datum."""

import numpy as np
import pytest

import fvkit as fv

DAY = 86400.0
EAST, NORTH, BASE, CONDUCTIVITY, RECHARGE = 512_000, 5_403_000, 100, 2e-4, 1e-8
SITE = (EAST + 600, NORTH + 300)
VALLEY = fv.rectangle((EAST, EAST + 1000), (NORTH, NORTH + 600), (20, 12))


def aquifer(river=115, **options):
    stated = {
        "diffusivity": lambda u: CONDUCTIVITY * (u - BASE),
        "capacity": 0.15,
        "source": RECHARGE,
        "boundary": {"right": fv.Dirichlet(river), "*": fv.NoFlow()},
    }
    return fv.Diffusion(VALLEY, **stated | options)


def test_a_steady_aquifer_above_the_datum_needs_no_first_guess():
    state = aquifer().solve()
    x = state.points[:, 0] - EAST
    dupuit = BASE + np.sqrt(15**2 + RECHARGE / CONDUCTIVITY * (1000**2 - x**2))
    assert state.u == pytest.approx(dupuit, abs=2e-3)


def test_a_well_alone_can_set_the_first_guess():
    model = aquifer(wells=[fv.Well(SITE, head=110, radius=0.15)], boundary=fv.NoFlow())
    state = model.solve()
    assert state.budget["well 1"] == pytest.approx(-RECHARGE * 1000 * 600)
    assert state.u.min() > 110


def test_a_conductivity_that_is_not_defined_at_zero_kelvin():
    ends = {"left": fv.Dirichlet(300), "right": fv.Dirichlet(400)}
    with np.errstate(divide="ignore"):
        state = fv.Diffusion(fv.interval(0, 0.01, 50), lambda u: 4e4 / u, boundary=ends).solve()
    assert state.budget["right"] == pytest.approx(4e4 * np.log(400 / 300) / 0.01, rel=1e-5)


def test_a_run_from_below_the_base_asks_for_a_start(tmp_path):
    model, path = aquifer(), tmp_path / "aquifer.checkpoint"
    with pytest.raises(fv.InputError, match="Give `initial`"):
        model.run(until=DAY)
    steady = model.solve()
    model.run(until=DAY, dt=DAY, start=steady, checkpoint=path)
    assert model.run(until=2 * DAY, dt=DAY, start=path).u == pytest.approx(steady.u, abs=1e-7)


@pytest.mark.parametrize(
    ("options", "culprit"),
    [
        ({"wells": [fv.Well(SITE, head=80, radius=0.15, name="pump")]}, "'pump'"),
        ({"river": 90}, "boundary\\['right'\\]"),
        ({"river": lambda t: 115 - 10 * t / DAY}, "boundary\\['right'\\]"),
    ],
)
def test_a_level_below_the_base_is_refused(options, culprit):
    with pytest.raises(fv.InputError, match=f"that {culprit} sets"):
        aquifer(initial=115, **options).run(until=2 * DAY, dt=DAY)


def test_pumping_an_aquifer_dry_says_so():
    with pytest.raises(fv.InputError, match="must not be negative"):
        aquifer(wells=[fv.Well(SITE, -0.1)]).solve()


def bore_level(rate, site=SITE):
    well = fv.Well(site, rate, radius=0.15)
    model = aquifer(wells=[well])
    state = model.run(until=DAY, dt=DAY, start=model.solve(), probes={"well": well})
    return state.probes["well"]["u"][-1]


def test_an_unconfined_well_has_the_same_level_by_rate_as_by_head():
    site = EAST + 617, NORTH + 321  # in one cell: several share a rate and a head differently
    rate = aquifer(wells=[fv.Well(site, head=105, radius=0.15)]).solve().budget["well 1"]
    assert bore_level(rate, site) == pytest.approx(105, abs=1e-6)


def test_a_bore_that_runs_dry_warns():
    most = aquifer(wells=[fv.Well(SITE, head=BASE, radius=0.15)]).solve().budget["well 1"]
    with pytest.warns(fv.FvkitWarning, match="runs dry"):
        bore_level(1.2 * most)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"diffusivity": lambda h: CONDUCTIVITY * (h - BASE)}, "u for the solution"),
        ({"source": lambda time: RECHARGE * (time < DAY)}, "t for the time"),
    ],
)
def test_a_parameter_that_seems_not_to_mean_a_coordinate_warns(options, remedy):
    with pytest.warns(fv.FvkitWarning, match=f"receives the coordinate x.*{remedy}"):
        aquifer(**options)


def test_a_composite_wall_loses_heat_through_its_resistances_in_series():
    nodes = np.r_[np.linspace(0, 0.2, 21), np.linspace(0.21, 0.3, 10), 0.3125]
    wall = fv.interval(nodes).with_cell_group("brick", lambda x: x < 0.2)
    wall = wall.with_cell_group("wool", lambda x: (x > 0.2) & (x < 0.3))
    air = {"left": fv.Robin(25, 268.15), "right": fv.Robin(7.7, 293.15)}
    state = fv.Diffusion(wall, {"brick": 0.8, "wool": 0.035, "*": 0.25}, boundary=air).solve()
    resistance = 1 / 25 + 0.2 / 0.8 + 0.1 / 0.035 + 0.0125 / 0.25 + 1 / 7.7
    assert state.budget["right"] == pytest.approx(25 / resistance, rel=1e-10)
