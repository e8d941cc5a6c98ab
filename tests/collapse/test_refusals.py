"""Bad input to transport-collapse is refused with its cause."""

import numpy as np
import pytest

import fvkit as fv

BURGERS = fv.laws.burgers()
LINE = {"flux": BURGERS, "initial": np.sign, "domain": (-1, 1)}
PLANE = {"initial": lambda x: np.sign(x), "domain": ((-1, 1), (-1, 1)), "velocity": (1, 1)}
OPEN = {"boundary": fv.Outflow(), "cells": 10}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"domain": None}, "domain must be"),
        ({"domain": (1, 0)}, "a < b"),
        ({"domain": fv.interval(0, 1, 2)}, "domain must be"),
        ({"dw": 0}, "dw must be greater than 0"),
        ({"dw": 1e-9}, "levels, but the limit is 20,000,000"),
        ({"dw": 1e-12, "initial": [1e6, 1e6 + 1e-6]}, "lost in the round-off"),
        ({"initial": [-1e308, 1e308]}, "overflows"),
        ({"initial": lambda x: np.sin(1 / (x - 0.3))}, r"ever faster near x = 0\.(3|29)"),
        ({"dw": 1e-7, "initial": lambda x: np.sin(500 * x)}, "particles.*limit is 50,000,000"),
        ({"dy": 0.1}, "dy is the height of the rows"),
        ({"cells": (3, 4)}, "cells must be one number"),
        ({"cells": 2.5}, "cells must be a whole number"),
        ({"periodic": "yes"}, "periodic"),
        ({"flux": None}, "flux must be a function of u"),
        ({"flux": (BURGERS, BURGERS)}, "two on a 2D domain"),
        ({"flux": np.sqrt}, "flux is nan at u = -1"),
        ({"flux": lambda u: u.speed}, "flux raised AttributeError at u = -1"),
        ({"flux": lambda u: (u, u)}, "one number for each u"),
        ({"flux": lambda u: 1e30 * u}, "wrong unit"),
        ({"initial": np.log}, r"initial must be finite, but is nan at \(-1\)"),
        ({"initial": [0, np.nan]}, "initial must be finite"),
        ({"initial": []}, "initial has shape"),
        ({"initial": [0, 1], "cells": 3}, r"the cells need \(3,\)"),
        ({"initial": {"sand": 1}}, "a number or a function"),
        ({"initial": lambda x: 1 if x < 0 else 0}, "np.where"),
        ({"initial": lambda x: x[:3]}, "one value for each point"),
        ({"boundary": {"lefft": fv.Outflow()}}, "Did you mean 'left'"),
        ({"boundary": {"left": fv.Outflow()}}, "'right'"),
        ({"boundary": fv.Neumann(1)}, "takes fv.Dirichlet"),
        ({"boundary": fv.NoFlow()}, "left side is NoFlow, but the flux carries"),
        ({"boundary": fv.Dirichlet(lambda t: np.sqrt(0.5 - t))}, "must be finite.* and t = 0.5"),
        ({"velocity": lambda x: x}, "no divergence"),
        ({"velocity": (1, 2)}, "velocity has shape"),
        ({"diffusivity": 1}, "needs a boundary"),
        (OPEN | {"diffusivity": -1}, "at least 0"),
        (OPEN | {"diffusivity": lambda u: u}, "must not be negative"),
        (OPEN | {"diffusivity": lambda x: x}, "only on u"),
        (OPEN | {"diffusivity": 1e30}, "wrong unit"),
        (OPEN | {"diffusivity": 1, "dw": 1e-5}, "limit is 10,000"),
        (PLANE | {"velocity": None}, "In 2D, give a velocity"),
        (PLANE | {"flux": (BURGERS, BURGERS)}, "takes no velocity"),
        (PLANE | {"dy": 1e-9}, "rows, but the limit is 50,000"),
        (PLANE | {"velocity": (0, 1e7)}, "rows beyond the domain"),
        (PLANE | OPEN | {"velocity": lambda x, y: (x, y)}, "no divergence, but has 2"),
        (PLANE | OPEN | {"velocity": lambda y: (1e7 * y, 0)}, "wrong unit"),
        (PLANE | {"velocity": lambda y: (y, 0), "boundary": fv.NoFlow()}, "velocity crosses it"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(fv.FvkitError, match=message):
        fv.TransportCollapse(**LINE | changes).run(1, dt=0.5)


def test_bad_questions_to_a_state():
    state = fv.TransportCollapse(**LINE | OPEN, diffusivity=1).run(0)
    for ask, message in [
        (lambda: state.sample("v", [0]), "no field 'v'"),
        (lambda: state.sample("u", [0, 2]), r"\(2\) is outside the domain"),
        (lambda: state.sample("u", [np.nan]), "not finite"),
        (lambda: state.on(fv.interval(0, 2, 2)), "outside the domain"),
        (lambda: state.on(fv.rectangle((0, 1), (0, 1), (1, 1))), "mesh is 2D"),
        (lambda: state.particles, "has no particles"),
    ]:
        with pytest.raises(fv.InputError, match=message):
            ask()


def test_barenblatts_release_is_infinite():
    with pytest.raises(fv.InputError, match="Give it an age"):
        fv.exact.barenblatt(exponent=2, mass=1, age=0)(0, 0)
