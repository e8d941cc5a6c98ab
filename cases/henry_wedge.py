"""Sea water slides under the fresh water of a coastal aquifer: Henry's problem, in m and days."""

import numpy as np

import fvkit as fv

SEA, HEAVIER, POROSITY = 35.0, 0.0245, 0.35  # the sea's salt, and its relative excess of density
mesh, closed = fv.rectangle((0, 2), (0, 1), (40, 20)), fv.NoFlow()

# The head is that of fresh water at the same pressure, so under the sea it rises with depth.
coast = fv.Dirichlet(lambda y: 1 + HEAVIER * (1 - y))
water = fv.Equation(
    fv.Diffusive(864, force=lambda c: (0, -HEAVIER * c / SEA)),
    storage=0,
    boundary={"left": fv.Neumann(5.7024), "right": coast, "*": closed},
)
salt = fv.Equation(
    [fv.Advective("head"), fv.Diffusive(POROSITY * 0.57024)],
    storage=POROSITY,
    initial=SEA,
    boundary={"left": fv.Inflow(0), "right": fv.Inflow(SEA), "*": closed},
)
wedge = fv.System(mesh, {"head": water, "c": salt}, tolerance=1e-2).run(until=0.5)

x = np.linspace(0.025, 1.975, 40)
toe = np.interp(SEA / 2, wedge.sample("c", np.column_stack([x, 0 * x + 0.025])), x)
print(wedge.budgets["c"], f"\nalong the floor, the water is half salt at x = {toe:.3f}")
wedge.plot("c", save="results/henry_wedge.png", contours=SEA * np.array([0.1, 0.5, 0.9]))
