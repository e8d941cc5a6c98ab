"""Solve problems with known answers on three meshes each, and rewrite docs/verification.md's table.

The exit status is 1 if an order is too low, or if the budget of a conservative model is open.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import fvkit as fv
from fvkit._arguments import Floats

PAGE = Path(__file__).resolve().parents[1] / "docs/verification.md"
BEGIN, END = "<!-- begin: scripts/verify -->\n", "<!-- end: scripts/verify -->\n"
HEADER = """\
| Model | Problem | Finest | Error | Orders | Least order | Imbalance |
|---|---|--:|--:|--:|--:|--:|
"""
MOST_IMBALANCE = 1e-10
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


@dataclass(frozen=True)
class Run:
    """The outcome on one mesh."""

    count: int  # of cells, or of nodes or levels where there is no mesh
    error: float
    imbalance: float


@dataclass(frozen=True)
class Study:
    """A problem, which `solve` takes at each of the resolutions."""

    model: str
    problem: str
    solve: Callable[[int], Run]
    resolutions: tuple[int, int, int]
    least_order: float
    conservative: bool = True


def measured(state: fv.State, exact: Any, field: str) -> Run:
    error = fv.analysis.error(state, exact, field=field, relative=True)
    return Run(state.mesh.n_cells, error, state.budget.imbalance)


def triangles(n: int) -> fv.Mesh:
    return fv.polygon(SQUARE, size=1 / n)


def distorted(n: int) -> fv.Mesh:
    grid = fv.rectangle((0, 1), (0, 1), (n, n))
    shift = 0.08 * np.prod(np.sin(2 * np.pi * grid.points), axis=1, keepdims=True)
    return fv.Mesh(grid.points + shift, grid.cell_vertices.reshape(-1, 4))


def hill(x: Floats, y: Floats) -> Floats:
    return np.sin(np.pi * x) * np.sin(np.pi * y)


def darcy(mesher: Callable[[int], fv.Mesh], tensor: Floats, n: int) -> Run:
    def source(x: Floats, y: Floats) -> Floats:
        mixed = np.cos(np.pi * x) * np.cos(np.pi * y)
        return np.pi**2 * (np.trace(tensor) * hill(x, y) - 2 * tensor[0, 1] * mixed)

    model = fv.Darcy(mesher(n), tensor, source=source, boundary=fv.Dirichlet(0))
    return measured(model.solve(), hill, "head")


def cooling(theta: float, n: int) -> Run:
    model = fv.Diffusion(triangles(n), 1, initial=hill, boundary=fv.Dirichlet(0), theta=theta)
    state = model.run(until=0.1, dt=0.1 / n)
    return measured(state, lambda x, y, t: np.exp(-2 * np.pi**2 * t) * hill(x, y), "u")


def column(n: int) -> Run:
    ends = {"left": fv.Neumann(0.25), "right": fv.Dirichlet(0)}
    flow = fv.Darcy(fv.interval(0, 1, n), 1, boundary=ends).solve()
    inlet = {"left": fv.Dirichlet(1), "right": fv.Outflow()}
    state = fv.Transport(flow, porosity=0.25, dispersivity=(0.002, 0), boundary=inlet).run(0.5)
    return measured(state, fv.exact.ogata_banks(velocity=1, diffusivity=0.002), "concentration")


def waterflood(n: int) -> Run:
    ends = {"left": fv.Neumann(0.2), "right": fv.Dirichlet(0)}
    state = fv.TwoPhase(fv.interval(0, 1, n), 1, 0.2, (1, 2), boundary=ends).run(0.5)
    return measured(state, fv.exact.riemann(fv.laws.buckley_leverett(0.5), 1, 0), "saturation")


def sine(x: Floats) -> Floats:
    return 0.5 + np.sin(2 * np.pi * x)


def burgers(order: int, until: float, n: int) -> Run:
    law, ring = fv.laws.burgers(), fv.interval(0, 1, n, periodic=True)
    state = fv.ConservationLaw(ring, law, initial=sine, order=order).run(until)
    return measured(state, fv.exact.lax_oleinik(law, sine, (0, 1), periodic=True), "u")


def collapse(n: int) -> Run:
    law = fv.laws.buckley_leverett(0.5)
    model = fv.TransportCollapse(law, lambda x: x < 0, domain=(-1, 2), dw=1 / n)
    state = model.run(until=1, dt=1 / n)
    x = np.linspace(-1, 2, 30_000)
    exact = fv.exact.riemann(law, 1, 0)(x, 1)
    return Run(n, np.abs(state.sample("u", x) - exact).sum() / exact.sum(), state.budget.imbalance)


def simple_wave(make: Callable[..., Any], n: int) -> Run:
    """With g = 1 and a depth of 1, the velocity w of a simple wave obeys a scalar law."""
    direction, length = np.array([1, 1]) / np.sqrt(2), 1 / np.sqrt(2)
    speed = fv.exact.characteristics(
        lambda w: w + 0.75 * w**2,
        lambda x: 0.02 * np.sin(2 * np.pi * x / length),
        domain=(0, length),
        periodic=True,
    )

    def velocity(x: Floats, y: Floats, t: float) -> Floats:
        return np.outer(speed(direction @ (x, y), t), direction)

    def depth(x: Floats, y: Floats, t: float) -> Floats:
        return (1 + speed(direction @ (x, y), t) / 2) ** 2

    mesh = fv.rectangle((0, 1), (0, 1), (n, n), periodic=True)
    state = make(mesh, depth=depth, velocity=velocity, g=1).run(0.5)
    exact = depth(*state.points.T, state.t)
    error = np.abs(state.depth - exact).sum() / np.abs(exact - 1).sum()
    return Run(mesh.n_cells, error, state.budget.imbalance)


def dam_break(n: int) -> Run:
    def ritter(x: Floats, t: float) -> Floats:
        return np.clip(2 - x / t, 0, 3) ** 2 / 9

    mesh = fv.interval(-2, 3, n)
    state = fv.ShallowWater(mesh, depth=lambda x: x < 0, boundary=fv.Wall(), g=1).run(1)
    return measured(state, ritter, "depth")


def entropy_wave(n: int) -> Run:
    def density(x: Floats, y: Floats, t: float) -> Floats:
        return 1 + 0.2 * np.sin(2 * np.pi * (x + y - 1.5 * t))

    gas = {"rho": density, "u": 1, "v": 0.5, "p": 1}
    model = fv.HyperbolicSystem(triangles(n), fv.laws.euler(), gas, boundary=fv.Dirichlet(gas))
    return measured(model.run(0.2), density, "rho")


def shock_tube(n: int) -> Run:
    exact = fv.exact.euler_riemann((1, 0, 1), (0.125, 0, 0.1), position=0.5)
    gas = {"rho": exact.density, "u": 0, "p": exact.pressure}
    model = fv.HyperbolicSystem(fv.interval(0, 1, n), fv.laws.euler(), gas, boundary=fv.Wall())
    return measured(model.run(0.2), exact.density, "rho")


def channel(n: int) -> Run:
    def tide(t: Floats) -> Floats:
        return 1.5 * np.sin(2 * np.pi * t / 44_700)

    ends = {"left": fv.Velocity(tide), "right": fv.Radiation()}
    net = fv.Massau(length=1e6, depth=50, n=n, boundary=ends).run(until=80_000)
    x = np.linspace(0, 1e6, 1000)
    exact = fv.exact.temperville(velocity=tide, depth=50, until=80_000).surface(x, 70_000)
    error = np.abs(net.sample("surface", x, 70_000) - exact).sum() / np.abs(exact).sum()
    return Run(n, error, net.budget.imbalance)


def studies() -> Iterator[Study]:
    plane, line = (16, 32, 64), (200, 400, 800)
    isotropic, tilted = np.eye(2), np.array([[1.5, 0.5], [0.5, 1.5]])
    yield Study("Darcy", "Sine hill, triangles", partial(darcy, triangles, isotropic), plane, 1.8)
    yield Study(
        "Darcy",
        "Sine hill, full tensor, distorted quadrangles",
        partial(darcy, distorted, tilted),
        plane,
        1.8,
    )
    for theta, name, order in ((0.5, "Crank-Nicolson", 1.8), (1, "implicit Euler", 0.9)):
        problem = f"Decaying sine hill, triangles, {name}"
        yield Study("Diffusion", problem, partial(cooling, theta), plane, order)
    yield Study("Transport", "Ogata-Banks column, Péclet 500", column, line, 0.9)
    yield Study("TwoPhase", "Buckley-Leverett front", waterflood, (400, 800, 1600), 0.7)
    for order, until, problem, least in (
        (1, 0.1, "Smooth Burgers wave, order 1", 0.9),
        (2, 0.1, "Smooth Burgers wave, order 2", 1.8),
        (2, 0.5, "Burgers wave with a shock, order 2", 0.7),
    ):
        yield Study("ConservationLaw", problem, partial(burgers, order, until), line, least)
    wave, grids = "Oblique simple wave", (32, 64, 128)
    yield Study("ShallowWater", wave, partial(simple_wave, fv.ShallowWater), grids, 1.7)
    yield Study("ShallowWater", "Ritter's dam break onto a dry bed", dam_break, line, 0.8)
    yield Study("HyperbolicSystem", "Density wave in a gas, triangles", entropy_wave, plane, 1.8)
    yield Study("HyperbolicSystem", "Sod's shock tube", shock_tube, line, 0.7)
    yield Study("TransportCollapse", "Buckley-Leverett front", collapse, (50, 100, 200), 0.7)
    yield Study("Massau", "Temperville's tide", channel, (50, 100, 200), 1.8, conservative=False)
    for method in ("bicharacteristic", "reference-plane"):
        solve = partial(simple_wave, partial(fv.Characteristics2D, method=method))
        yield Study("Characteristics2D", f"{wave}, {method}", solve, grids, 1.7, conservative=False)


def judge(study: Study) -> tuple[str, bool]:
    """Return a row of the table, and whether the study passes."""
    runs = [study.solve(n) for n in study.resolutions]
    errors = {"error": [run.error for run in runs]}
    convergence = fv.analysis.Convergence(1 / np.array(study.resolutions), errors)
    imbalance = np.max([run.imbalance for run in runs])
    cells = [
        f"`{study.model}`",
        study.problem,
        f"{runs[-1].count:,}",
        f"{runs[-1].error:.1e}",
        ", ".join(f"{order:.2f}" for order in convergence.orders["error"]),
        f"{study.least_order}",
        f"{imbalance:.0e}" if imbalance else "0",
    ]
    closes = imbalance <= MOST_IMBALANCE or not study.conservative
    return f"| {' | '.join(cells)} |\n", closes and convergence.order["error"] >= study.least_order


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/verify", description=__doc__)
    parser.add_argument("--check", action="store_true", help="leave the page as it is")
    options = parser.parse_args()
    table, failed = HEADER, []
    print(HEADER, end="")
    for study in studies():
        row, passes = judge(study)
        print(row, end="", flush=True)
        table += row
        failed += [] if passes else [f"{study.model}: {study.problem}"]
    if not options.check:
        before, rest = PAGE.read_text(encoding="utf-8").split(BEGIN)
        PAGE.write_text(f"{before}{BEGIN}\n{table}\n{END}{rest.split(END)[1]}", encoding="utf-8")
    if failed:
        sys.exit("\n  ".join(["These studies fail:", *failed]))


if __name__ == "__main__":
    main()
