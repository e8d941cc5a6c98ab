"""A net of characteristic surfaces that does not converge (Chenin, 1980, IV.4).

Kravtchenko and Biollay build each new node from one triangle: its corner, and the neighbours to
the east and south. Nothing can then come from the west, so water that is at rest for x ≥ 0 stays
so on any net, though a wave should enter it. This breaks the Courant-Friedrichs-Lewy condition.
"""

import matplotlib.pyplot as plt
import numpy as np

import fvkit as fv

UNTIL = 0.5  # with g = 1 and a depth of 1


def current(x):
    return -0.01 * np.sin(np.pi * x.clip(-1, 0)) ** 4


def relation(base, far, normal, c):
    """Write a characteristic relation at `base` by differences towards `far` and the new node.

    The surface has the given normal in (x, y), and moves through the water at the speed c, which
    is 0 for a surface of paths. Returns a function of the new node's position.
    """
    (depth, u, v), (nx, ny), one = base[3:], normal, np.ones(base.shape[1])
    a, b, d = (c / depth, nx, ny) if np.any(c) else (0 * one, -ny, nx)
    # For each of depth, u and v, the direction in (x, y, t) along which it is differentiated.
    directions = np.array(
        [
            [a * u + b, a * v + d, a],
            [a * depth + b * u, b * v, b],
            [d * u, a * depth + d * v, d],
        ]
    )

    def equation(position):
        edges = np.stack([position - base[:3], far[:3] - base[:3]])
        to_new, to_far = (np.linalg.pinv(edges.T) @ directions.T).transpose(1, 2, 0)
        return to_new.T, (to_new * base[3:] - to_far * (far[3:] - base[3:])).sum(axis=0)

    return equation


def step(nodes, k):
    """From a row of nodes (x, y, t, depth, u, v), which stands for every y, build the next."""
    corner, east = nodes[:, :-1], nodes[:, 1:]
    south = corner - np.array([[0], [k], [0], [0], [0], [0]])
    equations = []
    for neighbour in (east, south):  # two surfaces of paths
        dx, dy = neighbour[:2] - corner[:2] - corner[4:] * (neighbour[2] - corner[2])
        equations.append(relation(corner, neighbour, np.array([-dy, dx]) / np.hypot(dx, dy), 0))

    # A wave front through the other two nodes sweeps over the corner's path.
    c, lag = np.sqrt(east[3]), south[2] - east[2]
    dx, dy = south[:2] - east[:2] - east[4:] * lag
    angle = np.arctan2(dy, dx) - np.arccos(c * lag / np.hypot(dx, dy))
    normal = np.array([np.cos(angle), np.sin(angle)])
    equations.append(relation(east, south, normal, c))
    front = np.vstack([normal, -c - (normal * east[4:]).sum(axis=0)])
    path = np.vstack([corner[4:], np.ones_like(c)])
    duration = (front * (east[:3] - corner[:3])).sum(axis=0) / (front * path).sum(axis=0)
    position = corner[:3] + duration * path

    rows, sides = zip(*(equation(position) for equation in equations), strict=True)
    values = np.linalg.solve(np.stack(rows, axis=1), np.stack(sides, axis=1)[..., None])
    return np.vstack([position, values[..., 0].T])


def on_the_net(n, start):
    """The nodes from x = `start` on, at about t = UNTIL, with n of them to the unit of length."""
    x = np.arange(start * n, 2 * n + 1) / n
    nodes = np.array([x, 0 * x, 0 * x, 1 + 0 * x, current(x), 0 * x])
    while nodes[2, -1] < UNTIL:
        nodes = step(nodes, 1 / n)
    return nodes


x = np.linspace(0, 1, 201)
ends = {"left": fv.Radiation(), "right": fv.Radiation()}
massau = fv.Massau(length=4, depth=1, n=800, boundary=ends, velocity=lambda x: current(x - 2), g=1)
reference = massau.run(UNTIL).sample("velocity", x + 2)

figure, axes = plt.subplots(1, 2, figsize=(11, 4), sharey=True, layout="constrained")
errors = {"Kravtchenko-Biollay": [], "bicharacteristic": []}
for n in (10, 20, 40, 80):
    nodes = on_the_net(n, start=0)  # no node depends on any to its west
    mesh = fv.rectangle((-2, 2), (0, 2 / n), (4 * n, 2), periodic=True)
    state = fv.Characteristics2D(mesh, depth=1, velocity=lambda x: (current(x), 0), g=1).run(UNTIL)
    on_grid = state.sample("velocity", np.column_stack([x, 0 * x + 1 / n]))[:, 0]
    for ax, name, u in zip(axes, errors, (np.interp(x, nodes[0], nodes[4]), on_grid), strict=True):
        errors[name].append(np.abs(u - reference).sum() / np.abs(reference).sum())
        ax.plot(x, u, label=f"spacing 1/{n}")

for ax, name in zip(axes, errors, strict=True):
    print(f"{name}: relative errors", *(f"{error:.4f}" for error in errors[name]))
    ax.plot(x, reference, "k:", label="Massau, in 1D")
    ax.set(title=name, xlabel="x", ylabel="u")
    ax.legend()
state.write("results/kravtchenko_biollay.vtu")
figure.savefig("results/kravtchenko_biollay.png", dpi=130)
