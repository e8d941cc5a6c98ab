"""A system's functions, compiled for the kernel, and evaluated on arrays with a row a variable."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Floats
from fvkit._explicit.blocks.records import LANES
from fvkit._explicit.system.records import Method
from fvkit._explicit.system.speeds import LEAST_SHARE, NUDGE
from fvkit._jit.callbacks import Callback
from fvkit._jit.table_callbacks import evaluate


@dataclass(frozen=True, eq=False, kw_only=True)
class Physics:
    """A checked law. Its *variables* are what is reconstructed; often they are the *unknowns*."""

    keys: tuple[str, ...]  # of the initial data and the boundary's
    unknowns: tuple[str, ...]  # the names of the budgets
    coefficients: Mapping[str, Floats]  # that the functions take, in each cell
    vectors: tuple[tuple[int, int], ...]
    flux: Callback
    speeds: Callback | None  # or else they come from the Jacobian
    riemann: Callback | None
    rusanov: bool
    # From the unknowns and the variables to the named fields.
    fields: Callable[[Floats, Floats], dict[str, Floats]]
    # For a built-in law:
    primitive: Callback | None = None
    conserved: Callback | None = None
    keyed_by_unknowns: bool = True  # or else by the variables
    positive: tuple[int, ...] = ()
    extra: int = 0

    @property
    def size(self) -> int:
        return len(self.keys)

    @property
    def width(self) -> int:
        """The number of variables, coefficients and extra values."""
        return self.size + len(self.coefficients) + self.extra

    def method(self, second_order: bool) -> Method:
        """What the kernel is told."""
        return Method(
            unknowns=self.size,
            coefficients=len(self.coefficients),
            first_unknown=self.width if self.primitive else 0,
            second_order=second_order,
            rusanov=self.rusanov,
            positive=sum(1 << row for row in self.positive),
            **{name: call.address if call else 0 for name, call in self._callbacks.items()},
        )

    def raise_any_failure(self) -> None:
        """Raise what a function that runs in Python could not raise through the kernel."""
        for callback in filter(None, self._callbacks.values()):
            callback.raise_any_failure()

    def unknowns_of(self, given: Floats, coefficients: Floats) -> Floats:
        """Convert data that has a row for each key."""
        if self.keyed_by_unknowns or self.conserved is None:
            return given
        state = np.vstack([given, coefficients])
        return evaluate(self.conserved, (state, state, state), self.size, LANES)

    def values_of(self, unknowns: Floats, coefficients: Floats) -> Floats:
        """The variables, the coefficients and any extra values."""
        state = np.vstack([unknowns, coefficients])
        if self.primitive is None:
            return state
        values = evaluate(self.primitive, (state, state, state), self.width, LANES)
        values[self.size : len(state)] = coefficients
        return values

    def call(self, callback: Callback, values: Floats, normal: object) -> Floats:
        """The flux, the speeds or the Riemann solver, between equal states."""
        normals = np.broadcast_to(np.reshape(np.asarray(normal), (2, -1)), (2, values.shape[1]))
        results = 2 if callback is self.speeds else self.size
        return evaluate(callback, (values, values, normals), results, LANES)

    def eigenvalues(self, values: Floats, normal: object, scales: Floats) -> Floats:
        """Of a user's flux, by the kernel's differences. They are NaN where it is not finite."""
        n, flux = self.size, self.call(self.flux, values, normal)
        jacobians, slowness = np.empty((values.shape[1], n, n)), 1 / scales[n] if scales[n] else 0
        with np.errstate(all="ignore"):
            for j in range(n):
                nudged = values.copy()
                nudged[j] += NUDGE * (
                    abs(values[j]) + LEAST_SHARE * scales[j] + slowness * abs(flux[j])
                )
                change = self.call(self.flux, nudged, normal) - flux
                jacobians[:, :, j] = (change / (nudged[j] - values[j])).T
        finite = np.reshape(np.isfinite(jacobians).all(axis=(1, 2)), (-1, 1))
        return np.where(finite, np.linalg.eigvals(np.where(finite[:, None], jacobians, 0)), np.nan)

    def wave_speeds(self, values: Floats, normal: object, scales: Floats) -> Floats:
        """The slowest and the fastest, which are NaN where the state is not admissible."""
        if self.speeds:
            speeds = self.call(self.speeds, values, normal)
        else:
            found = self.eigenvalues(values, normal, scales).real
            speeds = np.array([found.min(axis=1), found.max(axis=1)])
        fit = np.isfinite(values).all(axis=0) & (values[list(self.positive)] > 0).all(axis=0)
        return np.where(fit & np.isfinite(speeds).all(axis=0), speeds, np.nan)

    def describe(self, unknowns: Floats, values: Floats) -> str:
        """Spell out the state in one column, for a message."""
        fields = self.fields(unknowns[:, None], values[:, None])
        return ", ".join(f"{name} = {v[0]:.6g}" for name, v in fields.items() if v.ndim == 1)

    @property
    def _callbacks(self) -> dict[str, Callback | None]:
        names = ("flux", "speeds", "riemann", "primitive", "conserved")
        return {name: getattr(self, name) for name in names}
