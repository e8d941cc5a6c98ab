"""A viscous shock of Burgers' equation crosses Gmsh triangles, against its exact profile."""

import numpy as np

import fvkit as fv

VISCOSITY, DIRECTION = 0.02, (0.8, 0.6)
mesh = fv.polygon([(0, 0), (1, 0), (1, 1), (0, 1)], size=0.035)


def wave(x, y, t):
    """It joins 1 to -0.4, and moves at their mean (Kern, equation 3.13)."""
    along = DIRECTION[0] * x + DIRECTION[1] * y - 0.5 - 0.3 * t
    return 0.3 - 0.7 * np.tanh(0.35 * along / VISCOSITY)


burgers = fv.Equation(
    [fv.Advective(DIRECTION, carried=lambda u: u**2 / 2), fv.Diffusive(VISCOSITY)],
    initial=wave,
    boundary=fv.Dirichlet(wave),
)
state = fv.System(mesh, {"u": burgers}, theta=0.5).run(until=1, dt=0.05)
error = mesh.volumes @ np.abs(state.u - wave(*state.points.T, state.t))
print(state.budget, f"\nmean error {error:.4f}")
state.plot("u", save="results/viscous_burgers.png", contours=[0.3])
