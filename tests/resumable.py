"""One small run of each time-dependent model, with data that varies in time.

As a script it runs one of them and signals itself part-way: resumable.py NAME FOLDER SIGNAL.
"""

import os
import signal
import sys
from pathlib import Path

import numpy as np
import shapely
from hyperbolic_systems import gas, water

import fvkit as fv
from fvkit.stepping._probes import Probes

GRID = fv.rectangle((0, 1), (0, 1), (6, 5))
RUN = {"until": 0.4, "every": 0.1, "probes": {"gauge": (0.4, 0.6)}}


def wave(t):
    return 1 + 0.5 * np.sin(9 * t)


def models(grid=GRID):
    inlet = {"left": fv.Dirichlet(wave), "*": fv.Outflow()}
    sides = {"left": fv.Neumann(1), "right": fv.Dirichlet(0), "*": fv.NoFlow()}
    flow = fv.Darcy(
        grid, lambda y: 1 + y, wells=[fv.Well((0.7, 0.5), -0.3)], boundary=sides
    ).solve()
    return {
        "law": fv.ConservationLaw(
            grid, fv.laws.burgers(), lambda x, t: (1 - x * t, 0.3), 0.2, inlet, order=2, source=1
        ),
        "explicit diffusion": fv.Diffusion(grid, 0.5, boundary=inlet, theta=0),
        "diffusion": fv.Diffusion(
            grid, [[1, 0.3], [0.3, 1]], decay=1, boundary=inlet, tolerance=1e-3
        ),
        "transport": fv.Transport(flow, 0.3, boundary=inlet, decay=0.5),
        "dispersion": fv.Transport(flow, 0.3, (0.1, 0.02), boundary=inlet, tolerance=1e-3),
        "shallow water": fv.ShallowWater(
            grid,
            bed=lambda x: 1.5 * x,
            surface=1,
            friction=fv.Manning(0.03),
            boundary={"left": fv.Level(wave), "*": fv.Wall()},
        ),
        "two phases": fv.TwoPhase(
            grid, 1, 0.5, (1, 3), boundary=sides | {"left": fv.Neumann(wave)}
        ),
    }


def coupled(mesh):
    """With hybrid cells, an equation with no storage, and a wall that depends on the unknowns."""
    sides = {"left": fv.Dirichlet(wave), "*": fv.Neumann(lambda p, c: -0.2 * p * c)}
    pressure = fv.Equation(fv.Diffusive([[1, 0.3], [0.3, 1]]), storage=0, initial=1, boundary=sides)
    fluxes = [fv.Advective("p"), fv.Diffusive(lambda c: 0.1 + c**2)]
    inlet = {"left": fv.Inflow(1), "*": fv.Outflow()}
    solute = fv.Equation(fluxes, lambda c: -c / (1 + c), initial=0.5, boundary=inlet)
    return fv.System(mesh, {"p": pressure, "c": solute}, tolerance=0.03)


def aquifer(mesh):
    """Its upper part is dry, its lower part is confined, and it has each kind of exchange."""
    exchanges = {
        "river": fv.River(shapely.LineString([(0.3, 0), (0.5, 1)]), wave, 3, 0.4),
        "drains": fv.Drain(shapely.points([(0.62, 0.83), (0.21, 0.13)]), [0.9, 0.8], 2),
        "plants": fv.Evaporation(shapely.box(0.1, 0.1, 0.9, 0.7), 0.1, 1.2, 0.5),
        "sea": fv.Fixed("left", wave),
    }
    wells = [fv.Well((0.33, 0.61), -0.02, radius=0.001)]
    base, top = lambda x: 2 * x**2, lambda x: 0.6 + 2 * x
    return fv.Aquifer(
        mesh, 0.3, base, top, 0.2, 0.01, 0, wells, exchanges, 1, fv.NoFlow(), tolerance=0.2
    )


def plume(mesh):
    held = {"spill": fv.Fixed(shapely.Point(0.31, 0.42), wave)}
    terms = {"decay": 0.3, "retardation": 2, "exchanges": held, "boundary": fv.NoFlow()}
    return fv.Transport(aquifer(mesh), 0.3, (0.1, 0.01), lambda y: y, **terms)


def systems():
    """These came after the stored checkpoints."""
    inlet = fv.Dirichlet({"rho": wave, "u": 0.5, "p": wave})
    friction = {"qx": lambda qx, t: -wave(t) * qx}
    return {
        "gas": gas(GRID, 1, 0, 0, lambda y: 1 + y, boundary={"left": inlet, "*": fv.Wall()}),
        "coupled": coupled(GRID),
        "aquifer": aquifer(GRID),
        "plume in an aquifer": plume(GRID),
        "own system": water(GRID, lambda x: 1 + (x < 0.5), speeds=None, source=friction),
    }


def files(folder):
    return {"output": Path(folder) / "run.pvd", "checkpoint": Path(folder) / "run.checkpoint"}


def signal_after(t, number, patch=setattr):
    """Have a signal arrive just after the first step that passes time `t`."""
    record, sent = Probes.record, []

    def recording(self, now, **options):
        record(self, now, **options)
        if now > t and not sent:
            sent.append(now)
            os.kill(os.getpid(), number)

    patch(Probes, "record", recording)


if __name__ == "__main__":
    name, folder, sent = sys.argv[1:]
    signal_after(0.23, signal.Signals[sent])
    models()[name].run(**RUN, **files(folder))
