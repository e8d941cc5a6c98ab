"""Measure halos and messages on up to 1,024 parts, and model a run of up to 1e8 cells."""

import argparse
from math import log2
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from benchmarks.harness import square_of_triangles
from benchmarks.ranks import on_ranks

import fvkit as fv
from fvkit.mesh._partition.parts import partition, with_halos

# The network is assumed, not measured: one like InfiniBand, shared by the ranks of a node.
LATENCY, BANDWIDTH = 2e-6, 1e9  # seconds for a message, and bytes a second for each rank
BYTES_A_GHOST, REDUCTIONS = 24, 2  # in one step of shallow water


def halos(mesh: fv.Mesh, count: int) -> tuple[int, int, int]:
    """The most owned cells, ghosts and neighbouring ranks that any of `count` parts has."""
    sizes = []
    for part, fragment in enumerate(with_halos(mesh, partition(mesh, count), range(count))):
        ghosts = fragment.labels.parts[fragment.labels.parts != part]
        sizes.append((len(fragment.sizes) - len(ghosts), len(ghosts), len(np.unique(ghosts))))
    owned, most_ghosts, neighbours = np.max(sizes, axis=0)
    return owned, most_ghosts, neighbours


def overhead() -> float:
    """The seconds that a step takes on two ranks when they have next to no cells."""
    with TemporaryDirectory() as folder:
        mesh, path = fv.rectangle((0, 1), (0, 1), (8, 8)), Path(folder) / "tiny.vtu"
        fv.Darcy(mesh, 1, boundary=fv.Dirichlet(0)).solve().write(path)
        return min(on_ranks(2, "waves", path)["step"] for _ in range(3))


def main() -> None:
    argparse.ArgumentParser(prog="scripts/scaling", description=__doc__).parse_args()
    path = square_of_triangles(1e6)
    mesh = fv.read_mesh(path)
    print(f"Measured on {mesh.n_cells:,} triangles; the most that any part has\n")
    print("| Parts | Cells | Ghosts | Ghosts / √cells | Messages sent |\n|--:|--:|--:|--:|--:|")
    rim, messages = 0.0, 0
    for count in (2, 4, 16, 64, 256, 1024):
        owned, ghosts, neighbours = halos(mesh, count)
        rim, messages = max(rim, ghosts / owned**0.5), max(messages, neighbours)
        print(f"| {count:,} | {owned:,} | {ghosts:,} | {ghosts / owned**0.5:.1f} | {neighbours} |")

    fixed = overhead()
    each = (on_ranks(2, "waves", path)["step"] - fixed) / sum(halos(mesh, 2)[:2])
    print(f"\nA model, with {1e9 * each:.0f} ns a cell and {1e6 * fixed:.0f} µs a step\n")
    print("| Cells | Ranks | Cells a rank | A step | Efficiency |\n|--:|--:|--:|--:|--:|")
    for cells, ranks in ((1e6, 16), (1e6, 256), (1e7, 256), (1e8, 1024)):
        own = cells / ranks
        ghosts = rim * own**0.5
        waits = LATENCY * (messages + REDUCTIONS * log2(ranks))
        step = each * (own + ghosts) + fixed + waits + BYTES_A_GHOST * ghosts / BANDWIDTH
        size = f"10^{round(np.log10(cells))} | {ranks:,} | {own:,.0f}"
        print(f"| {size} | {float(format(1e3 * step, '.2g')):g} ms | {each * own / step:.0%} |")


if __name__ == "__main__":
    main()
