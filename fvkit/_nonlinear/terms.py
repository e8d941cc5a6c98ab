"""The fixed reference of each coefficient, and the choice of hybrid cells for them all."""

from collections.abc import Sequence

import numpy as np

from fvkit._arguments import Floats
from fvkit._nonlinear.functions import StateFunction
from fvkit._time_means import noting_series
from fvkit.errors import InputError
from fvkit.mesh import Mesh
from fvkit.operators._diffusion import elliptic
from fvkit.operators._scheme_selection import SchemeGeometry, select_scheme


def is_own_reference(coefficient: StateFunction) -> bool:
    """Whether a coefficient is fixed, and nowhere negative."""
    if coefficient.field.variables:
        return False
    return not coefficient.field.index_map.any(_sizes(coefficient.field()) < 0)


def reference_of(coefficient: StateFunction, ranges: dict[str, tuple[float, float]]) -> Floats:
    """A fixed coefficient with the same jumps in space: its size at one value of each unknown.

    Of some values in and about the `ranges`, the one is taken that gives the smoothest field.
    """
    if is_own_reference(coefficient):
        return elliptic(coefficient.field())
    mesh, best, least, shape = coefficient.field.sites.mesh, None, np.inf, ()
    first, second = mesh.face_cells.T
    for share in (0.5, 1.0, 0.0, 2.0, -1.0, 100.0)[: 6 if coefficient.names else 1]:
        levels = {
            name: low + share * (high - low or abs(high) or 1)
            for name, (low, high) in ranges.items()
        }
        try:
            with mesh._comm.together(), noting_series():
                uniform = {name: np.full(mesh.n_cells, level) for name, level in levels.items()}
                values = coefficient.table(0.0, uniform)[0]
        except InputError:
            continue
        values = np.nan_to_num(values, posinf=0, neginf=0)
        sizes, shape = _sizes(values), values.shape[1:]
        fill = mesh._cell_map.max(np.abs(sizes))
        logs = np.log(np.abs(sizes), out=np.full(len(sizes), np.nan), where=sizes != 0)
        changes = np.nan_to_num(
            np.abs(logs[first] - logs[np.where(second < 0, first, second)]), nan=50
        )
        if fill and (roughness := mesh._face_map.sum(changes)) < 0.99 * least:
            best, least = (values.T * np.sign(sizes)).T, roughness
            best[sizes == 0] = fill * (np.eye(2) if shape else 1)
    if best is None:
        return np.ones(mesh.n_cells) if not shape else np.tile(np.eye(2), (mesh.n_cells, 1, 1))
    return elliptic((best + best.mT) / 2) if shape else best


def shared_geometry(
    mesh: Mesh, coefficients: Sequence[StateFunction], references: Sequence[Floats], scheme: str
) -> SchemeGeometry:
    """One choice of two-point and hybrid cells that is consistent for every term."""
    pairs = list(zip(coefficients, references, strict=True))
    varying = not all(map(is_own_reference, coefficients))
    # A tensor that varies may turn, and then no cell stays aligned with it.
    hybrid = np.full(mesh.n_cells, any(c.field.variables and r.ndim == 3 for c, r in pairs))
    found = [
        select_scheme(mesh, r, scheme, varying, hybrid)
        for r in references or [np.ones(mesh.n_cells)]
    ]
    if len(found) == 1:
        return found[0]
    off_feet = [r for r, geometry in zip(references, found, strict=True) if geometry.slips is None]
    hybrid = np.any([geometry.hybrid for geometry in found], axis=0)
    return select_scheme(mesh, (off_feet or references)[0], scheme, True, hybrid)


def _sizes(values: Floats) -> Floats:
    return values if values.ndim == 1 else np.trace(values, axis1=1, axis2=2) / 2
