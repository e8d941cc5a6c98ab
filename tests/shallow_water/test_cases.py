import numpy as np
import pytest
from running import run_case


def test_dam_break(tmp_path, swashes):
    case = run_case("dam_break", tmp_path)
    assert case.error < 3e-3
    assert np.abs(case.wet.depth - swashes(1, 3, 1, 1, 400).depth).mean() < 6e-6


def test_hydraulic_jump(tmp_path, swashes):
    exact = swashes(1, 1, 1, 3, 400)
    jump = exact.x[exact.u**2 > 9.81 * exact.depth].max()
    assert run_case("hydraulic_jump", tmp_path).jump == pytest.approx(jump, abs=0.07)


def test_thacker_bowl_beats_anuga(tmp_path):
    case = run_case("thacker_bowl", tmp_path)
    assert case.mesh.n_cells <= 5830
    assert case.error < 0.083  # ANUGA 4.2.0, DE1, on 5,830 triangles
    assert case.water.budget.imbalance < 1e-12


def test_tidal_channel(tmp_path):
    assert run_case("tidal_channel", tmp_path).error < 1e-3


def test_tidal_bay(tmp_path):
    bay = run_case("tidal_bay", tmp_path).bay
    assert bay.budget.imbalance < 1e-12
    assert 1.5 < bay.probes["harbour"]["surface"].max() < 1.9  # a short bay amplifies a little
    assert np.isfinite(bay.arrival_time[bay.bed > 0]).any()
    # The flood leans on the shore to its right, and the ebb on the other.
    t, tilt = (
        bay.probes["south"]["t"],
        bay.probes["south"]["surface"] - bay.probes["north"]["surface"],
    )
    assert tilt[t < 0.2 * bay.t].mean() > 0 > tilt[np.abs(t / bay.t - 0.5) < 0.2].mean()


def test_monai_valley_matches_the_tank_as_well_as_anuga(tmp_path, public_data):
    case = run_case("monai_valley", tmp_path, public_data / "monai")
    assert case.mesh.n_cells <= 23_912
    # ANUGA 4.2.0, DE0, whose figures have two decimals.
    assert (np.round(case.errors, 2) <= [0.38, 0.38, 0.45]).all()
    assert case.peaks == pytest.approx([3.69, 3.90, 4.54], rel=0.1)
    assert case.tank.budget.imbalance < 1e-12


@pytest.mark.slow
def test_levee_breach(tmp_path):
    case = run_case("levee_breach", tmp_path)
    flood, t = case.flood, case.flood.probes["levee"]["t"]
    assert max(budget.imbalance for budget in flood.budgets.values()) < 1e-12
    assert flood.budgets["dye"]["spill"] == pytest.approx(0.1 * 1000 * 600, rel=1e-12)
    over = flood.probes["levee"]["discharge"]
    assert 0 < over[t < case.FAILURE].max() < over[t > case.FAILURE].max()
    # The fields hold what came over the levee and has not left them.
    held = (flood.mesh.volumes * flood.depth)[flood.mesh.centroids[:, 1] > 40].sum()
    assert held == pytest.approx(over[1:] @ np.diff(t) + flood.budget["fields"], rel=1e-10)
    assert flood.sample("dye", (700, 170)) > 0.01 * flood.dye.max()


@pytest.mark.slow
def test_merewether_matches_the_observed_levels(tmp_path, public_data):
    case = run_case("merewether", tmp_path, public_data / "merewether")
    assert case.error < 0.16
    assert case.town.probes["street"]["discharge"][-1] == pytest.approx(19.7, rel=0.01)
    assert case.town.budget.imbalance < 1e-12
