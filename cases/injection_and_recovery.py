"""Water is stored in an aquifer and pumped back: problem 6 of MT3DMS (Zheng and Wang, 1999).

The units are feet and days. A well injects for 2.5 years, and then pumps at the same rate.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import fvkit as fv

YEAR, RATE, SIDE = 365, 86_400, 31 * 900
mesh = fv.rectangle((0, SIDE), (0, SIDE), (31, 31))
schedule = fv.TimeSeries([0, 2.5 * YEAR, 10 * YEAR], [RATE, -RATE, -RATE], method="step")
well = fv.Well((SIDE / 2, SIDE / 2), schedule, concentration=100, name="well")
aquifer = fv.Aquifer(
    mesh,
    conductivity=432,
    base=-520,
    top=-500,
    storativity=1e-5,
    wells=[well],
    initial=0,
    boundary=fv.Dirichlet(0),
)
model = fv.Transport(aquifer, porosity=0.35, dispersivity=(100, 100), boundary=fv.Outflow())
_, stored, last = model.evolve(10 * YEAR, every=[2.5 * YEAR], probes={"well": well})
recovered = 1 - last.budget["well"] / stored.budget["well"]
print(f"Of the {stored.budget['well']:.4g} that was injected, {recovered:.1%} has come back")

pumped = last.probes["well"]
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
stored.plot("concentration", ax=left)
left.set(xlim=(0.3 * SIDE, 0.7 * SIDE), ylim=(0.3 * SIDE, 0.7 * SIDE))
right.plot(pumped["t"] / YEAR, pumped["concentration"], label="fvkit")
right.plot([4, 5, 6], [65.0, 38.0, 21.7], "o", label="MODFLOW 6")
right.set(xlabel="years", ylabel="concentration in the well's cell")
right.legend()
Path("results").mkdir(exist_ok=True)
figure.savefig("results/injection_and_recovery.png")
