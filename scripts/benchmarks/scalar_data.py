"""A scalar law whose velocity varies in time, or whose source depends on u, beside a plain one."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import numpy as np

from benchmarks.harness import Figures, Options, Row, in_turn, square_of_triangles

UNTIL = 1.0


def swirl(x: Any, y: Any) -> tuple[Any, Any]:
    across, along = np.pi * x, np.pi * y
    return np.sin(across) ** 2 * np.sin(2 * along), -(np.sin(along) ** 2) * np.sin(2 * across)


def reversing(x: Any, y: Any, t: float) -> tuple[Any, ...]:
    return tuple(part * np.cos(np.pi * t) for part in swirl(x, y))


def swaying(x: Any, y: Any, t: float) -> tuple[Any, Any]:
    """A gyre whose middle moves from side to side. It is no sum of steady fields."""
    shift = 0.1 * np.sin(2 * np.pi * t)
    angle, stretch = np.pi * (x + shift * x * (1 - x)), 1 + shift * (1 - 2 * x)
    return np.sin(angle) * np.cos(np.pi * y), -np.cos(angle) * np.sin(np.pi * y) * stretch


VARIANTS: dict[str, tuple[dict[str, Any], float | None]] = {  # with the most that each may cost
    "plain": ({}, None),
    "a velocity that varies in time": ({"velocity": reversing}, 5),
    "one that is no sum of steady fields": ({"velocity": swaying}, 5),
    "a source that depends on u": ({"source": lambda u: u * (1 - u)}, 3),
}


def study(path: Path, order: int, variant: str) -> Figures:
    import fvkit as fv

    def blob(x: Any, y: Any) -> Any:
        return np.exp(-50 * ((x - 0.5) ** 2 + (y - 0.7) ** 2))

    mesh, options = fv.read_mesh(path), {"velocity": swirl, **VARIANTS[variant][0]}
    with TemporaryDirectory() as folder:
        for until, dt in ((1e-4, 1e-4), (UNTIL, None)):  # the first loads the kernels
            start, output = perf_counter(), Path(folder, f"{until}.pvd")
            model = fv.ConservationLaw(
                mesh, fv.laws.linear(), initial=blob, boundary=fv.NoFlow(), order=order, **options
            )
            model.run(until, dt, output=output, probes={"middle": (0.5, 0.5)})
        return {"time": perf_counter() - start}


def compare(options: Options) -> Iterator[Row]:
    path = square_of_triangles(1e5 * options.scale)
    for order in (1, 2):
        plain, *others = in_turn(options.repeat, *((study, path, order, name) for name in VARIANTS))
        for figures, (name, (_, most)) in zip(others, list(VARIANTS.items())[1:], strict=True):
            work = f"Scalar law of order {order}, {1e5 * options.scale:,.0f} triangles, {name}"
            yield Row(work, figures["time"], plain["time"], "plain", "s", most and 1 / most)
