"""A valley through the seasons: its river gains in winter, and feeds a well in summer.

The units are m and days. The sides of the valley are thinly covered, and drain dry each autumn.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import shapely

import fvkit as fv

YEAR = 365
mesh = fv.rectangle((-1000, 1000), (0, 2000), (25, 20))


def land(x, y):
    return 20 + 0.001 * y + 1.5e-5 * x**2


def winter(t):
    """From 1 at New Year to 0 in July."""
    return (1 + np.cos(2 * np.pi * t / YEAR)) / 2


course = shapely.LineString([(0, 0), (-120, 700), (100, 1400), (0, 2000)])
model = fv.Aquifer(
    mesh,
    conductivity=15,
    base=lambda x: 3e-5 * x**2,
    specific_yield=0.1,
    recharge=lambda t: 2e-3 * max(2 * winter(t) - 1, 0),
    wells=[fv.Well((240, 1050), lambda t: -1200 * (1 - winter(t)))],
    exchanges={
        "river": fv.River(course, lambda y: land(0, y) - 1, 4, lambda y: land(0, y) - 2),
        "ditch": fv.Drain(shapely.LineString([(-400, 200), (-400, 1200)]), 20.5, 2),
        "plants": fv.Evaporation("*", lambda t: 3e-3 * (1 - winter(t)), land, 2),
    },
    initial=lambda y: land(0, y) - 1,
    boundary=fv.NoFlow(),
)
states = list(model.evolve(until=2 * YEAR, dt=YEAR / 24, every=YEAR / 24))[24:]
print(states[-1].budget)

days = np.array([state.t - YEAR for state in states])
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
autumn = states[18]
autumn.plot("thickness", ax=left)
for name in ("recharge", "river", "ditch", "plants", "well 1"):
    rates = np.diff([state.budget[name] for state in states]) / np.diff(days)
    right.stairs(rates, days, baseline=None, label=name)
right.set(xlabel="day of the second year", ylabel="inflow to the aquifer, m³/day")
right.legend()
Path("results").mkdir(exist_ok=True)
figure.savefig("results/valley_seasons.png")
