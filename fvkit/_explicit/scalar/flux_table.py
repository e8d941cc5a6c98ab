"""What the kernels must know of a flux over the range of the solution.

Through a face the flux is h(u) = a f(u), or a f(u) + b g(u) for a pair. Godunov's flux is the least
or greatest h between two states, so it is exact given h at the states and at its extrema, the sonic
points. In the same way, the fastest wave is at a state or at an inflection point.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._jit.callbacks import Callback, make_callback
from fvkit._jit.compiler import compiled
from fvkit.errors import InputError
from fvkit.laws import Law

_SAMPLES = {1: 4097, 2: 1025}  # of each component, for one function and for a pair
_MAX_EXTREMA = 200
_GOLDEN = (np.sqrt(5) - 1) / 2
_EPSILON = np.finfo(float).eps


class Waves(NamedTuple):
    """Tables for the kernels. Their columns are faces for a pair; otherwise one serves all."""

    f: int  # addresses; 0 stands for f(u) = u, and for no g
    g: int
    start: float
    per_unit: float  # samples for each unit of u
    values: Floats  # of f at the samples
    slopes: Floats  # of f and g at the samples
    extrema: Floats  # (k, columns): increasing, and padded with infinity
    extreme_values: Floats
    inflections: Floats
    inflection_slopes: Floats
    steepest: float  # the greatest slope of f or g, in size
    nonconvex: bool  # whether h can fail to be convex or concave
    quadratic: bool  # whether the slopes are straight lines


_LINEAR = Waves(
    f=0,
    g=0,
    start=0.0,
    per_unit=1.0,
    values=np.array([0.0, 1.0]),
    slopes=np.ones((2, 2)),
    extrema=np.empty((0, 1)),
    extreme_values=np.empty((0, 1)),
    inflections=np.empty((0, 1)),
    inflection_slopes=np.empty((0, 1)),
    steepest=1.0,
    nonconvex=False,
    quadratic=True,
)


@dataclass(frozen=True, eq=False)
class FluxFunction:
    """One or two compiled functions. With none, the flux is u itself."""

    functions: tuple[Callback, ...]
    derivatives: tuple[Callable[[Floats], Floats] | None, ...]

    @classmethod
    def of(cls, laws: tuple[Law, ...]) -> "FluxFunction":
        names = ["flux"] if len(laws) == 1 else ["flux[0]", "flux[1]"]
        functions = (make_callback(law.flux, name) for law, name in zip(laws, names, strict=False))
        return cls(tuple(functions), tuple(law.derivative for law in laws))


@dataclass(frozen=True, eq=False)
class TabulatedFlux:
    """A flux over one range of values."""

    waves: Waves
    slowest: Floats  # the least and greatest h', for each column
    fastest: Floats
    sonic: bool = False  # whether the range is one value, and that is a sonic point


def tabulate_flux(flux: FluxFunction, low: float, high: float, weights: Floats) -> TabulatedFlux:
    """Tabulate `flux` from `low` to `high`. A pair needs the `weights` a and b of each face."""
    if not flux.functions:
        return TabulatedFlux(_LINEAR, slowest=np.ones(1), fastest=np.ones(1))
    pair = len(flux.functions) == 2
    u, spacing = np.linspace(*_widened(flux, low, high), _SAMPLES[1 + pair], retstep=True)
    values = np.array([_finite(function(u), u, function.name) for function in flux.functions])
    slopes = np.array([_slopes(flux, part, u, values[part]) for part in range(1 + pair)])
    normals, columns, sizes = _directions(weights) if pair else (np.ones((1, 1)), [0], np.ones(1))

    extrema, extreme_values = _refined_extrema(flux, u, values, normals)
    noise = 64 * _EPSILON * np.abs(values).max() / spacing + 1e-9 * np.abs(slopes).max()
    at, _, slowest, fastest = _local_extrema(slopes, normals, noise)
    inflections = np.where(at >= 0, u[at], np.inf)
    inflection_slopes = np.einsum("ckn,nc->kn", slopes[:, at], normals)
    # What the samples miss between them, as at a kink or a narrow peak.
    missed = np.array([_missed_speed(f, u, s) for f, s in zip(flux.functions, slopes, strict=True)])
    margin = np.abs(normals) @ missed
    lines = np.linspace(slopes[:, 0], slopes[:, -1], len(u), axis=1)

    def by_face(table: Floats, scaled: bool = True) -> Floats:
        return np.ascontiguousarray(table[..., columns] * (sizes if scaled else 1))

    waves = Waves(
        f=flux.functions[0].address,
        g=flux.functions[1].address if pair else 0,
        start=float(u[0]),
        per_unit=float(1 / spacing),
        values=values[0].copy(),
        slopes=np.ascontiguousarray(slopes[[0, -1]]),
        extrema=by_face(extrema, scaled=False),
        extreme_values=by_face(extreme_values),
        inflections=by_face(inflections, scaled=False),
        inflection_slopes=by_face(inflection_slopes),
        steepest=float(np.abs(slopes).max()),
        nonconvex=len(inflections) > 0,
        quadratic=bool(np.abs(slopes - lines).max() <= noise),
    )
    # Where h is monotone, a slope of the other sign is only the error of a difference.
    one_way, rising = np.isinf(extrema).all(axis=0), slowest + fastest > 0
    slowest = np.where(one_way & rising, np.maximum(slowest, 0), slowest - margin * (slowest < 0))
    fastest = np.where(one_way & ~rising, np.minimum(fastest, 0), fastest + margin * (fastest > 0))
    sonic = low == high and not one_way.all()
    return TabulatedFlux(waves, by_face(slowest), by_face(fastest), sonic)


def is_defined(flux: FluxFunction, u: float) -> bool:
    """Whether the flux has a finite value at `u`."""
    try:
        return all(np.isfinite(function(np.array([u]))).all() for function in flux.functions)
    except InputError:
        return False


def _widened(flux: FluxFunction, low: float, high: float) -> tuple[float, float]:
    """Widen a range that is too narrow to give slopes, on the sides where the flux is defined."""
    least = 1e-6 * max(abs(low), abs(high)) or 1e-100
    if high - low >= least:
        return low, high
    below, above = (least * is_defined(flux, u) for u in (low - least, high + least))
    return low - below, high + (above if above or below else least)


def _finite(values: Floats, u: Floats, name: str) -> Floats:
    if not np.isfinite(values).all():
        raise InputError(
            f"{name} is not finite at u = {u[np.argmin(np.isfinite(values))]:.9g}, which is in the "
            f"range of the solution, {u[0]:.9g} to {u[-1]:.9g}."
        )
    return values


def _slopes(flux: FluxFunction, part: int, u: Floats, values: Floats) -> Floats:
    name, derivative = flux.functions[part].name, flux.derivatives[part]
    spacing = (u[-1] - u[0]) / (len(u) - 1)
    estimate = np.gradient(values, spacing, edge_order=2)
    if derivative is None:
        return estimate
    with np.errstate(all="ignore"):
        try:
            given = np.broadcast_to(derivative(u.copy()), u.shape).astype(float)
        except (TypeError, ValueError):
            given = np.vectorize(derivative, otypes=[float])(u)
    _finite(given, u, f"The derivative of {name}")
    # Compared in the mean, because differences are wrong beside a kink.
    noise = 64 * _EPSILON * np.abs(values).max() / spacing
    if np.abs(given - estimate).mean() > 0.02 * np.abs(estimate).max() + noise:
        worst = np.argmax(np.abs(given - estimate))
        raise InputError(
            f"The derivative of {name} does not match it: at u = {u[worst]:.6g} it gives "
            f"{given[worst]:.6g}, but the slope is {estimate[worst]:.6g}."
        )
    return given


def _missed_speed(function: Callback, u: Floats, slopes: Floats) -> float:
    """Zoom in on the steepest chord. If it keeps growing, no time step is stable."""
    steepest = []
    for _ in range(3):
        values = _finite(function(u), u, function.name)
        with np.errstate(divide="ignore", invalid="ignore"):
            chords = (np.abs(np.diff(values)) - 16 * _EPSILON * np.abs(values).max()) / np.diff(u)
        at = int(np.argmax(np.where(np.isfinite(chords), chords, 0)))
        steepest.append(max(chords[at], 0) if np.isfinite(chords[at]) else 0)
        u = np.linspace(u[max(at - 1, 0)], u[min(at + 2, len(u) - 1)], 193)
    if steepest[2] > 1.5 * steepest[1] > 2.25 * steepest[0] > 0:
        raise InputError(
            f"{function.name} has a jump or an infinite slope near u = {u[96]:.6g}, so no explicit "
            "step is stable. Make it Lipschitz there, for instance with a short linear ramp."
        )
    return max(max(steepest) - np.abs(slopes).max(), 0.0)


def _directions(weights: Floats) -> tuple[Floats, Indices, Floats]:
    """The distinct unit normals, which of them each face has, and its area."""
    sizes = np.hypot(*weights)
    units = (weights[0] + 1j * weights[1]) / np.where(sizes > 0, sizes, 1)
    distinct, columns = np.unique(units, return_inverse=True)
    return np.column_stack([distinct.real, distinct.imag]), columns, sizes


def _refined_extrema(
    flux: FluxFunction, u: Floats, values: Floats, normals: Floats
) -> tuple[Floats, Floats]:
    """Find the extrema of h, for each normal, by golden-section search from the samples."""
    # Refine the ends, where an extremum would otherwise hide in the first or last interval.
    steps = (u[1] - u[0]) * 4.0 ** -np.arange(1, 9)
    near, far = u[0] + steps[::-1], u[-1] - steps
    extra = np.array([function(np.concatenate([near, far])) for function in flux.functions])
    places = np.repeat([1, len(u) - 1], len(steps))
    u, values = np.insert(u, places, [*near, *far]), np.insert(values, places, extra, axis=1)
    at, signs, _, _ = _local_extrema(values, normals, 16 * _EPSILON * np.abs(values).max())
    if len(at) > _MAX_EXTREMA:
        raise InputError(
            f"flux has more than {_MAX_EXTREMA} extrema between u = {u[0]:.6g} and "
            f"{u[-1]:.6g}, which is too many to resolve. Is it noisy?"
        )
    found = at >= 0
    weights, sign = normals[np.nonzero(found)[1]].T, signs[found]

    def height(v: Floats) -> Floats:
        terms = [w * f(v) for w, f in zip(weights, flux.functions, strict=True)]
        return sign * np.sum(terms, axis=0)

    left, right = u[at[found] - 1], u[at[found] + 1]
    best = u[at[found]]
    peak = height(best)
    for _ in range(0 if len(best) == 0 else 64 if len(best) < 10_000 else 32):
        rightwards = right - best > best - left
        trial = best + (1 - _GOLDEN) * (np.where(rightwards, right, left) - best)
        better = (value := height(trial)) > peak
        loser = np.where(better, best, trial)
        left, right = np.where(better == rightwards, [loser, right], [left, loser])
        best, peak = np.where(better, trial, best), np.maximum(value, peak)
    extrema, extreme_values = np.full(at.shape, np.inf), np.zeros(at.shape)
    extrema[found], extreme_values[found] = best, sign * peak
    return extrema, extreme_values


@compiled
def _local_extrema(
    samples: Floats, normals: Floats, noise: float
) -> tuple[Indices, Floats, Floats, Floats]:
    """Find the local extrema of ``normal @ samples`` that exceed the `noise`, for each normal.

    Returns their indices (padded with -1), 1 for a maximum or -1 for a minimum, and the range.
    """
    found = [0][:0]
    least, greatest = np.empty(len(normals)), np.empty(len(normals))
    most = 0
    for column in range(len(normals)):
        a, b = normals[column, 0], normals[column, -1] * (len(samples) - 1)
        extreme = low = high = a * samples[0, 0] + b * samples[-1, 0]
        heading = at = count = 0
        for index in range(1, samples.shape[1]):
            value = a * samples[0, index] + b * samples[-1, index]
            low, high = min(low, value), max(high, value)
            if heading == 0:
                if abs(value - extreme) > noise:
                    heading, extreme, at = 1 if value > extreme else -1, value, index
            elif heading * (value - extreme) > 0:
                extreme, at = value, index
            elif heading * (extreme - value) > noise:
                found.extend((count, column, at, heading))
                heading, extreme, at, count = -heading, value, index, count + 1
        least[column], greatest[column], most = low, high, max(most, count)
    places, signs = np.full((most, len(normals)), -1), np.zeros((most, len(normals)))
    for entry in range(0, len(found), 4):
        places[found[entry], found[entry + 1]] = found[entry + 2]
        signs[found[entry], found[entry + 1]] = found[entry + 3]
    return places, signs, least, greatest
