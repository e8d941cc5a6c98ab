"""A river overtops its levee and breaches it. A spill of dye follows the water through a culvert.

The levee and the road are narrower than the cells, so they are weirs.
"""

import matplotlib.pyplot as plt
import numpy as np

import fvkit as fv

HOUR, SLOPE = 3600, 1e-3
FAILURE = 0.8 * HOUR
mesh = fv.polygon(
    [(0, 0), (1000, 0), (1000, 40), (1000, 300), (0, 300), (0, 40)],
    25,
    sides={"inlet": [5], "outlet": [1], "fields": [2]},
    regions={"river": [(0, 0), (1000, 0), (1000, 40), (0, 40)]},
)


def crest(x, t):
    """A metre above the fields. Over 100 m it is washed down to them in five minutes."""
    return -SLOPE * x + 1 - (abs(x - 300) < 50) * np.clip((t - FAILURE) / 300, 0, 1)


flood = fv.ShallowWater(
    mesh,
    bed={"river": lambda x: -SLOPE * x - 2, "*": lambda x, y: -SLOPE * x + abs(y - 170) / 500},
    depth={"river": 1, "*": 0},
    friction=fv.Manning({"river": 0.03, "*": 0.05}),
    boundary={
        "inlet": fv.Discharge(fv.TimeSeries([0, 0.7 * HOUR, 1.5 * HOUR], [40, 300, 150])),
        "outlet": fv.NormalDepth(SLOPE),
        "fields": fv.Outflow(),
        "*": fv.Wall(),
    },
    structures={
        "levee": fv.Weir([(1000, 40), (0, 40)], crest),
        "road": fv.Weir([(620, 40), (680, 300)], crest=0.6),
        "culvert": fv.Culvert((625, 170), (675, 170), width=3, height=1, barrels=2),
    },
    inflows=fv.Well(
        (100, 35),
        0.1,
        concentration=fv.TimeSeries([0, 3300, 3900], [0, 1000, 0], method="step", hold=True),
        name="spill",
    ),
    tracers={"dye": fv.Tracer(0, decay=0.1 / HOUR)},
).run(until=1.5 * HOUR, sections={"river": [(900, 0), (900, 40)]})
print(flood.budget, flood.budgets["dye"], sep="\n")

figure, (deepest, dye, flows) = plt.subplots(3, figsize=(7.5, 7.5), layout="constrained")
flood.plot("max_depth", ax=deepest, vmax=2)
flood.plot("dye", ax=dye, cmap="RdPu", title="")
flood.probes.plot("discharge", "results/levee_breach.png", ax=flows)
