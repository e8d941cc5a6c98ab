"""A tide steepens as it runs up an open channel (Chenin, 1980, III.3)."""

import numpy as np

import fvkit as fv

DEPTH, PERIOD = 50.0, 44_700.0
CELERITY = np.sqrt(9.81 * DEPTH)


def tide(t):
    return 1.5 * np.sin(2 * np.pi * t / PERIOD)


channel = fv.ShallowWater(
    fv.interval(0, 1.2 * CELERITY * PERIOD, 400),
    bed=-DEPTH,
    surface=0,
    boundary={"left": fv.Velocity(tide), "right": fv.Radiation()},
).run(until=2 * PERIOD)

# In Temperville's simple wave, each velocity keeps its value and travels at c + 3u/2.
sent = np.linspace(0, channel.t, 4000)
reached = (CELERITY + 1.5 * tide(sent)) * (channel.t - sent)
x = channel.points[:, 0]
inside = reached < 1.05 * x.max()
exact = np.interp(x, reached[inside][::-1], tide(sent)[inside][::-1])
error = np.abs(channel.velocity[:, 0] - exact).mean()
print(f"Mean error in the velocity: {error:.1e} m/s")

channel.plot("surface", save="results/tidal_channel.png")
