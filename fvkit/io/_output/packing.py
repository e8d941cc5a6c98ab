"""Arrays as VTK's XML files hold them: in blocks of zlib, and then in base64."""

import base64
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvkit.mesh._vtk_arrays import in_space

_BLOCK = 3 << 16  # bytes, which are a whole number of vectors too
_REPEATING = 0.75  # the share of a block's rows that must repeat, for it to be deflated in haste


def packed(values: NDArray[Any], hasty: bool = False) -> bytes:
    """Encode an array. If `hasty`, only blocks that are mostly runs of one value are deflated.

    Other floats take zlib sixty times as long to deflate as to store, and seldom shrink by much.
    """
    if values.ndim > 1:
        values = in_space(values)
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    numbers, size = values.reshape(-1), _BLOCK // values.itemsize
    width, blocks = values.shape[1] if values.ndim > 1 else 1, []
    for start in range(0, len(numbers), size):
        block = numbers[start : start + size]
        worth = not hasty or _repeats(block, width)
        blocks.append(zlib.compress(block.view(np.uint8).data, int(worth)))
    sizes = np.array([len(blocks), _BLOCK, values.nbytes % _BLOCK, *map(len, blocks)], "<u8")
    return base64.b64encode(sizes.tobytes()) + base64.b64encode(b"".join(blocks))


def _repeats(block: NDArray[Any], width: int) -> bool:
    return bool(np.count_nonzero(block[width:] == block[:-width]) >= _REPEATING * len(block))
