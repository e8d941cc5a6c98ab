"""A traced expression as a list of instructions, which one kernel runs on a chunk at a time.

The values stay in the processor's cache from one operation to the next, and a new expression, or
new numbers in it, needs no compiler.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._jit.compiler import compiled, inlined, no_refcount
from fvkit._jit.elementary import GREATEST_ANGLE, GREATEST_EXPONENT, exponential, sine
from fvkit._jit.loops import rolled, vectors
from fvkit._jit.memory import aligned
from fvkit._jit.simd import Vector, any_lane, splat, sqrt, where
from fvkit._jit.tracing import Evaluator, Expression, Node, applied

CHUNK = 264  # whole vectors and whole triples; in a power of two, rows would clash in the cache
_MOST_ROWS = 200

_OPERATIONS = (
    *(np.add, np.subtract, np.multiply, np.divide, np.sin, np.cos, np.exp, np.power, np.log),
    *(np.tanh, np.sqrt, np.absolute, np.minimum, np.maximum, np.less, np.less_equal, np.where),
)
_ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _SIN, _COS, _EXP, _POWER, _LOG = range(9)
_TANH, _SQRT, _ABSOLUTE, _MINIMUM, _MAXIMUM, _LESS, _LESS_EQUAL = range(9, 16)

# Other operations in terms of those. True and false are 1 and 0.
_REWRITTEN: dict[Any, Callable[..., tuple[Any, ...]]] = {
    np.negative: lambda a: (np.multiply, a, -1.0),
    np.square: lambda a: (np.multiply, a, a),
    np.greater: lambda a, b: (np.less, b, a),
    np.greater_equal: lambda a, b: (np.less_equal, b, a),
}
_LOGICAL: dict[Any, Any] = {np.bitwise_and: np.minimum, np.bitwise_or: np.maximum}


class Program(NamedTuple):
    """Row 0 of the `registers` is the argument. Then come `inputs`, numbers and results."""

    code: Indices  # an operation, the row that it writes, and the three that it reads
    inputs: Floats
    registers: Floats
    result: int  # a row


class _UnsupportedError(Exception):
    pass


def assemble(
    expression: Expression,
    is_input: Callable[[Node], bool],
    values: Evaluator,
    argument: Node | None = None,
) -> Program | None:
    """The `values` give each node that `is_input`. None if an operation has no instruction."""
    inputs: list[Node] = []
    numbers: list[float] = []
    code: list[tuple[int, list[tuple[int, int]]]] = []
    places: dict[Node | None, tuple[int, int]] = {argument: (0, 0)}  # a kind of row, and which

    def place(node: Expression) -> tuple[int, int]:
        if not isinstance(node, Node):
            numbers.append(float(node))
            return 2, len(numbers) - 1
        if node not in places and (is_input(node) or not node.operands):
            places[node] = 1, len(inputs)
            inputs.append(node)
        elif node not in places:
            operation, *operands = _instruction(node)
            code.append((_OPERATIONS.index(operation), list(map(place, operands))))
            places[node] = 3, len(code) - 1
        return places[node]

    try:
        result = place(expression)
    except (_UnsupportedError, RecursionError):
        return None
    starts = np.cumsum([0, 1, len(inputs), len(numbers), len(code)]).tolist()
    if starts[-1] > _MOST_ROWS:
        return None
    rows = np.zeros((len(code), 5), np.int64)
    for index, (operation, operands) in enumerate(code):
        read = [starts[kind] + which for kind, which in operands]
        rows[index, : 2 + len(read)] = operation, starts[3] + index, *read
    registers = aligned(starts[-1], CHUNK)
    registers[starts[2] : starts[3]] = np.reshape(numbers, (-1, 1))
    table = values.kept(tuple(inputs), lambda: np.array(list(map(values, inputs)), float, ndmin=2))
    return Program(rows, table[: len(inputs)], registers, starts[result[0]] + result[1])


def _instruction(node: Node) -> tuple[Any, ...]:
    operation, operands = node.operation, node.operands
    if operation in _REWRITTEN:
        return _REWRITTEN[operation](*operands)
    if node.dtype == bool and operation in _LOGICAL:
        return _LOGICAL[operation], *operands
    if operation is np.power and operands[1] in (2, 3, 4):
        lower = operands[0] if operands[1] == 2 else applied(np.power, operands[0], operands[1] - 1)
        return np.multiply, lower, operands[0]
    exact = node.dtype == float or operation in (np.less, np.less_equal, np.where)
    if not exact or operation not in _OPERATIONS:
        raise _UnsupportedError
    return operation, *operands


@compiled
def evaluate(program: Program, argument: Floats, out: Floats) -> None:
    """Fill `out` with the results for the `argument`."""
    for start in range(0, len(out), CHUNK):
        load(program, start)
        _copy(argument[start : start + CHUNK], program.registers[0])
        results = out[start : start + CHUNK]
        run(program)
        _copy(program.registers[program.result, : len(results)], results)


@no_refcount
def load(program: Program, start: int) -> None:
    """Take the inputs for the chunk that begins at `start`."""
    for row in rolled(len(program.inputs)):
        _copy(program.inputs[row, start : start + CHUNK], program.registers[1 + row])


@no_refcount
def _copy(values: Floats, to: Floats) -> None:
    for i in range(len(values)):
        to[i] = values[i]


@no_refcount
def run(program: Program) -> None:
    """Compute a whole chunk."""
    rows, size = program.registers, program.registers.shape[1]
    for index in rolled(len(program.code)):
        line = program.code[index]
        code, out, a, b, c = line[0], rows[line[1]], rows[line[2]], rows[line[3]], rows[line[4]]
        if code == _ADD:
            for i in vectors(size):
                out[i] = a[i] + b[i]
        elif code == _SUBTRACT:
            for i in vectors(size):
                out[i] = a[i] - b[i]
        elif code == _MULTIPLY:
            for i in vectors(size):
                out[i] = a[i] * b[i]
        elif code == _DIVIDE or code > _TANH:
            for i in vectors(size):
                out[i] = _simple(code, a[i], b[i], c[i])
        else:
            _transcendental(code, a, b, out)


@inlined
def _simple(code: int, a: Vector, b: Vector, c: Vector) -> Vector:
    if code == _DIVIDE:
        return a / b
    if code == _SQRT:
        return sqrt(a)
    if code == _ABSOLUTE:
        return abs(a)
    if code <= _MAXIMUM:  # as in NumPy, a NaN wins
        return where(b != b, b, min(a, b) if code == _MINIMUM else max(a, b))
    if code <= _LESS_EQUAL:
        return where(a < b if code == _LESS else a <= b, 1.0, 0.0)
    return where(a != 0, b, c)


@no_refcount
def _transcendental(code: int, a: Floats, b: Floats, out: Floats) -> None:
    """By vectors where they serve, and by the C library elsewhere."""
    reach = GREATEST_EXPONENT if code == _EXP else GREATEST_ANGLE if code < _EXP else -1.0
    if code <= _EXP:
        largest = splat(0.0)
        for i in vectors(len(out)):
            out[i] = exponential(a[i]) if code == _EXP else sine(a[i], 0.5 * (code - _SIN))
            largest = max(largest, abs(a[i]))
        if not any_lane(largest > reach):
            return
    for k in rolled(len(out)):
        if not abs(a[k]) <= reach:
            out[k] = _by_library(code, a[k], b[k])


@inlined
def _by_library(code: int, a: float, b: float) -> Any:
    if code <= _COS:
        return np.sin(a) if code == _SIN else np.cos(a)
    if code <= _POWER:
        return np.exp(a) if code == _EXP else a**b
    return np.log(a) if code == _LOG else np.tanh(a)
