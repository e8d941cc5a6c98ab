"""A queue builds up at a red light, and clears when it turns green. Units: km, hours and cars."""

from pathlib import Path

import numpy as np
from matplotlib import pyplot as plt

import fvkit as fv

SECOND = 1 / 3600
RED, GREEN = 40 * SECOND, 80 * SECOND
JAM, ARRIVING = 150, 30

road = fv.interval(-0.25, 0, 250)
cars = fv.laws.traffic(max_speed=50, max_density=JAM)

# A red light acts as a jam beyond the end of the road, and a green one as an empty road.
light = fv.Dirichlet(lambda t: JAM if t < RED else 0)
model = fv.ConservationLaw(
    road, cars, initial=ARRIVING, boundary={"left": fv.Dirichlet(ARRIVING), "right": light}, order=2
)
states = list(model.evolve(until=RED + GREEN, every=SECOND / 2))
print(states[-1].budget)

seconds = np.array([state.t for state in states]) / SECOND
figure, ax = plt.subplots(layout="constrained")
picture = ax.pcolormesh(1000 * road.centroids[:, 0], seconds, [state.u for state in states])
ax.set(xlabel="metres from the light", ylabel="seconds", title="Red for 40 s, then green")
figure.colorbar(picture, label="cars per km")
Path("results").mkdir(exist_ok=True)
figure.savefig("results/traffic_light.png")
