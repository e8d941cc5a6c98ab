"""Arrays as VTK's XML files hold them: in blocks of zlib, and then in base64."""

import base64
import zlib
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fvkit.mesh._vtk_arrays import in_space

Packer: TypeAlias = Callable[[int, NDArray[Any]], bytes]  # of a block's number and its rows

_BLOCK = 1 << 17  # bytes, at most
_REPEATING = 0.75  # the share of a block's rows that must repeat, for it to be deflated in haste


def packed(values: NDArray[Any], pack: Packer | None = None) -> bytes:
    """Encode an array. By default every block is deflated."""
    if values.ndim > 1:
        values = in_space(values)
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    rows = _BLOCK // values[:1].nbytes if len(values) else 1
    parts = (values[start : start + rows] for start in range(0, len(values), rows))
    blocks = [
        pack(k, part) if pack else zlib.compress(part.tobytes(), 1) for k, part in enumerate(parts)
    ]
    size = rows * values[:1].nbytes or _BLOCK
    sizes = np.array([len(blocks), size, values.nbytes % size, *map(len, blocks)], "<u8")
    return base64.b64encode(sizes.tobytes()) + base64.b64encode(b"".join(blocks))


class HastyPacker:
    """For one field, frame after frame. It deflates only blocks that are mostly runs of one value.

    Other floats take zlib sixty times as long to deflate as to store, and seldom shrink by much.
    """

    def __init__(self) -> None:
        self._deflated: dict[int, tuple[bytes, bytes]] = {}  # each block's last, before and after

    def __call__(self, number: int, block: NDArray[Any]) -> bytes:
        raw = block.tobytes()
        if (last := self._deflated.get(number)) and last[0] == raw:
            return last[1]
        if np.count_nonzero(block[1:] == block[:-1]) < _REPEATING * block.size:
            return zlib.compress(raw, 0)
        self._deflated[number] = last = raw, zlib.compress(raw, 1)
        return last[1]
