"""A kind of exchange that no solver has heard of, written in this file alone."""

from dataclasses import replace

import numpy as np
import pytest

import fvkit as fv
from fvkit._forcing.exchanges import Exchange
from fvkit._forcing.time_data import Setting


def with_leakage(model, level):
    """Through an aquitard of leakance 4, from an aquifer at `level`."""
    mesh, level = model.mesh, Setting(level, "level")
    leakage = Exchange(
        name="aquitard",
        cells=np.arange(mesh.n_cells),
        index_map=mesh._cell_map,
        conductance=4 * mesh.volumes,
        outside=level,
        data=(level,),
    )
    problem = replace(model._problem, exchanges=model._problem.exchanges.plus(leakage))
    object.__setattr__(model, "_problem", problem)
    return model


def test_a_new_exchange_has_its_steady_state_and_its_line_in_the_budget():
    ends = {"left": fv.Dirichlet(0), "right": fv.NoFlow()}
    state = with_leakage(fv.Diffusion(fv.interval(0, 1, 200), 1, boundary=ends), 1.0).solve()
    x = state.points[:, 0]
    assert state.u == pytest.approx(1 - np.cosh(2 * (1 - x)) / np.cosh(2), abs=2e-5)
    assert state.budget["aquitard"] == pytest.approx(2 * np.tanh(2), rel=1e-4)


def test_a_new_exchange_is_followed_in_time_and_resumed(tmp_path):
    closed = fv.Diffusion(fv.interval(0, 1, 3), 1, boundary=fv.NoFlow(), theta=0.5)
    model, saved = with_leakage(closed, lambda t: t), tmp_path / "run.checkpoint"
    model.run(0.5, checkpoint=saved)
    state, exact = model.run(1, start=saved), 1 - (1 - np.exp(-4)) / 4
    assert state.u == pytest.approx(exact, rel=1e-4)
    assert state.budget["aquitard"] == pytest.approx(exact, rel=1e-4)
