"""Upwind schemes for u_t + u u_x = 0 that are not conservative move Burgers' shock wrongly.

They are consistent, so they are right for smooth solutions. No finer mesh mends their shocks.
"""

from pathlib import Path

import numpy as np

import fvkit as fv

LEFT, RIGHT, UNTIL, STEPS = 1.0, 0.2, 1.0, 400

mesh = fv.interval(-0.25, 1.25, 300)
x, ratio = mesh.centroids[:, 0], UNTIL / STEPS / mesh.volumes[0]
initial = np.where(x < 0, LEFT, RIGHT)
burgers = fv.ConservationLaw(mesh, fv.laws.burgers(), initial=initial, boundary=fv.Outflow())
state = burgers.run(UNTIL, dt=UNTIL / STEPS)


def upwind(speed):
    u = initial.copy()
    for _ in range(STEPS):
        u[1:] -= ratio * speed(u[:-1], u[1:]) * np.diff(u)
    return u


profiles = {
    "Godunov": state.u,
    "the cell's own speed": upwind(lambda behind, own: own),
    "the speed behind it": upwind(lambda behind, own: behind),
}
speeds = {
    name: (u - initial) @ mesh.volumes / (LEFT - RIGHT) / UNTIL for name, u in profiles.items()
}
for name, speed in speeds.items():
    print(f"{name}: the shock moves at {speed:.4f}, against {(LEFT + RIGHT) / 2}")

ax = state.plot("u", exact=fv.exact.riemann(fv.laws.burgers(), LEFT, RIGHT), label="Godunov")
for name in list(profiles)[1:]:
    ax.plot(x, profiles[name], label=f"not conservative, with {name}", color=f"C{len(ax.lines)}")
ax.legend(loc="lower left")
ax.set_ylim(-0.1, 1.05)
Path("results").mkdir(exist_ok=True)
ax.figure.savefig("results/wrong_shock_speed.png")
