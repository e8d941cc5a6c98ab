"""Advective fluxes on the links of a network, for steady and implicit solves.

A link with the volume rate Q carries Q (u_tail + w (u_head − u_tail)). The schemes differ in w.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Mask, brief, number
from fvkit.errors import InputError
from fvkit.operators._network import Network
from fvkit.operators._scheme_selection import SchemeGeometry

_BLENDS = {"exponential": None, "upwind": 1.0, "centred": 0.0, "centered": 0.0}


def blend_of(advection: Any) -> float | None:
    """Return the share γ of upwinding, or None for exponential fitting."""
    if isinstance(advection, str) and advection in _BLENDS:
        return _BLENDS[advection]
    if isinstance(advection, str) or not 0 <= number(advection, "advection") <= 1:
        raise InputError(
            'advection must be "exponential", "upwind", "centred" or a share of upwinding from 0 '
            f"to 1, not {brief(advection)}."
        )
    return float(advection)


def with_advection(
    network: Network,
    geometry: SchemeGeometry,
    rates: Floats,
    fixed: Mask,
    closed: Mask,
    blend: float | None,
) -> Network:
    """Add advection at the faces' `rates`, before any exchanges.

    Boundary faces are `fixed` or `closed`; the others carry the value just inside.
    """
    mesh = geometry.mesh
    first, second = mesh._topology.face_halves.T
    inner = np.flatnonzero(second >= 0)
    advective_rates = np.zeros(len(network.tails))
    advective_rates[network.links[second[inner]]] = -rates[inner]
    advective_rates[network.links[first]] = advective_rates[: mesh.n_faces] = rates
    advective_rates[mesh.boundary_faces[closed]] = 0

    diffusive = network.transmissibilities
    if blend is None:
        transmissibilities = _fitted(diffusive, advective_rates)
    else:
        centred = np.ones(len(advective_rates))  # where a link ends on its face
        joining = inner[network.heads[inner] < mesh.n_cells]
        near, far = geometry.distances[first[joining]], geometry.distances[second[joining]]
        centred[joining] = np.clip(near / (near + far), 0, 1)
        undiffused = mesh.boundary_faces[diffusive[mesh.boundary_faces] == 0]
        centred[undiffused] = (
            advective_rates[undiffused] < 0
        )  # advection alone imposes nothing downstream
        transmissibilities = diffusive - advective_rates * (
            blend * (advective_rates < 0) + (1 - blend) * centred
        )
    passive = mesh.boundary_faces[~fixed]
    transmissibilities[passive] = diffusive[passive]
    return replace(network, transmissibilities=transmissibilities, advective_rates=advective_rates)


def peclet_numbers(geometry: SchemeGeometry, rates: Floats, at_faces: Floats) -> Floats:
    """|v·n| h / (n·D n) at each cell's worst face, where h is twice the distance to that face."""
    mesh, halves = geometry.mesh, geometry.halves
    if at_faces.ndim == 3:
        at_faces = np.einsum("hi,hij,hj->h", halves.normals, at_faces, halves.normals)
    widths = 2 * np.abs(np.einsum("hi,hi->h", halves.arms, halves.normals))
    carried = np.abs(rates[mesh.cell_faces]) / halves.areas * widths
    with np.errstate(divide="ignore", invalid="ignore"):
        numbers = np.where(carried > 0, carried / at_faces, 0.0)
    return np.maximum.reduceat(numbers, mesh.cell_offsets[:-1])


def _fitted(transmissibilities: Floats, advective_rates: Floats) -> Floats:
    """τ B(Q/τ), with B(x) = x / (eˣ − 1): exact for steady flow along the link.

    Scharfetter and Gummel, 1969.
    """
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        peclet = advective_rates / transmissibilities
        return np.where(
            np.abs(peclet) > 1e-15, advective_rates / np.expm1(peclet), transmissibilities
        )
