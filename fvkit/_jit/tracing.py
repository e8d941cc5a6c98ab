"""What a user's function does to arrays, found by calling it with symbols in their place.

A call costs microseconds, so it is made again whenever values are wanted, with the time as a plain
number. The function may therefore branch on t, read a series or use a variable that changes. Only
operations that work point by point are recorded, and any other gives no expression at all.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any, NoReturn, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin


@dataclass(frozen=True, eq=False)
class Node:
    """An operation of NumPy's, or the name of a variable. Equal nodes are one object."""

    operation: Any
    operands: tuple["Expression", ...]
    dtype: np.dtype[Any]
    variables: frozenset[str]


Expression: TypeAlias = Node | float

_NUMBERS = (float, int, np.floating, np.integer, np.bool_)
_nodes: WeakValueDictionary[tuple[Any, ...], Node] = WeakValueDictionary()


@cache
def variable(name: str) -> Node:
    """An array of floats."""
    return Node(name, (), np.dtype(float), frozenset([name]))


def applied(operation: Any, *operands: Expression) -> Node:
    """The node for ``operation(*operands)``."""
    key = operation, *(part if isinstance(part, Node) else repr(part) for part in operands)
    if (node := _nodes.get(key)) is None:
        samples = (np.empty(0, part.dtype) if isinstance(part, Node) else part for part in operands)
        names = frozenset().union(*(part.variables for part in operands if isinstance(part, Node)))
        node = _nodes[key] = Node(operation, operands, operation(*samples).dtype, names)
    return node


def trace(
    function: Callable[..., Any], variables: Iterable[str], t: float | None
) -> list[Expression] | None:
    """An expression for each component of the result, or None if it must be given real arrays."""
    try:
        with np.errstate(all="ignore"):
            result = function(*(t if v == "t" else _Symbol(variable(v)) for v in variables))
        return list(map(_expression, result if isinstance(result, tuple | list) else [result]))
    except Exception:  # a true error is raised again by the call with arrays
        return None


def nodes_of(expressions: Iterable[Expression]) -> set[Node]:
    """All that they are made of."""
    found, waiting = set(), list(expressions)
    while waiting:
        if isinstance(node := waiting.pop(), Node) and node not in found:
            found.add(node)
            waiting += node.operands
    return found


class Evaluator:
    """Computes expressions with NumPy, and keeps the parts that one round shares with the next."""

    def __init__(self, variables: dict[str, Any]) -> None:
        self._variables = variables
        self._present: dict[Any, Any] = {}
        self._previous: dict[Any, Any] = {}

    def next_round(self) -> None:
        """Forget whatever the last round did not ask for."""
        self._previous, self._present = self._present, {}

    def kept(self, key: Any, compute: Callable[[], Any]) -> Any:
        """Compute something, unless this round or the last has done so."""
        present, previous = self._present, self._previous
        if key not in present:
            present[key] = previous[key] if key in previous else compute()
        return present[key]

    def __call__(self, node: Expression) -> Any:
        if not isinstance(node, Node):
            return node
        if not node.operands:
            return self._variables[node.operation]
        return self.kept(node, lambda: node.operation(*map(self, node.operands)))


def _expression(value: Any) -> Any:
    if isinstance(value, _Symbol):
        return value.node
    number = value[()] if type(value) is np.ndarray and not value.ndim else value
    if not isinstance(number, _NUMBERS):
        raise TypeError
    return number


class _Symbol(NDArrayOperatorsMixin):
    def __init__(self, node: Node) -> None:
        self.node = node

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, out: Any = None) -> Any:
        if method != "__call__" or ufunc.signature or ufunc.nout > 1:
            return NotImplemented
        node = applied(ufunc, *map(_expression, inputs))
        if out is None:
            return _Symbol(node)
        if out[0].node.dtype != node.dtype:
            return NotImplemented
        out[0].node = node
        return out[0]

    def __array_function__(self, function: Any, kinds: Any, inputs: Any, options: Any) -> Any:
        if options:
            return NotImplemented
        if function is np.where and len(inputs) == 3:
            return _Symbol(applied(function, *map(_expression, inputs)))
        if function is np.clip and len(inputs) == 3:
            return np.minimum(np.maximum(inputs[0], inputs[1]), inputs[2])
        if function in (np.zeros_like, np.ones_like) and len(inputs) == 1:
            return _Symbol(applied(function, self.node))
        return NotImplemented

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError

    def __bool__(self) -> NoReturn:
        raise TypeError
