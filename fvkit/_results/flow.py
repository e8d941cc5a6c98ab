"""A state of groundwater flow, which can carry a solute."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, frozen
from fvkit._forcing.exchanges import Exchange
from fvkit._forcing.face_flux import FaceFlux
from fvkit._forcing.time_data import Setting
from fvkit._forcing.wells import Completion
from fvkit._mpi import collective
from fvkit._results import tracking
from fvkit._results.pathlines import Pathlines
from fvkit._results.state import State
from fvkit.errors import warn
from fvkit.fields import Coefficient, Field
from fvkit.mesh._geometry import dot
from fvkit.mesh._lines import faces_along
from fvkit.operators._diffusion import driving_gradient

_ACROSS = 0.03  # of the speed that its gradient would drive along the strong axis
_NOISY = 0.1  # a change of the velocity from cell to cell, beside the speed


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Flow(State):
    """The solution of `Darcy`: a state with the fields `head` and `velocity` (the Darcy flux).

    That of an `Aquifer` has its wet `thickness` too. Each of a model's `exchanges` is a field under
    its own name: what **enters** in unit time and area.

    Attributes
    ----------
    flux : ndarray
        The volume that crosses each whole face in unit time, along its normal.
    scheme : str
        What was used: "tpfa", "hybrid", or "mixed" for some cells of each.
    hybrid_cells : ndarray
        The cells that did not use two-point fluxes.
    well_heads : dict
        The head in the bore of each well that has a radius.
    solver : str
        "direct" or "multigrid"; on several ranks, "multigrid" or "Schwarz".
        It is "Newton" for an aquifer, or with exchanges.
    iterations : int
        How many multigrid cycles were run.
    """

    flux: Floats
    scheme: str
    hybrid_cells: Indices
    well_heads: Mapping[str, float]
    solver: str
    iterations: int
    _conductivity: Floats
    _recharge: Floats  # into each cell, from the source
    _wells: tuple[tuple[Completion, Floats], ...]  # with the rate into each of its cells
    # For each exchange, its rate into every cell and the concentration that it brings.
    _waters: Mapping[str, tuple[Floats, Any]] = field(default_factory=dict)
    _released: Floats | None = None  # from storage into each cell, in the state of a run

    def __repr__(self) -> str:
        used = f"scheme {self.scheme!r} with {len(self.hybrid_cells):,} hybrid cells"
        return f"{super().__repr__()[:-1]}; {used}; {self.solver} solver>"

    @collective
    def discharge(self, section: Any) -> float:
        """Return the volume that crosses a line in unit time, from its left to its right.

        Parameters
        ----------
        section : array_like, shapely.LineString or str
            A line of points, or a face group. In 1D, a point.
        """
        line = faces_along(self.mesh, section, "section")
        return float(self.mesh._face_map.subset(line.faces).sum(line.signs * self.flux[line.faces]))

    @collective
    def pathlines(
        self,
        points: Any,
        porosity: Coefficient,
        until: float | None = None,
        backward: bool = False,
        *,
        thickness: Coefficient | None = None,
        weak_sinks: str = "pass",
    ) -> Pathlines:
        """Follow water from points, by ``dx/dt = q / (porosity * thickness)``, in this flow.

        Parameters
        ----------
        points : array_like or shapes
            One point, or an array of shape (n, dim). In 1D, a plain list of positions.
        porosity : coefficient
        until : float, optional
            The longest travel time. By default each particle goes on until it ends.
        backward : bool
            Whether to find where the water came from.
        thickness : coefficient, optional
            Give it if the conductivity is a transmissivity. A flow with that field uses its own.
        weak_sinks : {"pass", "stop"}
            What a particle does where a well or an exchange takes only part of a cell's water.
        """
        return tracking.pathlines(self, points, porosity, until, backward, thickness, weak_sinks)

    @collective
    def capture_zone(
        self,
        well: str,
        porosity: Coefficient,
        until: float | None = None,
        *,
        thickness: Coefficient | None = None,
        lines: int = 100,
    ) -> Pathlines:
        """Follow a well's water backwards, along pathlines that each carry an equal share of it.

        Parameters
        ----------
        well : str
            Its name in the budget.
        porosity, until, thickness
            As for `pathlines`.
        lines : int
            How many pathlines. They are in order round the well.
        """
        return tracking.capture_zone(self, well, porosity, until, thickness, lines)

    def _joined_parts(self, everywhere: bool) -> dict[str, Any]:
        cells = self.mesh._cell_map
        hybrid = cells.subset(self.hybrid_cells)
        return super()._joined_parts(everywhere) | {
            "flux": frozen(self.mesh._face_map.gather(self.flux, everywhere)),
            "hybrid_cells": hybrid.gather(hybrid.keys, everywhere),
            "_conductivity": cells.gather(self._conductivity, everywhere),
            "_recharge": cells.gather(self._recharge, everywhere),
            "_released": None
            if self._released is None
            else cells.gather(self._released, everywhere),
            "_waters": {
                name: (cells.gather(rates, everywhere), brought)
                for name, (rates, brought) in self._waters.items()
            },
            "_wells": tuple(
                (well.gathered(everywhere), well.index_map.gather(rates, everywhere))
                for well, rates in self._wells
            ),
        }

    def _warn_of_noise(self) -> None:
        """Across a strong axis, the least error in the head drives more flow than the true one."""
        mesh, velocity = self.mesh, self.velocity
        if self._conductivity.ndim == 1 or not mesh._comm.any(len(self.hybrid_cells)):
            return
        speeds, slopes = (
            np.linalg.norm(v, axis=1)
            for v in (velocity, driving_gradient(self._conductivity, velocity))
        )
        across = speeds < _ACROSS * np.trace(self._conductivity, axis1=1, axis2=2) * slopes
        left, right = mesh.face_cells.T
        jumps = np.linalg.norm(velocity[left] - velocity[np.where(right < 0, left, right)], axis=1)
        noisy = across[left] & (jumps > _NOISY * speeds[left])
        if mesh._face_map.sum(noisy) > 0.2 * mesh._face_map.count(mesh.n_faces):
            warn(
                "This flow crosses the strong axis of a very anisotropic conductivity, on cells "
                "that do not follow that axis. Its velocities are rough, even if its heads are "
                "right, and so is what they carry. Use rectangles along the axis."
            )

    def _face_flux(self, recharged: Field | None = None) -> FaceFlux:
        """The water, to carry a solute. That of the source brings the values `recharged`."""
        self._warn_of_noise()
        blocks = [well.carrying(rates) for well, rates in self._wells]
        for name, (rates, brought) in self._waters.items():
            links, value = np.flatnonzero(rates), Setting(brought, f"The concentration of {name!r}")
            blocks.append(
                Exchange(
                    name=name,
                    cells=links,
                    index_map=self.mesh._cell_map.subset(links),
                    outside=value,
                    discharge=rates[links],
                    data=(value,),
                )
            )
        cells, wide = self.mesh._cell_map, np.flatnonzero(self._recharge)
        if cells.any(self._recharge):
            taken = any(block.name == "recharge" for block in blocks)
            recharge = Exchange(
                name="recharge (cells)" if taken else "recharge",
                cells=wide,
                index_map=cells.subset(wide),
                outside=(lambda t, u: recharged(t)[wide]) if recharged else 0.0,
                discharge=self._recharge[wide],
                data=(recharged,) if recharged else (),
            )
            blocks.append(recharge)
        if self._released is not None:
            everywhere = np.arange(self.mesh.n_cells)
            blocks.append(
                Exchange(
                    name="from storage", cells=everywhere, index_map=cells, discharge=self._released
                )
            )
        return FaceFlux(self.mesh, lambda t: self.flux, tuple(blocks))

    def _interpolate(self, name: str, queries: Floats, cells: Indices) -> Floats:
        if name != "head":
            return super()._interpolate(name, queries, cells)
        # The cell's own gradient stays exact across a jump in conductivity.
        slopes = driving_gradient(self._conductivity[cells], self.velocity[cells])
        return self.head[cells] - dot(slopes, queries - self.points[cells])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _AquiferFlow(Flow):
    """Its `flux` is for the whole wet thickness, and its `velocity` for each unit of that."""

    def _where_wet(self, name: str, dry_depth: float) -> Floats:
        values = self._field(name)
        return np.where(self.thickness > dry_depth, values, np.nan) if name == "head" else values

    def _interpolate(self, name: str, queries: Floats, cells: Indices) -> Floats:
        return State._interpolate(self, name, queries, cells)  # thin cells have no sure gradient
