"""How errors fall with the size of the cells."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, brief, floats
from fvkit.analysis._norms import compared, distance
from fvkit.errors import InputError
from fvkit.io._output.csv import write_csv
from fvkit.io._plotting.pictures import Axes, picture
from fvkit.stepping import State


@dataclass(frozen=True, eq=False, repr=False)
class Convergence:
    """Errors against a size h, as in ``error = C hᵒʳᵈᵉʳ``. It prints as a table.

    `convergence` makes one from states. Make one directly from errors that you measured yourself.

    Parameters
    ----------
    sizes : array_like
        Two or more different cell sizes or time steps.
    errors : dict
        From a name to an error for each size.
    """

    sizes: Floats
    errors: Mapping[str, Floats]

    def __post_init__(self) -> None:
        sizes = floats(self.sizes, "sizes")
        if sizes.ndim != 1 or len(sizes) < 2 or not (np.isfinite(sizes) & (sizes > 0)).all():
            raise InputError(f"A study needs two or more positive sizes, not {brief(self.sizes)}.")
        if np.diff(np.log(np.sort(sizes))).min() < 1e-9:
            listed = ", ".join(f"{size:.4g}" for size in sizes[:8])
            raise InputError(
                f"The sizes must all differ, but they are {listed}. For a study on one mesh, give "
                "the time steps as sizes, or whatever else varies, such as dw."
            )
        if not isinstance(self.errors, Mapping) or not self.errors:
            raise InputError(f"errors must be a dict of lists, not {brief(self.errors)}.")
        errors = {str(name): floats(row, f"errors[{name!r}]") for name, row in self.errors.items()}
        for name, row in errors.items():
            if row.shape != sizes.shape or not (np.isfinite(row) & (row >= 0)).all():
                raise InputError(
                    f"errors[{name!r}] must be {len(sizes)} finite numbers, one for each size and "
                    f"none negative, not {brief(row.tolist())}."
                )
        object.__setattr__(self, "sizes", sizes)
        object.__setattr__(self, "errors", errors)

    @property
    def orders(self) -> dict[str, Floats]:
        """For each name, the order from each size to the next. An error of zero gives NaN."""
        steps = np.diff(np.log(self.sizes))
        return {name: np.diff(_logarithms(row)) / steps for name, row in self.errors.items()}

    @property
    def order(self) -> dict[str, float]:
        """For each name, the order that fits all the sizes best, by least squares."""
        x = np.log(self.sizes) - np.log(self.sizes).mean()
        return {name: float(x @ _logarithms(row) / (x @ x)) for name, row in self.errors.items()}

    def __repr__(self) -> str:
        columns = [["h", *(f"{size:.3e}" for size in self.sizes), "fit"]]
        for name, row in self.errors.items():
            orders = [np.nan, *self.orders[name], self.order[name]]
            columns.append([name, *(f"{error:.3e}" for error in row), ""])
            columns.append(["order", *("-" if np.isnan(p) else f"{p:.2f}" for p in orders)])
        padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
        return "\n".join("  ".join(line) for line in zip(*padded, strict=True))

    def write(self, path: str | PathLike[str]) -> None:
        """Write a .csv file with the columns h, then ``error:NAME`` and ``order:NAME`` for each."""
        columns = {"h": self.sizes}
        for name, orders in self.orders.items():
            columns[f"error:{name}"] = self.errors[name]
            columns[f"order:{name}"] = np.append(np.nan, orders)
        write_csv(path, columns)

    def plot(self, save: str | PathLike[str] | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw the errors on logarithmic axes, with their fitted orders in the legend.

        Parameters
        ----------
        save : path, optional
            A picture file to write, which needs no display.
        ax : matplotlib.axes.Axes, optional
            Axes to draw on, in place of a new figure.
        """
        if not any(row.any() for row in self.errors.values()):
            raise InputError("Every error is zero, so there is nothing to draw on a log scale.")
        with picture(None, ax, save, {}) as axes:
            for name, row in self.errors.items():
                label = f"{name}, order {self.order[name]:.2f}" if row.all() else name
                axes.loglog(self.sizes[row > 0], row[row > 0], "o-", label=label)
            axes.set(xlabel="h", ylabel="error")
            axes.set_xticks(self.sizes, [f"{size:.3g}" for size in self.sizes])
            axes.set_xticks([], minor=True)
            axes.grid(alpha=0.3)
            axes.legend()
        return axes


def convergence(
    states: Iterable[State],
    exact: Any,
    *,
    field: str | None = None,
    means: bool = False,
    relative: bool = False,
    sizes: ArrayLike | None = None,
) -> Convergence:
    """Measure the errors "L1", "L2" and "max" of one problem solved on several meshes.

    Parameters
    ----------
    states : iterable of State
        Two or more, all at one time. A generator keeps only one in memory.
    exact, field, means, relative
        As for `error`.
    sizes : array_like, optional
        The default is each mesh's mean cell length, or the root of its mean cell area. For a study
        in time, give the time steps.
    """
    if not isinstance(states, Iterable):
        raise InputError(f"states must be a list of states, not {brief(states)}.")
    norms = {"L1": 1, "L2": 2, "max": np.inf}
    errors: dict[str, Any] = {name: [] for name in norms}
    times, widths = [], []
    for state in states:
        if state is exact:
            raise InputError("exact is also one of the states. Leave it out, as in states[:-1].")
        values, reference = compared(state, exact, field, means)
        times.append(state.t)
        if not np.isclose(state.t, times[0], rtol=1e-9, atol=0):
            raise InputError(
                f"states must all be at one time, but they are at t = {times[0]:.9g} and "
                f"{state.t:.9g}."
            )
        mesh = state.mesh
        widths.append(float(mesh._cell_map.sum(mesh.volumes) / mesh._total_cells) ** (1 / mesh.dim))
        for name, p in norms.items():
            errors[name].append(distance(state.mesh, values, reference, p, relative))
    return Convergence(floats(widths if sizes is None else sizes, "sizes"), errors)


def _logarithms(errors: Floats) -> Floats:
    return np.log(np.where(errors > 0, errors, np.nan))
