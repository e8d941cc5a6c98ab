"""Calls that a newcomer tries first."""

import pickle

import numpy as np
import pytest
from PIL import Image

import fvkit as fv

GRID = fv.rectangle((0, 2), (0, 1), (4, 2))
SIDES = {"left": fv.Dirichlet(2), "right": fv.Dirichlet(0), "*": fv.NoFlow()}


def test_a_state_as_a_table(tmp_path):
    fv.Darcy(GRID, 3, boundary=SIDES).solve().write(tmp_path / "flow.csv")
    table = np.genfromtxt(tmp_path / "flow.csv", delimiter=",", names=True)
    assert table.dtype.names == ("x", "y", "head", "velocity_x", "velocity_y")
    assert np.allclose(table["head"], 2 - table["x"]) and np.allclose(table["velocity_x"], 3)


def test_a_probe_by_the_name_of_a_well():
    wells = [fv.Well((0.7, 0.3), -1), fv.Well((1.2, 0.7), -2, name="pump")]
    model = fv.Diffusion(GRID, 1, wells=wells, boundary=SIDES)
    probes = model.run(0.1, 0.1, probes={"a": "well 1", "b": "pump"}).probes
    assert [probes[name]["rate"][-1] for name in "ab"] == [-1, -2]
    with pytest.raises(fv.InputError, match="no well 'pomp'.*Did you mean 'pump'"):
        model.run(0.1, probes={"b": "pomp"})


def test_a_state_given_as_a_coefficient_says_what_to_give():
    flow = fv.Darcy(GRID, 1, boundary=SIDES).solve()
    with pytest.raises(fv.InputError, match=r"initial is a whole state.*state\.head"):
        fv.Diffusion(GRID, 1, initial=flow, boundary=SIDES)


def test_a_film_from_a_path_and_a_profile_beside_another_state(tmp_path):
    ends = {"left": fv.Dirichlet(2), "right": fv.Dirichlet(0)}
    coarse, fine = (fv.Diffusion(fv.interval(0, 2, n), 1, boundary=ends) for n in (5, 20))
    state = coarse.run(1, 0.5, every=0.5, output=tmp_path / "run.pvd")
    fv.animate(tmp_path / "run.pvd", save=tmp_path / "run.gif")
    with Image.open(tmp_path / "run.gif") as film:
        assert film.n_frames == 3
    x, u = state.plot(exact=fine.solve(), save=tmp_path / "both.png").lines[-1].get_data()
    assert np.allclose(u, 2 - x)


def test_models_that_hold_lambdas_can_be_sent_to_workers():
    flow = fv.Darcy(GRID, lambda x: 1 + x, boundary=SIDES)
    assert np.array_equal(pickle.loads(pickle.dumps(flow)).solve().head, flow.solve().head)
    law = fv.ConservationLaw(GRID, fv.laws.burgers(), (1, 0), lambda x: x, fv.Outflow())
    assert np.array_equal(pickle.loads(pickle.dumps(law)).run(0.2).u, law.run(0.2).u)
