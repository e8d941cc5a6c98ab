"""What the probes of a run have recorded."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from os import PathLike
from typing import Any

import numpy as np

from fvkit._arguments import Floats, listing, unknown_name
from fvkit._display import html_table, span
from fvkit._results.budget import UnknownEntryError
from fvkit.errors import InputError, required
from fvkit.io._output.csv import components, write_csv
from fvkit.io._plotting.pictures import Axes, label_of, magnitude, picture, plain


class ProbeSeries(Mapping[str, Mapping[str, Floats]]):
    """For each probe, the times "t" and a series for each field, with an entry for every step."""

    def __init__(self, series: Mapping[str, Mapping[str, Floats]] | None = None) -> None:
        self._series = dict(series or {})

    def write(self, path: str | PathLike[str]) -> None:
        """Write a .csv file with the columns t and FIELD:PROBE, such as ``depth:gauge``.

        A vector has a column for each component, as in ``velocity_x:gauge``. Cells are empty
        before a probe was added to a resumed run.
        """
        write_csv(path, self._columns())

    def to_dataframe(self) -> Any:
        """Return a ``pandas.DataFrame`` with t as its index, and the other columns of `write`."""
        return required("pandas", "to_dataframe", "gis").DataFrame(self._columns()).set_index("t")

    def _columns(self) -> dict[str, Floats]:
        self._refuse_none()
        times = np.unique(np.concatenate([series["t"] for series in self.values()]))
        columns = {"t": times}
        for probe, series in self.items():
            rows = np.searchsorted(times, series["t"])
            for name, values in components({k: v for k, v in series.items() if k != "t"}).items():
                column = columns[f"{name}:{probe}"] = np.full(len(times), np.nan)
                column[rows] = values
        return columns

    def plot(
        self,
        name: str | None = None,
        save: str | PathLike[str] | None = None,
        *,
        ax: Axes | None = None,
        **style: Any,
    ) -> Axes:
        """Draw a field against time, with a line for each probe that has it.

        Parameters
        ----------
        name : str, optional
            The default is the first field. A 2D vector is drawn as its length.
        save : path, optional
            A picture file to write, which needs no display.
        ax : matplotlib.axes.Axes, optional
            Axes to draw on, in place of a new figure.
        **style
            Options for Matplotlib's lines.

        Returns
        -------
        matplotlib.axes.Axes
        """
        self._refuse_none()
        known = list(dict.fromkeys(key for series in self.values() for key in series if key != "t"))
        name = known[0] if name is None else name
        if name not in known:
            raise InputError(f"name: {unknown_name(name, 'field', known)}")
        with picture(None, ax, save, style) as axes:
            for probe, series in self.items():
                if name in series:
                    options: Any = {"label": plain(probe), **style}
                    axes.plot(series["t"], magnitude(series[name]), **options)
                    axes.set(xlabel="t", ylabel=label_of(name, series[name]))
            axes.legend(loc="center left", bbox_to_anchor=(1.01, 0.5), frameon=False)
        return axes

    def __getitem__(self, name: str) -> Mapping[str, Floats]:
        if name not in self._series:
            raise UnknownEntryError(f"probes: {unknown_name(name, 'probe', map(str, self))}")
        return self._series[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._series)

    def __len__(self) -> int:
        return len(self._series)

    def __repr__(self) -> str:
        rows = (f"  {name}: {text}" for name, text in self._rows())
        return "\n".join(["Probes", *rows]) if self else "<No probes>"

    def _repr_html_(self) -> str:
        return html_table("Probes" if self else "No probes", self._rows())

    def _rows(self) -> Iterator[tuple[str, str]]:
        for name, series in self.items():
            times, fields = series["t"], listing(key for key in series if key != "t")
            yield str(name), f"{fields} at {len(times):,} times, t = {span(times)}"

    def _refuse_none(self) -> None:
        if not self:
            raise InputError(
                'This state has no probes. Pass probes={"gauge": (x, y)} to run(), and use the '
                "state that it returns: a state read from a file has none."
            )
