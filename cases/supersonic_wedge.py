"""Air at Mach 2.5 meets a wedge of 15°, on Gmsh triangles, against the oblique-shock relations."""

from pathlib import Path

import numpy as np
from scipy.optimize import brentq

import fvkit as fv

GAMMA, MACH, TURN = 1.4, 2.5, np.radians(15)

outline = [(-0.2, 0), (0, 0), (1, np.tan(TURN)), (1, 1), (-0.2, 1)]
mesh = fv.polygon(outline, size=0.016, sides=["floor", "floor", "outlet", "inlet", "inlet"])
stream = {"density": GAMMA, "u": MACH, "v": 0, "pressure": 1}  # sound has unit speed
boundary = {"inlet": fv.Dirichlet(stream), "outlet": fv.Outflow(), "floor": fv.Wall()}
air = fv.HyperbolicSystem(mesh, fv.laws.euler(GAMMA), stream, boundary=boundary).run(until=1.5)


def deflection(angle):
    rise = (MACH * np.sin(angle)) ** 2 - 1
    return np.arctan(2 * rise / np.tan(angle) / (MACH**2 * (GAMMA + np.cos(2 * angle)) + 2))


angle = brentq(lambda angle: deflection(angle) - TURN, np.arcsin(1 / MACH), np.pi / 3)
pressure = 1 + 2 * GAMMA / (GAMMA + 1) * ((MACH * np.sin(angle)) ** 2 - 1)

y = np.linspace(0.3, 0.95, 500)
column = air.sample("pressure", np.column_stack([np.full_like(y, 0.9), y]))
found_pressure = column[y < 0.55].mean()
found_angle = np.arctan(y[column > (1 + pressure) / 2].max() / 0.9)
print(f"Shock angle: {np.degrees(found_angle):.2f}°, against {np.degrees(angle):.2f}°")
print(f"Pressure ratio: {found_pressure:.4f}, against {pressure:.4f}")

ax = air.plot("pressure")
ax.plot([0, 1], [0, np.tan(angle)], "r--", linewidth=1, label="exact shock")
ax.legend(loc="upper left")
Path("results").mkdir(exist_ok=True)
ax.figure.savefig("results/supersonic_wedge.png")
