"""Users' functions of many values, with many results, as machine code that kernels call by address.

They work on four tables, each of rows of equal length: two of states, one of normals and one for
the results. The loop over a row is written out as source text, since Numba has no cheap way to
call a function with a varying number of arguments. That text holds nothing that a user wrote.
"""

import ctypes
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from fvkit._arguments import Floats
from fvkit._jit.callbacks import Callback, _identity, _jitted, warn_of_python
from fvkit._jit.compiler import compiled
from fvkit.errors import check_memory

_SIGNATURE = types.void(*[types.CPointer(types.float64)] * 4)
_CALLBACK = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)
_ANY_TABLE = ctypes.c_double * 2**20  # only the rows that are named are touched
_KEPT = 64


@dataclass(frozen=True, eq=False)
class _TableCallback(Callback):
    """An address means nothing in another process, so there it is compiled anew."""

    recipe: tuple[Any, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return table_callback, self.recipe


_recent: dict[Hashable, Callback] = {}


def _call_tables(context: Any, address: Any, own: Any, other: Any, normal: Any, out: Any) -> Any:
    """In a kernel, call the function at `address` on four contiguous tables."""

    def generate(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        arrays = zip(signature.args[1:], values[1:], strict=True)
        pointers = [target.make_array(kind)(target, builder, array).data for kind, array in arrays]
        kind = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), pointers)
        return target.get_dummy_value()

    return types.void(types.intp, own, other, normal, out), generate


call_tables: Any = intrinsic(_call_tables)


@compiled
def _call_on_each(address: int, own: Floats, other: Floats, normal: Floats, out: Floats) -> None:
    for block in range(len(out)):
        call_tables(address, own[block], other[block], normal[block], out[block])


def evaluate(callback: Callback, tables: Sequence[Floats], results: int, length: int) -> Floats:
    """Call it on `own`, `other` and `normal`, whose rows may have any number of entries."""
    if not (size := tables[0].shape[1]):
        return np.empty((results, 0))
    columns = np.minimum(np.arange(-(-size // length) * length), size - 1).reshape(-1, length)
    blocks = [np.ascontiguousarray(table[:, columns].swapaxes(0, 1), float) for table in tables]
    out = np.zeros((len(columns), results, length))
    _call_on_each(callback.address, *blocks, out)
    callback.raise_any_failure()
    return out.swapaxes(0, 1).reshape(results, -1)[:, :size]


def table_callback(
    function: Callable[..., Any], name: str, lines: Sequence[str], length: int
) -> Callback:
    """Compile a loop over `lines`, or else interpret it.

    They call ``function``, and index the flat tables ``own``, ``other``, ``normal`` and ``out``
    from the entry ``i`` of the first row.
    """
    key = (_identity(function), name, tuple(lines))
    if known := _recent.get(key):
        return known
    try:
        loop = _loop(_jitted(function), lines, f"range({length})")
        block = numba.cfunc(_SIGNATURE, error_model="numpy")(loop)
    except Exception as error:  # Numba fails in many ways on code that it does not support
        check_memory(error, f"compiling {name}")
        warn_of_python(name, error)
        return _interpreted(function, name, lines, length)
    if len(_recent) >= _KEPT:
        _recent.clear()
    recipe = function, name, lines, length
    return _recent.setdefault(key, _TableCallback(name, block.address or 0, block, recipe=recipe))


def _loop(function: Any, lines: Sequence[str], entries: str) -> Any:
    head = f"def block(own, other, normal, out):\n    for i in {entries}:"
    scope = {"function": function, "np": np}
    exec("\n        ".join([head, *lines]), scope)
    return scope["block"]


def _interpreted(function: Any, name: str, lines: Sequence[str], length: int) -> Callback:
    failures: list[BaseException] = []
    at_once = _loop(function, lines, f"[np.arange({length})]")
    one_by_one = _loop(function, lines, f"range({length})")

    def block(*addresses: int) -> None:
        tables = [np.ctypeslib.as_array(_ANY_TABLE.from_address(address)) for address in addresses]
        try:
            with np.errstate(all="ignore"):
                try:
                    at_once(*tables)
                except (TypeError, ValueError):
                    one_by_one(*tables)
        except BaseException as error:
            failures.append(error)
            tables[-1][:length] = np.nan

    callback = _CALLBACK(block)
    address = ctypes.cast(callback, ctypes.c_void_p).value or 0
    recipe = function, name, lines, length
    return _TableCallback(name, address, callback, True, failures, recipe)
