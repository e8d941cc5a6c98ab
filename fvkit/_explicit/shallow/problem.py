"""A checked `ShallowWater`, and its data at the surface and in the soil."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fvkit._arguments import Floats
from fvkit._explicit.shallow.conditions import WaveBoundary
from fvkit._explicit.shallow.culverts import BoundCulverts
from fvkit._explicit.shallow.records import Method
from fvkit._explicit.shallow.solver import StaticData
from fvkit._explicit.shallow.tracers import BoundTracer
from fvkit._explicit.shallow.weirs import BoundWeir
from fvkit._forcing.exchanges import Exchanges
from fvkit._forcing.time_data import TimeData
from fvkit._intervals import When
from fvkit.fields import Field
from fvkit.floods import Wind


@dataclass(frozen=True, eq=False)
class BoundWind:
    """A wind at every cell, or at one if it is the same everywhere."""

    law: Wind
    velocity: Field

    def stress(self, t: When) -> Floats:
        """Over the water's density, with a row for each axis."""
        velocity = self.velocity(t).T
        speed = np.linalg.norm(velocity, axis=0)
        drag = 1e-3 * (0.8 + 0.065 * speed) if self.law.drag is None else self.law.drag
        return np.asarray(self.law.density_ratio * drag * speed * velocity)


@dataclass(frozen=True, eq=False, kw_only=True)
class ShallowProblem:
    """All that a run needs."""

    static: StaticData
    method: Method
    cfl: float
    depth: Floats
    velocity: Floats
    boundary: WaveBoundary
    rain: Field  # at every cell, or at one if it is the same everywhere
    wind: BoundWind | None
    soil: dict[str, Floats]  # by the kernel's names
    exchanges: Exchanges
    weirs: list[BoundWeir]
    culverts: BoundCulverts | None
    tracers: tuple[BoundTracer, ...]
    arrival_rise: float
    local_steps: bool | None

    @cached_property
    def time_data(self) -> TimeData:
        data = [*(argument.values for argument in self.boundary.data), self.rain]
        data += [*self.exchanges.data, *([self.wind.velocity] if self.wind else [])]
        data += [weir.crest for weir in self.weirs if isinstance(weir.crest, Field)]
        return TimeData.of(data + [datum for one in self.tracers for _, datum in one.entering])
