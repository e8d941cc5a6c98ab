"""Spots grow out of noise in Schnakenberg's reaction, at the spacing that Turing's theory gives."""

import numpy as np

import fvkit as fv

A, B, D, SIDE, N = 0.1, 0.9, 20, 48, 48
mesh = fv.rectangle((0, SIDE), (0, SIDE), (N, N), periodic=True)
noise = np.random.default_rng(1).normal(0, 0.01, mesh.n_cells)
spots = fv.System(mesh, {
    "u": fv.Equation(fv.Diffusive(1), lambda u, v: A - u + u**2 * v, initial=A + B + noise),
    "v": fv.Equation(fv.Diffusive(D), lambda u, v: B - u**2 * v, initial=B / (A + B) ** 2),
}, tolerance=1e-2).run(until=60)  # fmt: skip

# The wave number that grows fastest about the uniform state, and the one that the spots have.
k = np.linspace(0.1, 2, 400)
jacobian = np.array([[2 * B / (A + B) - 1, (A + B) ** 2], [-2 * B / (A + B), -((A + B) ** 2)]])
growth = np.linalg.eigvals(jacobian - k[:, None, None] ** 2 * np.diag([1, D])).real.max(axis=1)
power = np.abs(np.fft.fft2((spots.u - spots.u.mean()).reshape(N, N))) ** 2
numbers = 2 * np.pi * np.hypot(*np.meshgrid(*[np.fft.fftfreq(N, SIDE / N)] * 2))
predicted, found = k[growth.argmax()], np.average(numbers, weights=power**2)
print(f"wave number {found:.3f}; by linear theory {predicted:.3f}")
spots.plot("u", save="results/turing_pattern.png")
