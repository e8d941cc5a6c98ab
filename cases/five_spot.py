"""A quarter five-spot: water is injected at one corner, and drives a viscous oil to the other."""

from pathlib import Path

import matplotlib.pyplot as plt

import fvkit as fv

POROSITY = 0.2  # and the rate is the same, so that time counts pore volumes
producer = fv.Well((1, 1), pressure=0, radius=1e-3, name="producer")
model = fv.TwoPhase(
    fv.rectangle((0, 1), (0, 1), (40, 40)),
    permeability=1,
    porosity=POROSITY,
    viscosity=(1, 4),
    wells=[fv.Well((0, 0), rate=POROSITY, name="injector"), producer],
    boundary=fv.NoFlow(),
)
states = list(model.evolve(until=1, every=0.1, probes={"producer": producer}))
last, history = states[-1], states[-1].probes["producer"]
breakthrough = history["t"][(history["water_cut"] > 0.01).argmax()]
print(f"Breakthrough at {breakthrough:.3f} pore volumes; recovery {last.recovery:.1%} after one")
print(last.budget)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
states[4].plot("saturation", ax=left, vmin=0, vmax=1)
right.plot(history["t"], history["water_cut"], label="water cut")
right.plot([state.t for state in states], [state.recovery for state in states], label="recovery")
right.set(xlabel="pore volumes injected", ylim=(0, 1))
right.legend()
Path("results").mkdir(exist_ok=True)
figure.savefig("results/five_spot.png")
