"""Users' functions as machine code that the kernels call by address.

The kernels never capture such a function, so they are cached on disk whatever it is. The function
is compiled again unless its code and every variable that it reads are known to be unchanged. It
works on a block of values at a time, so it vectorises, and a call back into Python is bearable.
"""

import ctypes
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from types import CellType, CodeType, FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from fvkit._arguments import Floats
from fvkit._jit.compiler import compiled
from fvkit.errors import InputError, check_memory, warn

BLOCK = 672  # the most values in a call, and the stride between the rows of its inputs

_DOUBLES = types.CPointer(types.float64)
_SIGNATURE = types.void(_DOUBLES, _DOUBLES, types.intp)
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_ssize_t)
_MAX_NESTING = 8
_KEPT = 64  # compiled functions


def _call_block(context: Any, address: Any, inputs: Any, outputs: Any, size: Any) -> Any:
    """In a kernel, call the function at `address` on the first `size` entries of two arrays."""

    def generate(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = [
            target.make_array(signature.args[at])(target, builder, values[at]).data for at in (1, 2)
        ]
        kind = ir.FunctionType(ir.VoidType(), [*(p.type for p in pointers), values[3].type])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), [*pointers, values[3]])
        return target.get_dummy_value()

    return types.void(types.intp, inputs, outputs, types.intp), generate


call_block: Any = intrinsic(_call_block)


@compiled
def _call_on_array(address: int, inputs: Floats, outputs: Floats) -> None:
    call_block(address, inputs, outputs, len(outputs))


@dataclass(frozen=True, eq=False)
class Callback:
    """A function at an address, with what keeps that address alive."""

    name: str
    address: int
    owner: Any
    interpreted: bool = False
    failures: list[BaseException] = field(default_factory=list)

    def __call__(self, u: Floats) -> Floats:
        """Evaluate a function of one argument."""
        return self.on_rows(u, u.size).reshape(u.shape)

    def on_rows(self, rows: Floats, size: int) -> Floats:
        """Evaluate on the first `size` columns of a block."""
        values = np.empty(size)
        _call_on_array(self.address, np.array(rows, float).ravel(), values)
        self.raise_any_failure()
        return values

    def raise_any_failure(self) -> None:
        """Raise what an interpreted function could not raise through the kernel."""
        if self.failures:
            error = self.failures[0]
            self.failures.clear()
            if not isinstance(error, Exception):
                raise error
            check_memory(error, f"evaluating {self.name}")
            raise InputError(f"{self.name} raised {type(error).__name__}: {error}") from error


_recent: dict[Hashable, Callback] = {}


def make_callback(function: Callable[..., Any], name: str, rows: Sequence[int] = (0,)) -> Callback:
    """Compile `function`, whose arguments are these `rows` of a block, or else interpret it."""
    key = (_identity(function), name, tuple(rows))
    if known := _recent.get(key):
        return known
    problem = None
    for loop in (_over_values, _over_arrays):
        try:
            block = numba.cfunc(_SIGNATURE, error_model="numpy")(loop(_jitted(function), rows))
        except Exception as error:  # Numba fails in many ways on code that it does not support
            check_memory(error, f"compiling {name}")
            problem = problem or error
            continue
        if len(_recent) >= _KEPT:
            _recent.clear()
        return _recent.setdefault(key, Callback(name, block.address or 0, block))
    warn_of_python(name, problem)
    return _interpreted(function, name, rows)


def warn_of_python(name: str, problem: object) -> None:
    """Say that a function is to be interpreted, and why."""
    reason = next((line for line in str(problem).splitlines()[1:] if line.strip()), str(problem))
    warn(f"{name} cannot be compiled, so it runs in Python, which is slower. Numba says: {reason}")


def _over_values(function: Any, rows: Sequence[int]) -> Callable[..., None]:
    from numba.cpython.unsafe import tuple as tuples

    with_item: Any = tuples.tuple_setitem
    offsets, blank, count = tuple(row * BLOCK for row in rows), (0.0,) * len(rows), len(rows)

    def block(inputs: Any, outputs: Any, size: int) -> None:
        for index in range(size):
            arguments = blank
            for place in range(count):
                arguments = with_item(arguments, place, inputs[offsets[place] + index])
            outputs[index] = function(*arguments)

    return block


def _over_arrays(function: Any, rows: Sequence[int]) -> Callable[..., None]:
    """For a function of one argument that uses the likes of np.where and np.clip."""
    if len(rows) != 1:
        raise TypeError
    offset = rows[0] * BLOCK

    def block(inputs: Any, outputs: Any, size: int) -> None:
        values = function(numba.carray(inputs, offset + size)[offset:].copy())
        for index in range(size):
            outputs[index] = values[index]

    return block


def _jitted(function: Any, depth: int = 0) -> Any:
    """Prepare a function for Numba, with the plain functions that it calls."""
    function = getattr(function, "py_func", function)
    if not isinstance(function, FunctionType) or depth > _MAX_NESTING:
        return function
    if (function.__module__ or "").partition(".")[0] in ("numpy", "scipy", "numba"):
        return function

    def prepared(value: Any) -> Any:
        return _jitted(value._function() if hasattr(type(value), "_function") else value, depth + 1)

    known = function.__globals__
    read = {name: prepared(known[name]) for name in _names(function.__code__) if name in known}
    scope = known | read
    cells = tuple(CellType(prepared(cell.cell_contents)) for cell in function.__closure__ or ())
    twin = FunctionType(function.__code__, scope, function.__name__, function.__defaults__, cells)
    inner: Any = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", **inner)(twin)


def _identity(value: Any, depth: int = 0) -> Hashable:
    """Equal for two functions only if they compile alike. What could change equals nothing."""
    if isinstance(value, int | float | np.number | None):
        return type(value).__name__, repr(value)
    if value is np or value is math or isinstance(value, np.ufunc):
        return value
    if not isinstance(value, FunctionType) or depth > _MAX_NESTING:
        return object()
    known, cells = value.__globals__, value.__closure__ or ()
    names = tuple(name for name in _names(value.__code__) if name in known)
    contents = (cell.cell_contents for cell in cells)
    parts = [*map(known.get, names), *contents, *(value.__defaults__ or ())]
    return value.__code__, names, *(_identity(part, depth + 1) for part in parts)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _interpreted(function: Callable[..., Any], name: str, rows: Sequence[int]) -> Callback:
    failures: list[BaseException] = []
    one_by_one = np.vectorize(function, otypes=[float])

    def view(address: int, size: int) -> Floats:
        return np.ctypeslib.as_array((ctypes.c_double * size).from_address(address))

    def block(inputs: int, outputs: int, size: int) -> None:
        values = view(outputs, size)
        try:
            arguments = [view(inputs + 8 * BLOCK * row, size) for row in rows]
            with np.errstate(all="ignore"):
                try:
                    values[:] = function(*(argument.copy() for argument in arguments))
                except (TypeError, ValueError):
                    values[:] = one_by_one(*arguments)
        except BaseException as error:
            failures.append(error)
            values[:] = np.nan

    callback = _CALLBACK(block)
    address = ctypes.cast(callback, ctypes.c_void_p).value or 0
    return Callback(name, address, callback, interpreted=True, failures=failures)
