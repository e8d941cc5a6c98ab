"""A numbering of the cells in which neighbours in space are near in memory."""

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._jit.compiler import compiled
from fvkit.mesh._topology import batches

_BITS = 24


def locality_order(points: Floats) -> Indices:
    """Return the indices that sort `points` along a Hilbert curve."""
    if points.shape[1] == 1:
        return np.argsort(points[:, 0], kind="stable").astype(np.int32)
    x, y = (axis - axis.min() for axis in points.T)
    scale = (2**_BITS - 1) / (max(x.max(), y.max()) or 1.0)
    x, y = (x * scale).astype(np.int32), (y * scale).astype(np.int32)
    keys = np.zeros(len(x), np.int64)
    for batch in batches(len(keys)):
        _hilbert_keys(x[batch], y[batch], keys[batch])
    return _stable_order(keys)


def inverse(order: Indices) -> Indices:
    """Return the place of each index in the permutation `order`."""
    places = np.empty_like(order)
    places[order] = np.arange(len(order), dtype=order.dtype)
    return places


def _stable_order(keys: Indices) -> Indices:
    """Sort the leading bits of each key with its index behind them, which outruns `argsort`."""
    index_bits = len(keys).bit_length()
    packed = keys >> max(2 * _BITS + index_bits - 63, 0)
    packed <<= index_bits
    packed |= np.arange(len(keys))
    packed.sort()
    packed &= 2**index_bits - 1
    # The bits that were left out change few places, and this sort is quick on such input.
    return packed.astype(np.int32)[np.argsort(keys[packed], kind="stable")]


@compiled
def _hilbert_keys(x: Indices, y: Indices, keys: Indices) -> None:
    # One sweep for each bit, without branches, so that the inner loop vectorises.
    for bit in range(_BITS - 1, -1, -1):
        for index in range(len(x)):
            east, north = (x[index] >> bit) & 1, (y[index] >> bit) & 1
            keys[index] = (keys[index] << 2) | ((3 * east) ^ north)
            swap = (x[index] ^ y[index]) & (north - 1)
            mirror = -east & (north - 1)
            x[index] ^= swap ^ mirror
            y[index] ^= swap ^ mirror
