"""The water that carries a solute, step by step: of an aquifer as it changes, or a steady flow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._forcing.face_flux import FaceFlux
from fvkit._implicit.groundwater import GroundwaterStepper
from fvkit._mpi import IndexMap
from fvkit._nonlinear.water_table import StoredWater
from fvkit.stepping._stepper import StateDict, part_of, prefixed


@dataclass(frozen=True, eq=False)
class FlowStep:
    """From `start` to `end` the rates are constant, and the heads change at a constant rate."""

    start: float
    end: float
    faces: Floats  # along the normals
    links: Floats  # inwards, through those of the flow's exchanges
    heads: Floats  # a column for each end

    def head(self, t: float) -> Floats:
        first, last = self.heads.T
        if t >= self.end:
            return last
        return np.asarray(first + (t - self.start) / (self.end - self.start) * (last - first))

    @cached_property
    def order(self) -> Indices:
        """The cells from the highest head to the lowest."""
        return np.argsort(-self.heads.sum(axis=1))


class SteadyWater:
    """One step that never ends."""

    changes = False

    def __init__(self, flux: FaceFlux, head: Floats, thickness: Floats) -> None:
        links = np.concatenate([[], *(block.values("discharge") for block in flux.exchanges)])
        self.step = FlowStep(0.0, np.inf, flux(), links, np.column_stack([head, head]))
        self.index_maps: dict[str, IndexMap] = {}
        self._thickness = thickness

    def advance(self, t: float, target: float) -> None:
        """There is nothing to do."""

    def levels(self, t: float) -> tuple[Floats, Floats | float]:
        return self._thickness, 0.0

    def fields(self, t: float) -> dict[str, Floats]:
        return {}

    def state_dict(self) -> StateDict:
        return {}

    def restore(self, saved: StateDict, t: float) -> None:
        """There is nothing to remember."""


class ChangingWater:
    """Runs an aquifer, and keeps the mean rates of its latest step."""

    changes = True

    def __init__(self, stepper: GroundwaterStepper, storage: StoredWater) -> None:
        self._stepper, self._storage, mesh = stepper, storage, stepper.mesh
        self._table = table = stepper.residual.balances[0].exchanges
        stepper.watch(np.arange(mesh.n_faces))
        t, heads = stepper.schedule.start, np.column_stack([stepper.head] * 2)
        self.step = FlowStep(t, t, np.zeros(mesh.n_faces), np.zeros(len(table.cells)), heads)
        self._links = table.index_map.subset(slice(len(mesh.boundary_faces), None))
        self.index_maps = prefixed("flow", stepper.index_maps)
        self.index_maps |= {"faces": mesh._face_map, "links": self._links, "heads": mesh._cell_map}

    def advance(self, t: float, target: float) -> None:
        """Take the step from `t`, which goes no further than `target`."""
        stepper, mesh = self._stepper, self._stepper.mesh
        head, entered = stepper.head.copy(), stepper.amounts[0].entered.copy()
        end, _ = stepper.advance(t, target, 1)
        faces = stepper.crossed()["discharge"] / (end - t)
        links = (stepper.amounts[0].entered - entered)[len(mesh.boundary_faces) :] / (end - t)
        rates = mesh._face_map.update_ghosts(faces), self._links.update_ghosts(links)
        self.step = FlowStep(t, end, *rates, np.column_stack([head, stepper.head]))

    def levels(self, t: float) -> tuple[Floats, Floats | float]:
        """The wet thickness, and the volume that is stored by a head above the top."""
        head, storage = self.step.head(t), self._storage
        water_table = np.clip(head, storage.base, storage.top)
        return water_table - storage.base, storage.confined * np.maximum(head - water_table, 0)

    def fields(self, t: float) -> dict[str, Floats]:
        return {"head": self.step.head(t), "thickness": self.levels(t)[0]}

    def state_dict(self) -> StateDict:
        step = self.step
        own = {"faces": step.faces, "links": step.links, "heads": step.heads}
        own["span"] = np.array([step.start, step.end])
        return own | prefixed("flow", self._stepper.state_dict())

    def restore(self, saved: StateDict, t: float) -> None:
        start, end = map(float, saved["span"])
        self.step = FlowStep(start, end, saved["faces"], saved["links"], saved["heads"])
        self._stepper.restore(part_of("flow", saved), end)


Water = SteadyWater | ChangingWater
