"""The choice of an explicit scheme, and the Courant number up to which it is stable."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fvkit._arguments import Floats, choice, first, listing, number
from fvkit._explicit.scalar import fluxes, limiters
from fvkit._explicit.scalar.flux_table import Waves
from fvkit._explicit.scalar.variants import harten, tabulate_limiter
from fvkit._jit.callbacks import BLOCK, Callback
from fvkit.errors import InputError, warn

# These are E-fluxes or nearly so: they take a reconstruction, on any mesh.
_UPWIND = {
    "godunov": fluxes.GODUNOV,
    "upwind": fluxes.GODUNOV,
    "engquist-osher": fluxes.ENGQUIST_OSHER,
    "roe": fluxes.ROE,
    "roe-uncorrected": fluxes.ROE_UNCORRECTED,
    "rusanov": fluxes.RUSANOV,
}
_ON_ANY_MESH = {"lax-friedrichs": fluxes.THREE_POINT, "centred": fluxes.THREE_POINT}
_ALONG_AN_AXIS = {
    "lax-wendroff": fluxes.LAX_WENDROFF,
    "lax-wendroff-midpoint": fluxes.LAX_WENDROFF_MIDPOINT,
    "richtmyer": fluxes.RICHTMYER,
    "beam-warming": fluxes.GODUNOV,
    "three-point": fluxes.THREE_POINT,
    "left": fluxes.ONE_SIDED_LEFT,
    "right": fluxes.ONE_SIDED_RIGHT,
}
_CODES = _UPWIND | _ON_ANY_MESH | _ALONG_AN_AXIS
CENTRED_IMPLICIT = "centred-implicit"

_LIMITERS = {"barth-jespersen": limiters.BARTH_JESPERSEN, "unlimited": limiters.UNLIMITED}
_LIMITERS_ALONG_AN_AXIS = {
    "minmod": limiters.MINMOD,
    "superbee": limiters.SUPERBEE,
    "van-leer": limiters.VAN_LEER,
    "ultrabee": limiters.ULTRABEE,
}
_SYNONYMS = {
    "centered": "centred",
    "centered-implicit": CENTRED_IMPLICIT,
    "mc": "barth-jespersen",
    "none": "unlimited",
    "vanleer": "van-leer",
}


@dataclass(frozen=True)
class Scheme:
    """A checked choice of numerical flux, reconstruction and time step."""

    name: str
    custom: Callable[..., Any] | None
    q: float
    limiter: int | None  # None at first order
    hancock: bool
    cfl: float  # the share of the stability limit that the automatic step takes
    allow_unstable: bool
    reach: float = 1.0  # the Courant limit; Beam and Warming's is 2 where all cells are alike
    table: Floats | None = None  # of a user's limiter

    @property
    def code(self) -> int:
        return fluxes.CUSTOM if self.custom else _CODES[self.name]

    @property
    def bounded(self) -> bool:
        """Whether states can leave the range of the solution only by rounding."""
        monotone = self.upwind or self.name == "lax-friedrichs"
        limited = self.limiter not in (limiters.UNLIMITED, limiters.BEAM_WARMING)
        return monotone and limited and not self.allow_unstable

    @property
    def upwind(self) -> bool:
        """Whether the numerical flux is an E-flux or nearly so. It then does not depend on dt."""
        return self.name in _UPWIND

    @property
    def method(self) -> limiters.Reconstruction:
        upwinded = self.upwind and self.name != "rusanov"
        monotone = self.upwind and self.code in (fluxes.GODUNOV, fluxes.ENGQUIST_OSHER)
        limiter = self.limiter or limiters.FLAT
        table = np.empty(0) if self.table is None else self.table
        return limiters.Reconstruction(limiter, self.hancock, upwinded, monotone, table)

    def courant_limit(self, extrema: Floats, slowest: float, fastest: float) -> float:
        """The greatest stable Courant number, for waves between these speeds along the axes.

        `extrema` are the sonic points that lie strictly within the solution's range.
        """
        noise = 1e-9 * max(-slowest, fastest)
        if self.name == "upwind" and len(extrema):
            raise InputError(
                'scheme="upwind" needs waves that go one way at each face, but the flux has an '
                f'extremum (a sonic point) at u = {extrema.min():.6g}. Use "godunov" or "roe".'
            )
        if self.name in ("left", "right"):
            wrong = -slowest if self.name == "left" else fastest
            return float(wrong <= noise)
        if self.code == fluxes.THREE_POINT:
            return float(np.sqrt(self.q)) if 0 < self.q <= 1 else 0.0
        return self.reach


def normalise_name(name: Any) -> Any:
    """Forgive case, and spaces or underscores for hyphens."""
    if not isinstance(name, str):
        return name
    name = name.lower().replace("_", "-").replace(" ", "-")
    return _SYNONYMS.get(name, name)


def choose_scheme(
    scheme: Any = "godunov",
    order: int = 1,
    limiter: Any = None,
    stepping: str = "hancock",
    q: float | None = None,
    cfl: float | None = None,
    allow_unstable: bool = False,
    along_an_axis: bool = False,
    epsilon: float | None = None,
) -> Scheme:
    """Check the options of a model. Some need cells in a row: 1D, or a split Cartesian grid."""
    custom = scheme if callable(scheme) else None
    name, limiter = "custom" if custom else normalise_name(scheme), normalise_name(limiter)
    if custom:
        custom_rows(custom)
    else:
        choice(name, "scheme", [*_CODES, "harten", CENTRED_IMPLICIT])
    if name == "harten":
        custom = harten(0.0 if epsilon is None else number(epsilon, "epsilon", above=0))
    elif epsilon is not None:
        raise InputError('epsilon belongs to scheme="harten".')
    if callable(limiter):
        if not along_an_axis:
            raise InputError("A limiter φ(r) needs a 1D mesh, or a grid with splitting.")
        options = scheme, order, "superbee", stepping, q, cfl, allow_unstable
        return _with_limiter(choose_scheme(*options, along_an_axis, epsilon), limiter)
    choice(order, "order", (1, 2))
    choice(limiter, "limiter", [None, *_LIMITERS, *_LIMITERS_ALONG_AN_AXIS])
    choice(normalise_name(stepping), "stepping", ("hancock", "heun"))
    hancock = normalise_name(stepping) == "hancock"
    for option, value in (("scheme", name), ("limiter", limiter)):
        if value in (*_ALONG_AN_AXIS, *_LIMITERS_ALONG_AN_AXIS) and not along_an_axis:
            raise InputError(f"{option}={value!r} needs a 1D mesh, or a grid with splitting.")
    if order == 2 and not (custom or name in _UPWIND):
        raise InputError(
            f"scheme={name!r} has an order of its own. order=2 takes {listing(_UPWIND)}."
        )
    if order == 1 and (limiter is not None or not hancock):
        raise InputError("limiter and stepping belong to the second-order scheme. Add order=2.")
    if limiter == "ultrabee" and not hancock:
        raise InputError('limiter="ultrabee" is defined only for stepping="hancock".')
    if (q is None) == (name == "three-point"):
        raise InputError('q and scheme="three-point" go together: give both or neither.')

    codes = _LIMITERS | _LIMITERS_ALONG_AN_AXIS
    code = codes[limiter or "barth-jespersen"] if order == 2 else None
    if name in ("lax-wendroff", "lax-wendroff-midpoint", "richtmyer"):
        code = limiters.FLAT  # whose states take the half step that a diverging velocity gives
    if cfl is None:
        cfl = 0.9 if order == 1 else 0.7 if hancock else 0.5
    elif number(cfl, "cfl", above=0) > 1 and not allow_unstable:
        raise InputError(
            f"cfl={cfl} is unstable. It must be at most 1, unless allow_unstable=True."
        )
    return Scheme(
        name=name,
        custom=custom,
        q=float(name == "lax-friedrichs") if q is None else number(q, "q"),
        limiter=limiters.BEAM_WARMING if name == "beam-warming" else code,
        hancock=hancock,
        cfl=float(cfl),
        allow_unstable=bool(allow_unstable),
    )


def _with_limiter(scheme: Scheme, function: Callable[[Any], Any]) -> Scheme:
    """One that is not TVD is taken as it is, and so like Beam and Warming's slope."""
    table, outside = tabulate_limiter(function)
    if outside is None:
        return replace(scheme, table=table)
    if not scheme.allow_unstable:
        warn(
            f"limiter is not within 0 ≤ φ(r) ≤ max(0, min(2, 2r)) at r = {outside:.3g}, so the "
            "scheme is not TVD: it can oscillate or grow. Pass allow_unstable=True to accept it."
        )
    return replace(scheme, table=table, limiter=limiters.BEAM_WARMING)


def custom_rows(function: Callable[..., Any]) -> list[int]:
    """The rows of a block that a user's numerical flux asks for, by its parameters' names."""
    try:
        parameters = inspect.signature(getattr(function, "py_func", function)).parameters
    except (TypeError, ValueError):
        parameters = inspect.signature(lambda: None).parameters
    names = [name for name, p in parameters.items() if p.default is p.empty]
    if not names or not set(names) <= set(fluxes.ROWS):
        raise InputError(
            f"scheme: a numerical flux takes its parameters from {listing(fluxes.ROWS)}, "
            f"but this one has {listing(names)}."
        )
    return [fluxes.ROWS.index(name) for name in names]


def custom_courant_limit(formula: Callback, waves: Waves, sense: float = 1.0) -> float:
    """Find where a user's flux is linearly stable: its viscosity Q must have ν² ≤ Q Δt/Δx ≤ 1."""
    at = np.linspace(0, len(waves.values) - 1, 17).astype(int)
    u, speeds = waves.start + at / waves.per_unit, sense * waves.slopes[0, at]
    f, steepest = sense * waves.values[at], np.abs(speeds).max()
    if steepest == 0:
        return 1.0

    def flux(jump: float, grid_speed: float) -> Floats:
        rows = np.zeros((len(fluxes.ROWS), BLOCK))
        states = [u, u + jump, f, f + speeds * jump, speeds, speeds, np.abs(speeds)]
        rows[:, : len(u)] = [*states, np.full(len(u), grid_speed)]
        return formula.on_rows(rows, len(u))

    jump = 1 / waves.per_unit
    wrong = ~(np.abs(flux(0.0, steepest) - f) <= 1e-9 * (np.abs(f).max() + steepest * jump))
    if (index := first(wrong)) is not None:
        raise InputError(
            f"scheme is not consistent: with both states at {u[index]:.6g} it gives "
            f"{flux(0.0, steepest)[index]:.6g}, but the flux is {f[index]:.6g}."
        )
    for courant in 2 ** (-np.arange(41) / 8):
        viscosity = (speeds - 2 * (flux(jump, steepest / courant) - f) / jump) * courant / steepest
        least = (speeds * courant / steepest) ** 2
        if ((viscosity >= least - 1e-5) & (viscosity <= 1 + 1e-5)).all():
            return float(courant)
    return 0.0
