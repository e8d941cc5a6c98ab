"""Small runs of the engines, each with the arguments of its `run`.

As a script it runs one and signals itself part-way: resumable_engines.py NAME FOLDER SIGNAL.
"""

import os
import signal
import sys

import numpy as np
from resumable import files, signal_after, wave

import fvkit as fv
from fvkit.engines.massau._march import March

SHARE = 0.575  # of the run, after which the signal comes


def disc(x, y):
    return np.hypot(x - 0.5, y - 0.5) < 0.3


def runs():
    burgers, square = fv.laws.burgers(), ((0, 1), (0, 1))
    inlet = {"left": fv.Dirichlet(wave), "*": fv.Outflow()}
    floor = {"bottom": fv.Dirichlet(lambda x: x), "*": fv.Outflow()}
    line = {"until": 0.4, "every": 0.1, "probes": {"gauge": 0.2}}
    plane = line | {"dt": 0.025, "probes": {"gauge": (0.4, 0.6)}}
    rows = {"domain": square, "dw": 0.25, "dy": 0.02, "cells": 6, "velocity": (2, 4)}
    swirl = {"velocity": lambda x, y: (0.5 - y, x - 0.5), "boundary": fv.Outflow(), "cells": 8}
    ends = {"left": fv.Radiation(lambda t: 0.02 * np.sin(t)), "right": fv.Wall()}
    channel = fv.Massau(1, lambda x: 1 + x / 5, 8, ends, friction=fv.Drag(0.01), g=1)
    tide = {"until": 32, "every": 8, "probes": {"gauge": 0.4}}
    return {
        "collapse": (
            fv.TransportCollapse(burgers, np.sin, (0, 1), 0.05, None, inlet, cells=20),
            line,
        ),
        "collapse plane": (
            fv.TransportCollapse(burgers, lambda x, y: disc(x, y) | (x > 0.9), **rows),
            plane,
        ),
        "collapse floor": (fv.TransportCollapse(burgers, disc, boundary=floor, **rows), plane),
        "collapse diffusion": (
            fv.TransportCollapse(burgers, 0, (0, 1), 0.4, None, inlet, diffusivity=0.1, cells=20),
            line,
        ),
        "collapse swirl": (fv.TransportCollapse(fv.laws.linear(), disc, square, **swirl), plane),
        "massau": (channel, tide),
        "massau lines": (channel, tide | {"keep_net": False}),
    }


def interrupt(name, number, patch=setattr):
    """Have a signal arrive between the third output time and the fourth."""
    t, add_row, sent = SHARE * runs()[name][1]["until"], March._add_row, []

    def adding(self, before, *others):
        add_row(self, before, *others)
        if before[0, 1] > t and not sent:
            sent.append(t)
            os.kill(os.getpid(), number)

    patch(March, "_add_row", adding)
    signal_after(t, number, patch)


if __name__ == "__main__":
    name, folder, sent = sys.argv[1:]
    interrupt(name, signal.Signals[sent])
    model, run = runs()[name]
    model.run(**run, **files(folder))
