"""A pulse of sound passes from water into steel, against the exact reflection and transmission."""

import numpy as np

import fvkit as fv

DENSITY, SPEED = {"water": 1000, "*": 7850}, {"water": 1480, "*": 5900}
MODULUS = {name: DENSITY[name] * SPEED[name] ** 2 for name in DENSITY}
water, steel = (DENSITY[name] * SPEED[name] for name in DENSITY)  # the impedances
REFLECTED, TRANSMITTED = (steel - water) / (steel + water), 2 * steel / (steel + water)


def pulse(x):
    return np.exp(-(((x + 0.4) / 0.08) ** 2))


def exact(x, t):
    travel = SPEED["water"] * t
    in_water = pulse(x - travel) + REFLECTED * pulse(-x - travel)
    return np.where(x < 0, in_water, TRANSMITTED * pulse(x * SPEED["water"] / SPEED["*"] - travel))


mesh = fv.interval(-1, 3, 1600).with_cell_group("water", lambda x: x < 0)
initial = {"p": pulse, "u": lambda x: pulse(x) / water}
model = fv.HyperbolicSystem(
    mesh, fv.laws.acoustics(DENSITY, MODULUS), initial, boundary=fv.Outflow()
)
sound = model.run(until=0.8 / SPEED["water"])

x = mesh.centroids[:, 0]
reflected, transmitted = sound.p[x < 0].max(), sound.p[x > 0].max()
print(f"Reflected: {reflected:.4f}, against {REFLECTED:.4f}")
print(f"Transmitted: {transmitted:.4f}, against {TRANSMITTED:.4f}")
sound.plot("p", exact=exact, save="results/sound_at_an_interface.png")
