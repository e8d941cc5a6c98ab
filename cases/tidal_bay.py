"""The tide fills a bay, rounds an island and covers the flats, on a turning Earth."""

import numpy as np

import fvkit as fv

KM, PERIOD = 1000.0, 44_700.0

shore = np.linspace(-np.pi / 2, np.pi / 2, 25)
around = np.linspace(0, 2 * np.pi, 16, endpoint=False)
mesh = fv.polygon(
    KM * np.column_stack([40 * np.cos(shore), 15 * np.sin(shore)]),
    size=1.2 * KM,
    sides={"sea": [24]},
    holes={"island": KM * np.column_stack([15 + 3 * np.cos(around), 3 + 3 * np.sin(around)])},
    refine=[("island", 0.7 * KM)],
)

bay = fv.ShallowWater(
    mesh,
    bed=lambda x: -20 + 22 * x / (40 * KM),
    surface=0,
    friction=fv.Manning(0.025),
    coriolis=1.1e-4,
    boundary={"sea": fv.Level(lambda t: 1.5 * np.sin(2 * np.pi * t / PERIOD)), "*": fv.Wall()},
).run(
    until=PERIOD,
    every=PERIOD / 12,
    output="results/tidal_bay.pvd",
    probes={"harbour": (30 * KM, 0), "north": (6 * KM, 12 * KM), "south": (6 * KM, -12 * KM)},
)

print(bay.budget)
print(f"High water in the harbour: {bay.probes['harbour']['surface'].max():.2f} m")
bay.plot("velocity", save="results/tidal_bay.png")
