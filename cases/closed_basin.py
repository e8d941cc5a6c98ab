"""A tide stands in a basin half a wavelength long (Chenin, 1980, III.3.c).

The surface has a node halfway along, where only the second harmonic is left.
"""

import matplotlib.pyplot as plt
import numpy as np

import fvkit as fv

DEPTH, PERIOD, AMPLITUDE = 50.0, 44_700.0, 0.66
CELERITY = np.sqrt(9.81 * DEPTH)
WAVELENGTH = CELERITY * PERIOD

# The mouth sends the tide in and lets its reflection out.
mouth = fv.Reflection(0, lambda t: 2 * CELERITY + 2 * AMPLITUDE * np.sin(2 * np.pi * t / PERIOD))
net = fv.Massau(
    length=WAVELENGTH / 2, depth=DEPTH, n=80, boundary={"left": mouth, "right": fv.Wall()}
).run(until=4 * PERIOD, every=PERIOD / 16, output="results/closed_basin.pvd")

x = np.linspace(0, WAVELENGTH / 2, 41)
last_period = PERIOD * (3 + np.arange(64) / 64)
harmonics = np.abs(np.fft.rfft(net.sample("surface", x[:, None], last_period))) / 32
print("At the node, the first two harmonics are {:.4f} m and {:.4f} m".format(*harmonics[20, 1:3]))

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
left.plot(x / WAVELENGTH, harmonics[:, 1:3], label=["first harmonic", "second harmonic"])
left.set(xlabel="x / wavelength", ylabel="amplitude of the surface")
left.legend()
node = net.gauge(WAVELENGTH / 4)
right.plot(node["t"] / PERIOD, node["surface"])
right.set(xlabel="t / period", ylabel="surface", title="At a quarter of a wavelength")
figure.savefig("results/closed_basin.png", dpi=130)
