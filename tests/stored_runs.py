"""The runs of which a checkpoint of version 1 is stored, each with the arguments of its `run`.

A signal stopped each run part-way. The checkpoints are never remade, so these runs never change.
NAME.json beside each holds the results of resuming it. When a wrong result has been corrected,
`python tests/stored_runs.py NAME...` writes those again.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import resumable
import resumable_engines
from resumable import GRID, RUN

import fvkit as fv

STORED = Path(__file__).parent / "released" / "version-1"
GRADED = fv.Mesh(
    GRID.points ** [3, 1],
    GRID.cell_vertices.reshape(-1, 4),
    face_groups={"left": lambda x: x == 0, "right": lambda x: x == 1},
)
SERIES = fv.TimeSeries([0, 0.15, 0.27, 0.33, 1], [1, 0.4, 1.3, 0.8, 1])
STAIRS = replace(SERIES, method="step")
INLET = {"left": fv.Dirichlet(1), "*": fv.Outflow()}
SIDES = {"left": fv.Neumann(1), "right": fv.Dirichlet(0), "*": fv.NoFlow()}
WELLS = [
    fv.Well((0.25, 0.3), 0.4, concentration=2, name="injector"),
    fv.Well((0.75, 0.7), head=-0.2, radius=0.01, name="pump"),
]
GAUGED = RUN | {"probes": RUN["probes"] | {"pump": "pump"}}
FIXED = {"dt": 0.02}


def diffusions():
    walls = {"left": fv.Robin(2, 1), "right": fv.Dirichlet(0), "*": fv.Neumann(0.1)}
    wells = fv.Diffusion(GRID, 0.5, 2, decay=0.3, source=0.7, boundary=walls, wells=WELLS)
    nonlinear = fv.Diffusion(
        GRID, lambda u: 0.2 + u**2, lambda u: 1 + u, source=lambda u: 1 - u, boundary=INLET
    )
    pumped = [fv.Well((0.75, 0.7), STAIRS, name="pump")]
    series = replace(wells, wells=pumped, source=SERIES, boundary=fv.Dirichlet(SERIES))
    return {
        "diffusion wells": (replace(wells, tolerance=1e-3), GAUGED),
        "diffusion wells dt": (replace(wells, theta=0.5, velocity=(1, 0.2)), GAUGED | FIXED),
        "diffusion wells explicit": (replace(wells, theta=0), GAUGED),
        "diffusion nonlinear": (nonlinear, RUN | FIXED),
        "diffusion series": (replace(series, tolerance=1e-3), GAUGED),
    }


def transports():
    flow = fv.Darcy(GRID, lambda y: 1 + y, 0.2, WELLS, SIDES).solve()
    wells = fv.Transport(flow, 0.3, boundary=INLET, decay=0.5, source=0.1, recharge=0.6)
    dispersive = replace(wells, dispersivity=(0.1, 0.02), tolerance=1e-3)
    implicit = replace(dispersive, implicit=True, boundary=INLET | {"right": fv.Dirichlet(0)})
    graded = fv.Darcy(GRADED, 1, 0.2, WELLS[:1], SIDES).solve()
    series = replace(wells, boundary=INLET | {"left": fv.Dirichlet(SERIES)}, recharge=STAIRS)
    return {
        "transport wells": (wells, GAUGED),
        "transport reacting": (replace(wells, source=lambda u: 1 - u**2), RUN | {"dt": 0.005}),
        "transport series": (series, RUN),
        "transport local": (fv.Transport(graded, 0.9, boundary=INLET, local_steps=True), RUN),
        "dispersion wells": (dispersive, GAUGED),
        "transport implicit": (implicit, GAUGED | FIXED),
    }


def laws():
    law = fv.ConservationLaw(GRID, fv.laws.burgers(), (1, 0.3), 0.2, INLET, order=2)
    return {
        "law reacting": (replace(law, source=lambda u: -u), RUN | FIXED),
        "law local": (replace(law, mesh=GRADED, local_steps=True), RUN),
    }


def waters():
    ends = {"left": fv.Discharge(0.2), "right": fv.Level(1), "*": fv.Wall()}
    inflows = [fv.Well((0.25, 0.3), 0.05), fv.Well((0.75, 0.7), -0.02)]
    river = fv.ShallowWater(
        GRID,
        lambda y: 1.3 * y,
        surface=1,
        friction=fv.Chezy(40),
        boundary=ends,
        rain=0.01,
        inflows=inflows,
    )
    series = replace(river, boundary=ends | {"left": fv.Discharge(SERIES)}, rain=STAIRS)
    sea = {"left": fv.Radiation(0.05), "right": fv.Velocity((0.1, 0)), "*": fv.Wall()}
    bay = fv.Characteristics2D(
        GRID, -1, surface=0, friction=fv.Drag(0.01), coriolis=0.1, boundary=sea
    )
    return {
        "shallow water inflows": (river, RUN),
        "shallow water series": (series, RUN),
        "shallow water local": (replace(river, mesh=GRADED, local_steps=True), RUN),
        "characteristics": (bay, RUN),
    }


def floods():
    oil = fv.Corey(residual_water=0.1, residual_oil=0.2)
    flood = fv.TwoPhase(GRID, 1, 0.5, (1, 3), WELLS, fv.NoFlow(), relative_permeability=oil)
    return {"two phases wells": (replace(flood, density=(2, 1), gravity=(0, -1)), GAUGED)}


def runs():
    first = {name: (model, RUN) for name, model in resumable.models().items()}
    engines = resumable_engines.runs()
    engines["massau"] = engines.pop("massau lines")
    engines["massau net"] = engines["massau"][0], {"until": 2, "every": 0.5, "probes": {"x": 0.4}}
    return first | engines | diffusions() | transports() | laws() | waters() | floods()


def stored(name, suffix=".checkpoint"):
    return STORED / (name.replace(" ", "-") + suffix)


def results(last):
    """What a state or a net reports. A probe's series is its length, mean and last value."""
    if isinstance(last, fv.Net):
        found = {"t": last.until} | last.profile()
    else:
        found = {"t": last.t, "steps": last.steps} | dict(last.fields)
    found |= {f"budget {name}": amount for name, amount in last.budget.items()}
    found["storage"] = last.budget.storage
    for probe, readings in last.probes.items():
        for name, series in readings.items():
            summary = [len(series), series.mean(axis=0), series[-1]]
            found[f"probe {probe} {name}"] = np.hstack(summary)
    return {name: np.ravel(values).tolist() for name, values in found.items()}


def write_json(path, entries):
    """One entry to a line, so that a change is easy to review."""
    lines = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        model, run = runs()[name]
        found = results(model.run(**run, start=stored(name)))
        rounded = {key: [float(f"{x:.12g}") for x in values] for key, values in found.items()}
        write_json(stored(name, ".json"), rounded)
