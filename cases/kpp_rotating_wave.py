"""The rotating wave of Kurganov, Petrova and Popov (2007), with the flux (sin u, cos u).

The entropy solution has one shock, which winds into a spiral. Many second-order schemes converge
to another weak solution, in which the spiral is broken.
"""

import numpy as np

import fvkit as fv

INSIDE, OUTSIDE = 3.5 * np.pi, 0.25 * np.pi
SQUARE = [(-2, -2.5), (2, -2.5), (2, 1.5), (-2, 1.5)]

model = fv.ConservationLaw(
    fv.polygon(SQUARE, size=0.04),
    flux=(np.sin, np.cos),
    initial=lambda x, y: np.where(np.hypot(x, y) < 1, INSIDE, OUTSIDE),
    boundary=fv.Dirichlet(OUTSIDE),
    order=2,
)
state = model.run(until=1, output="results/kpp_rotating_wave.vtu")

print(state.budget)
state.plot("u", save="results/kpp_rotating_wave.png", cmap="turbo")
