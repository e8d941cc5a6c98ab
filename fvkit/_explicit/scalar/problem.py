"""A scalar conservation law, checked and tied to its mesh."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fvkit._arguments import Floats, Mask, brief
from fvkit._explicit.scalar.flux_table import FluxFunction
from fvkit._explicit.scalar.limiters import UNLIMITED
from fvkit._explicit.scalar.reaction import Reaction
from fvkit._explicit.scalar.scheme import Scheme
from fvkit._forcing.boundary import ScalarBoundary
from fvkit._forcing.exchanges import Exchanges
from fvkit._forcing.face_flux import FaceFlux
from fvkit._forcing.time_data import TimeData
from fvkit._intervals import When
from fvkit.errors import InputError
from fvkit.stepping._splitting import Operator, lie


@dataclass(frozen=True, eq=False, kw_only=True)
class ExplicitProblem:
    """``capacity * u_t + Σ h(u) = reaction``, cell by cell."""

    field: str
    flux: FluxFunction
    scheme: Scheme
    face_flux: FaceFlux  # its rates are a, or (a, b), in h = a f + b g
    capacities: Floats
    initial: Floats
    boundary: ScalarBoundary
    reaction: Reaction
    parts: tuple[Mask | None, ...] = (None,)  # the faces and exchanges of each sweep
    splitting: Callable[..., Operator] = lie  # of the sweeps
    remedy: str = ", or make it smaller"
    local_steps: bool | None = False  # None for where they pay

    @cached_property
    def exchanges(self) -> Exchanges:
        return Exchanges(self.boundary, self.face_flux.exchanges)

    @cached_property
    def time_data(self) -> TimeData:
        return TimeData.of([*self.exchanges.data, self.face_flux, self.reaction.source])

    def weights(self, t: When) -> Floats:
        """The rates through the faces, and then out through the links of the exchanges."""
        rates = np.atleast_2d(self.face_flux(t))
        if not self.exchanges.blocks:
            return rates
        return np.append(rates, -self.exchanges.values("discharge", t))[None]

    @cached_property
    def may_grow_unseen(self) -> bool:
        """Whether slopes are unlimited on a mesh in 2D, and nothing but the flux moves u."""
        scheme, conditions = self.scheme, self.boundary.conditions
        unlimited = scheme.limiter == UNLIMITED and not scheme.allow_unstable
        fed = self.boundary.inflow.fields or self.reaction.active
        return unlimited and conditions.mesh.dim == 2 and not fed

    def with_local_steps(self, wanted: bool | None) -> "ExplicitProblem":
        """Take a model's switch. Local steps cannot be asked for where they do not apply."""
        if wanted is not None and not isinstance(wanted, bool | np.bool_):
            raise InputError(f"local_steps must be None, True or False, not {brief(wanted)}.")
        obstacles = {
            f"scheme={self.scheme.name!r}": not self.scheme.upwind,
            'stepping="heun"': not self.scheme.hancock,
            "allow_unstable": self.scheme.allow_unstable,
            "splitting": len(self.parts) > 1,
            "a velocity that varies in time": bool(self.face_flux.variables),
            "a source that depends on t or u": bool(self.reaction.source.variables),
        }
        if obstacle := next((name for name, present in obstacles.items() if present), None):
            if wanted:
                raise InputError(f"local_steps=True cannot be used with {obstacle}. Leave it out.")
            return self
        return replace(self, local_steps=None if wanted is None else bool(wanted))
