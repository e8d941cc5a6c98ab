"""The slowest and the fastest wave at each side, and the step that they allow."""

import numpy as np

from fvkit._arguments import Floats
from fvkit._explicit.blocks.records import LANES, TINY, Record, Records
from fvkit._explicit.system.records import Method
from fvkit._jit.compiler import no_refcount
from fvkit._jit.loops import rolled, vectors
from fvkit._jit.simd import greatest, splat, sqrt, where
from fvkit._jit.table_callbacks import call_tables

NUDGE, LEAST_SHARE = 3e-8, 1e-3  # of a variable, in a difference; and of its typical size
_NOISE = 1e-5  # in the square of an eigenvalue, as a share of the Jacobian's


@no_refcount
def measure_block(
    cell: Record,
    conserved: Floats,
    values: Floats,
    sides: Records,
    method: Method,
    scales: Floats,
    spare: Floats,
    speeds: Floats,
    status: Record,
) -> None:
    """From new unknowns, find the `values`, the `speeds` and each cell's Courant rate."""
    if method.primitive:
        call_tables(method.primitive, conserved, values, sides[0].nx, values)
    for row in rolled(len(sides)):
        if method.speeds:
            call_tables(method.speeds, values, values, sides[row].nx, speeds[row])
        else:
            _differentiate(values, sides[row].nx, method, scales, spare)
            _extreme_eigenvalues(method.unknowns, scales[method.unknowns], spare, speeds[row])
    most_speed, most_rate = splat(0.0), splat(0.0)
    for i in vectors(LANES):
        swept, around = splat(0.0), splat(TINY)
        for row in rolled(len(sides)):
            length, slowest, fastest = sides[row].length[i], speeds[row, 0][i], speeds[row, 1][i]
            reach = max(-slowest, fastest) + 0 * fastest  # which keeps a NaN in either
            swept, around = swept + where(length > 0, length * reach, 0.0), around + length
        for k in rolled(method.unknowns):
            value = values[k][i]
            swept += where(value > 0, 0.0, np.nan) if method.positive >> k & 1 else 0 * value
        speed = swept / around
        rate = speed * cell.inverse_length[i]
        cell.rate[i] = rate = where(rate < np.inf, rate, np.inf)
        most_speed, most_rate = max(most_speed, speed), max(most_rate, rate)
    status.rate, status.speed = greatest(most_rate), greatest(most_speed)


@no_refcount
def _differentiate(
    values: Floats, normal: Floats, method: Method, scales: Floats, spare: Floats
) -> None:
    """Put the flux's Jacobian in the first of the `spare` tables, by forward differences."""
    n, jacobian, nudged = method.unknowns, spare[0], spare[1]
    flux, moved, slowness = spare[2], spare[2, n:], 1 / scales[n] if scales[n] else 0.0
    call_tables(method.flux, values, values, normal, flux)
    for k in rolled(n + method.coefficients):
        for i in vectors(LANES):
            nudged[k][i] = values[k][i]
    for j in rolled(n):
        for i in vectors(LANES):
            size = abs(values[j][i]) + LEAST_SHARE * scales[j] + slowness * abs(flux[j][i])
            nudged[j][i] += NUDGE * size
        call_tables(method.flux, nudged, values, normal, moved)
        for i in vectors(LANES):
            per_nudge = 1 / (nudged[j][i] - values[j][i])
            nudged[j][i] = values[j][i]
            for k in rolled(n):
                jacobian[k * n + j][i] = (moved[k][i] - flux[k][i]) * per_nudge


@no_refcount
def _extreme_eigenvalues(n: int, typical: float, spare: Floats, out: Floats) -> None:
    """Bound the Jacobian's eigenvalues closely, or give NaN if they are seen to be complex.

    The traces of its powers give the eigenvalues' moments, and so the characteristic polynomial.
    Laguerre's method approaches its extreme roots from outside, starting from his own bound.
    """
    matrix, power, moments, terms = spare[0], spare[1], spare[2], spare[2, n + 1 :]
    product = spare[1, n * n :]
    for i in vectors(LANES):
        mean = splat(0.0)
        for k in rolled(n):
            mean += matrix[k * n + k][i] * (1 / n)
        for k in rolled(n):
            matrix[k * n + k][i] -= mean
        variance, size = splat(0.0), mean * mean + _NOISE * typical * typical
        for k in rolled(n):
            for j in rolled(n):
                term = matrix[k * n + j][i] * matrix[j * n + k][i] * (1 / n)
                variance, size = variance + term, size + abs(term)
        spread = sqrt(max(variance, 0.0))
        per_spread = 1 / spread
        for k in rolled(n * n):
            power[k][i] = matrix[k][i] = matrix[k][i] * per_spread
        moments[1][i], moments[2][i] = 0.0, n
        for order in range(3, n + 1):
            trace = splat(0.0)
            for k in rolled(n):
                for j in rolled(n):
                    entry = splat(0.0)
                    for m in rolled(n):
                        entry += power[k * n + m][i] * matrix[m * n + j][i]
                    product[j][i] = entry
                    trace += entry * matrix[j * n + k][i]
                for j in rolled(n):
                    power[k * n + j][i] = product[j][i]
            moments[order][i] = trace
        terms[0][i] = 1.0
        for order in range(1, n + 1):  # Newton's identities
            total = splat(0.0)
            for k in rolled(order):
                total += terms[k][i] * moments[order - k][i]
            terms[order][i] = total * (-1 / order)
        # Real numbers have a variance, and obey Pearson's inequality between the next two moments.
        real = variance >= -_NOISE * size
        if n > 2:
            skewness = moments[3][i] * (1 / n)
            kurtosis = moments[4][i] * (1 / n) if n > 3 else splat(1.5)
            real &= (variance <= 100 * _NOISE * size) | (kurtosis >= skewness * skewness + 0.99)
        for end in rolled(2):
            root = splat((2 * end - 1) * np.sqrt(n - 1))
            for _ in rolled(3 if n > 2 else 0):
                value, slope, bend = splat(1.0), splat(0.0), splat(0.0)
                for k in rolled(n):
                    bend, slope = bend * root + slope, slope * root + value
                    value = value * root + terms[k + 1][i]
                reach = sqrt(max((n - 1) * ((n - 1) * slope * slope - 2 * n * value * bend), 0.0))
                closer = root - n * value / (slope + where(slope > 0, reach, -reach))
                root = where((closer * root > 0) & (abs(closer) < abs(root)), closer, root)
            out[end][i] = where(real, mean + spread * root, np.nan)
