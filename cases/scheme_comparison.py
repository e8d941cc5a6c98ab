"""Eight schemes carry a sine and a square wave once round a periodic interval."""

from pathlib import Path

import numpy as np
from matplotlib import pyplot as plt

import fvkit as fv

SCHEMES = {
    "upwind": {"scheme": "upwind"},
    "Lax-Friedrichs": {"scheme": "lax-friedrichs"},
    "Lax-Wendroff": {"scheme": "lax-wendroff"},
    "Beam-Warming": {"scheme": "beam-warming"},
    "minmod": {"order": 2, "limiter": "minmod"},
    "van Leer": {"order": 2, "limiter": "van-leer"},
    "superbee": {"order": 2, "limiter": "superbee"},
    "ultrabee": {"order": 2, "limiter": "ultrabee"},
}
WAVES = {"sine": lambda x: np.sin(2 * np.pi * x), "square": lambda x: abs(x - 0.5) < 0.25}
COURANT = 0.4


def one_turn(wave, options, cells=100):
    mesh = fv.interval(0, 1, cells, periodic=True)
    model = fv.ConservationLaw(mesh, fv.laws.linear(), initial=wave, **options)
    return model.run(until=1, dt=COURANT / cells)


x = np.linspace(0, 1, 1000)
figure, axes = plt.subplots(2, 4, figsize=(13, 6), sharex=True, sharey=True, layout="constrained")
states, orders = {}, {}
for ax, (name, options) in zip(axes.flat, SCHEMES.items(), strict=True):
    for shape, wave in WAVES.items():
        runs = [one_turn(wave, options, cells) for cells in (100, 200, 400)]
        states[name, shape] = runs[0]
        orders[name, shape] = fv.analysis.convergence(runs, wave).orders["L1"][-1]
        ax.plot(x, wave(x), "k", linewidth=0.6)
        runs[0].plot(ax=ax)
    print(f"{name}: L1 order {orders[name, 'sine']:.2f} on the sine")
    ax.set_title(name)
    ax.label_outer()

Path("results").mkdir(exist_ok=True)
figure.savefig("results/scheme_comparison.png")
