"""A wave crosses a periodic grid at an angle, by the two methods of characteristics in 2D."""

import matplotlib.pyplot as plt
import numpy as np

import fvkit as fv

DIRECTION = np.array([2, 1]) / np.sqrt(5)
WAVELENGTH, UNTIL = 1 / np.sqrt(5), 0.5

# With g = 1 and a depth of 1, the velocity w of a simple wave obeys a scalar law.
speed = fv.exact.characteristics(
    lambda w: w + 0.75 * w**2,
    lambda x: 0.02 * np.sin(2 * np.pi * x / WAVELENGTH),
    domain=(0, WAVELENGTH),
    periodic=True,
)


def velocity(x, y, t):
    return np.outer(speed(DIRECTION @ (x, y), t), DIRECTION)


def depth(x, y, t):
    return (1 + speed(DIRECTION @ (x, y), t) / 2) ** 2


sizes = [32, 64, 128]
errors = {"bicharacteristic": [], "reference-plane": []}
for method, found in errors.items():
    for n in sizes:
        mesh = fv.rectangle((0, 1), (0, 1), (n, n), periodic=True)
        model = fv.Characteristics2D(mesh, depth=depth, velocity=velocity, method=method, g=1)
        state = model.run(UNTIL)
        found.append(np.abs(state.depth - depth(*state.points.T, UNTIL)).mean())
    print(f"{method}: errors", *(f"{error:.2e}" for error in found))

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
for method, found in errors.items():
    right.loglog(sizes, found, "o-", label=method)
right.loglog(sizes, 8 / np.square(sizes), "k:", label="order 2")
right.set(xlabel="cells along a side", ylabel="mean error in depth")
right.legend()
state.plot("depth", ax=left, save="results/oblique_wave.png")
