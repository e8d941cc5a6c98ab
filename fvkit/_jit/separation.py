"""A function of position and time as ``Σ a_k(t) v_k(x)``, whose v_k are computed only once.

Tides, seasons and travelling waves have this form. It is read from the function's own operations,
so nothing is approximated. A part that does not separate is a v_k that is new at every time.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial, reduce
from itertools import zip_longest
from typing import Any, TypeAlias

import numpy as np

from fvkit._arguments import Floats
from fvkit._jit.compiler import compiled
from fvkit._jit.programs import CHUNK, Program, assemble, load, run
from fvkit._jit.tracing import Evaluator, Expression, Node, applied, nodes_of, trace
from fvkit._time_means import noting_series

Terms: TypeAlias = dict[Node | None, float]  # the factor of each node; None stands for 1

_MOST_TERMS = 16  # of a component, since each holds an array
_SAMPLE_TIMES = (0.7310585, 613.28417, 740_129.37)  # no round period divides them
_ORDINARY = 1e15  # larger values are left to the checks of a plain call


class Separated:
    """The means of a function's components over some sites, each times a row of `weights`, summed.

    Each site has one or three of the `points`, which have these `shares` in its mean.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        variables: Sequence[str],
        points: Floats,
        shares: Floats,
        weights: Floats,
    ) -> None:
        self._trace, self._shares = partial(trace, function, variables), shares
        self._weights = np.ascontiguousarray(weights)
        self._values = Evaluator(dict(zip("xy", points.T, strict=False)))

    def __call__(self, t: float) -> Floats | None:
        """None if the function cannot be traced, or may have values that are not ordinary."""
        components = self._trace(t)
        if components is None or len(components) != len(self._weights):
            return None
        self._values.next_round()
        try:
            with np.errstate(all="ignore"):
                return self._sum(components)
        except (RecursionError, ValueError):
            return None

    def _sum(self, components: list[Expression]) -> Floats | None:
        known = self._wholes(c for index, c in enumerate(components) if index in self._entangled)
        parts = [
            (factor, *self._values.kept((index, node), partial(self._weighted, index, node)))
            for index, component in enumerate(components)
            for node, factor in _terms(component, known).items()
        ]
        if not sum(abs(factor) * size for factor, _, size in parts) < _ORDINARY:
            return None
        total = np.zeros(self._weights.shape[1])
        pairs = zip_longest(parts[::2], parts[1::2], fillvalue=(0.0, *parts[0][1:]))
        for (a, first, _), (b, second, _) in pairs:  # two at a time, to spare passes over memory
            _add_multiples(total, a, first, b, second)
        return total

    def _weighted(self, index: int, node: Node | None) -> tuple[Floats, float]:
        """A term's weighted means, and the size of its greatest mean."""
        means = np.ones(self._weights.shape[1]) if node is None else self._means(node)
        size = max(means.max(), -means.min())
        return np.multiply(means, self._weights[index], out=means), size

    def _means(self, node: Node) -> Floats:
        is_steady, means = self._steady.__contains__, np.empty(self._weights.shape[1])
        if not is_steady(node) and (program := assemble(node, is_steady, self._values)):
            _run_and_average(program, self._shares, means)
        else:
            _average(np.array(self._values(node), float), self._shares, means)
        return means

    def _wholes(self, also: Iterable[Expression] = ()) -> dict[Node, Terms]:
        """The nodes that are not to be taken apart."""
        return {node: {node: 1.0} for node in (*self._steady, *also) if isinstance(node, Node)}

    @cached_property
    def _samples(self) -> list[list[Expression]]:
        """At a few times. What they show affects only the speed."""
        with noting_series():
            return [self._trace(t) or [] for t in _SAMPLE_TIMES]

    @cached_property
    def _steady(self) -> set[Node]:
        """The nodes that seem not to depend on t."""
        return set.intersection(*map(nodes_of, self._samples))

    @cached_property
    def _entangled(self) -> set[int]:
        """The components that have new terms at every time, and so are quicker in one piece."""
        return {
            index
            for index, samples in enumerate(zip(*self._samples, strict=False))
            if len({frozenset(_terms(each, self._wholes())) for each in samples}) == len(samples)
        }


@compiled
def _add_multiples(total: Floats, a: float, first: Floats, b: float, second: Floats) -> None:
    for i in range(len(total)):
        total[i] += a * first[i] + b * second[i]


@compiled
def _average(values: Floats, shares: Floats, means: Floats) -> None:
    """For a rule of one point or three. A constant comes back exactly."""
    if len(shares) == 1:
        for i in range(len(means)):
            means[i] = values[i]
        return
    first, second = shares[0], shares[1]
    for i in range(len(means)):
        base = values[3 * i + 2]
        means[i] = base + (first * (values[3 * i] - base) + second * (values[3 * i + 1] - base))


@compiled
def _run_and_average(program: Program, shares: Floats, means: Floats) -> None:
    sites = CHUNK // len(shares)
    for start in range(0, len(means), sites):
        load(program, start * len(shares))
        run(program)
        _average(program.registers[program.result], shares, means[start : start + sites])


def _terms(node: Expression, known: dict[Node, Terms]) -> Terms:
    if not isinstance(node, Node):
        return {None: float(node)}
    if node not in known:
        rule = _RULES.get(node.operation) if node.dtype == float else None
        terms = rule(*(_terms(part, known) for part in node.operands)) if rule else None
        known[node] = terms if terms and len(terms) <= _MOST_TERMS else {node: 1.0}
    return known[node]


def _combination(one: Terms, other: Terms, sign: float) -> Terms:
    return one | {node: one.get(node, 0.0) + sign * factor for node, factor in other.items()}


def _product(one: Terms, other: Terms) -> Terms | None:
    """Two sums are not multiplied out, since ``(x - t)²`` would lose its digits far from 0."""
    if min(len(one), len(other)) > 1:
        return None
    return {
        applied(np.multiply, a, b) if a and b else a or b: first * second
        for a, first in one.items()
        for b, second in other.items()
    }


def _quotient(above: Terms, below: Terms) -> Terms | None:
    (divisor, scale), *others = below.items()
    if others or not scale:
        return None
    return {
        applied(np.divide, node or 1.0, divisor) if divisor else node: factor / scale
        for node, factor in above.items()
    }


def _wave(angle: Terms, is_sine: bool) -> Terms | None:
    """Take the phase out of a sine or a cosine, by the formulas for a sum of angles."""
    parts = [applied(np.multiply, node, factor) for node, factor in angle.items() if node]
    if None not in angle or not parts:
        return None
    rest, phase = reduce(partial(applied, np.add), parts), angle[None]
    sine, cosine = applied(np.sin, rest), applied(np.cos, rest)
    if is_sine:
        return {sine: np.cos(phase), cosine: np.sin(phase)}
    return {cosine: np.cos(phase), sine: -np.sin(phase)}


_RULES: dict[Any, Callable[..., Terms | None]] = {
    np.add: partial(_combination, sign=1.0),
    np.subtract: partial(_combination, sign=-1.0),
    np.negative: partial(_combination, {}, sign=-1.0),
    np.multiply: _product,
    np.divide: _quotient,
    np.sin: partial(_wave, is_sine=True),
    np.cos: partial(_wave, is_sine=False),
}
