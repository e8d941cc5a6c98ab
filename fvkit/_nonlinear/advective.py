"""The flux ``velocity * carried``.

It is Engquist and Osher's monotone flux, moved towards the centred one as far as diffusion allows.
For a linear term that is exponential fitting (Scharfetter and Gummel, 1969).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from fvkit._autodiff.dual import value_of
from fvkit._forcing.face_flux import FaceFlux
from fvkit._nonlinear.faces import FaceState
from fvkit._nonlinear.functions import StateFunction, Values

_SHARES = np.linspace(0, 1, 5)  # of the way across a face, at which a sonic point is looked for
_CLOSE = 1e-7  # of the size of u: a smaller jump has no slope of its own


@dataclass(frozen=True, eq=False, kw_only=True)
class AdvectiveFlux:
    """A bound `Advective`."""

    name: str  # of the equation's own unknown
    velocity: FaceFlux | StateFunction | str
    carried: StateFunction | None = None
    blend: float | None = None  # a fixed share of upwinding

    @property
    def functions(self) -> list[StateFunction]:
        return [part for part in (self.velocity, self.carried) if isinstance(part, StateFunction)]

    def rates(self, state: FaceState, fluxes: Mapping[str, Any]) -> Any:
        """The volume through each face, given the `fluxes` of earlier equations."""
        if isinstance(self.velocity, str):
            return fluxes[self.velocity]
        if isinstance(self.velocity, FaceFlux):
            return self.velocity(state.t)
        maps, parts = state.maps, self.velocity.components(state.t, state.cells)
        areas = maps.mesh.face_areas * maps.mesh.face_normals.T / 2
        return sum((maps.left(v) + maps.right(v)) * a for v, a in zip(parts, areas, strict=True))

    def amount(self, state: FaceState, values: Values, cells: Any) -> Any:
        """What unit volume carries."""
        return self.carried(state.t, values, cells) if self.carried else values[self.name]

    def __call__(self, state: FaceState, rates: Any, conductance: Any) -> Any:
        name, forwards = self.name, value_of(rates) >= 0
        values, cells = state.upstream(forwards, self.carried.names if self.carried else (name,))
        upwind = self.amount(state, values, cells)
        if name not in values:
            return rates * upwind
        near, far = values[name], np.where(forwards, state.right[name], state.left[name])
        slope: Any = 1.0
        monotone, centred = upwind, (near + far) / 2
        if self.carried:

            def at(u: Any) -> Any:
                return self.amount(state, values | {name: u}, cells)

            samples = [upwind, *(at((1 - share) * near + share * far) for share in _SHARES[1:])]
            rises = [later - earlier for earlier, later in pairwise(samples)]
            jumps, nudge = (
                value_of(far - near),
                _CLOSE * (np.abs(value_of(near)) + (state.scales[name] or 1)),
            )
            close = np.abs(jumps) < nudge
            local = np.nan_to_num(value_of(at(value_of(near) + nudge) - upwind) / nudge)
            against = [np.where(close, local < 0, value_of(rise) * jumps < 0) for rise in rises]
            monotone = upwind + sum(map(np.where, against, rises, [0.0] * len(rises)))
            steepness = sum(map(np.abs, rises)) / np.where(close, 1, np.abs(far - near))
            centred, slope = (upwind + samples[-1]) / 2, np.where(close, np.abs(local), steepness)
        upwinding = (
            _fitted(np.abs(rates) * slope, conductance) if self.blend is None else self.blend
        )
        return rates * (centred + upwinding * (monotone - centred))


def _fitted(speeds: Any, conductance: Any) -> Any:
    """The share of upwinding, coth(Pe / 2) − 2 / Pe."""
    diffusing = value_of(conductance) > 1e-12 * value_of(speeds)
    half = np.where(diffusing, speeds, 1.0) / np.where(diffusing, 2 * conductance, 1.0)
    small = value_of(half) < 1e-2
    safe = np.where(small, 1.0, half)
    share = np.where(small, half / 3 * (1 - half * half / 15), 1 / np.tanh(safe) - 1 / safe)
    return np.where(diffusing, share, 1.0)
