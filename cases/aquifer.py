"""A plume leaves the hills and rounds a clay lens, and a well draws part of it."""

from pathlib import Path

import fvkit as fv

YEAR = 365.25 * 86400

mesh = fv.read_mesh(Path(__file__).parents[1] / "meshes/aquifer.msh")
print(mesh.check())

flow = fv.Darcy(
    mesh,
    conductivity={"sand": 1e-4, "clay": 1e-9},
    wells=[fv.Well((400, 250), rate=-2e-4)],
    boundary={"river": fv.Dirichlet(12.0), "hills": fv.Neumann(2e-6), "*": fv.NoFlow()},
).solve()

plume = fv.Transport(
    flow,
    porosity=0.25,
    boundary={"hills": fv.Dirichlet(lambda y: abs(y - 300) < 40), "*": fv.Outflow()},
).run(until=10 * YEAR, every=YEAR / 4, output="results/plume.pvd")

print(plume.budget)
plume.plot("concentration", save="results/plume.png")
