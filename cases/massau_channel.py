"""A tide steepens and breaks in an open channel, on Massau's net (Chenin, 1980, III.3.b)."""

import matplotlib.pyplot as plt
import numpy as np

import fvkit as fv

DEPTH, PERIOD = 50.0, 44_700.0
WAVELENGTH = np.sqrt(9.81 * DEPTH) * PERIOD


def tide(t):
    return 1.5 * np.sin(2 * np.pi * t / PERIOD)


ends = {"left": fv.Velocity(tide), "right": fv.Radiation()}
exact = fv.exact.temperville(velocity=tide, depth=DEPTH, until=3 * PERIOD)

# In 1.5 wavelengths the tide leaves just before it would break.
short = fv.Massau(length=1.5 * WAVELENGTH, depth=DEPTH, n=100, boundary=ends).run(
    until=3 * PERIOD,
    every=PERIOD / 24,
    output="results/massau_channel.pvd",
    probes={"far": 1.5 * WAVELENGTH},
)
gauge = short.probes["far"]
# All its points but the last are nodes of the net.
gauge_error = np.abs(gauge["surface"] - exact.surface(1.5 * WAVELENGTH, gauge["t"]))[:-1].max()

# In 2.8 wavelengths it breaks, and the net can follow the crest as it overturns.
long = fv.Massau(length=2.8 * WAVELENGTH, depth=DEPTH, n=200, boundary=ends).run(
    until=2.6 * PERIOD, multivalued=True
)
breaking = np.divide(long.breaking, (WAVELENGTH, PERIOD))
print(f"Error at the far end of the short channel: {gauge_error:.1e} m")
print("First breaking at {:.4f} wavelengths and {:.4f} periods".format(*breaking))

figure, axes = plt.subplot_mosaic("ab\nac", figsize=(12, 6), layout="constrained")
long.plot(ax=axes["a"])
axes["b"].plot(gauge["t"], gauge["surface"], ".", label="Massau")
axes["b"].plot(gauge["t"], exact.surface(1.5 * WAVELENGTH, gauge["t"]), label="Temperville")
axes["b"].set(xlabel="t", ylabel="surface", title="At the far end of the short channel")
axes["b"].legend()
long.plot("surface", ax=axes["c"], save="results/massau_channel.png")
