"""Named sets of cells and faces."""

from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, brief, call, frozen, variables_of
from fvkit._mpi import SERIAL_MAP, IndexMap
from fvkit.errors import MeshError
from fvkit.mesh._segments import pair_keys
from fvkit.mesh._topology import Topology


def group_name(name: Any) -> str:
    """Return the name of a group as text; tag 7 is "7"."""
    if isinstance(name, int | np.integer):
        return str(name)
    if not isinstance(name, str) or name in ("", "*"):
        raise MeshError(f"A group needs a name other than '' and '*', not {brief(name)}.")
    return name


def members(
    selection: Any, centers: Floats, label: str, index_map: IndexMap = SERIAL_MAP
) -> Indices:
    """Return the sorted indices chosen by a predicate on `centers`, a mask or a list of indices."""
    size = len(centers)
    if callable(selection):
        variables = variables_of(selection, centers.shape[1], label).values()
        selection = np.asarray(call(selection, variables, centers, label))
        if selection.dtype != bool:
            raise MeshError(f"{label}: the function must return True or False for each point.")
        if not index_map.comm.any(selection.any()):
            raise MeshError(f"{label} would be empty: the function is true at no centre.")
        if selection.ndim == 0:
            selection = np.full(size, selection)
    chosen = as_array(selection, label)
    if chosen.dtype == bool and chosen.shape == (size,):
        return frozen(np.flatnonzero(chosen))
    if not index_map.is_serial:
        if chosen.dtype == bool and chosen.shape == (index_map.bound,):
            return frozen(np.flatnonzero(chosen[index_map.keys]))
        raise MeshError(
            f"{label} must be a function of position or a mask on a distributed mesh, where an "
            "index could count in the piece or in the whole. Add it before distribute()."
        )
    if chosen.ndim > 1 or (chosen.size and chosen.dtype.kind not in "iu"):
        raise MeshError(
            f"{label} must be a function of position, a list of indices or a mask of length "
            f"{size}, not {brief(selection)}."
        )
    if chosen.size and not 0 <= chosen.min() <= chosen.max() < size:
        raise MeshError(f"{label} has an index outside 0 to {size - 1}.")
    mask = np.zeros(size, bool)
    mask[chosen.astype(np.intp, copy=False)] = True
    return frozen(np.flatnonzero(mask))


def as_array(selection: Any, label: str) -> Indices:
    """Return a selection as an array."""
    try:
        return np.asarray(list(selection) if isinstance(selection, set) else selection)
    except ValueError:
        raise MeshError(f"{label} must be a regular array, not {brief(selection)}.") from None


def faces_between(topology: Topology, ends: Indices) -> Indices:
    """Return the face that joins each row of vertices, or -1 where there is none."""
    n_vertices = max(topology.vertices.max(), ends.max(initial=0)) + 1
    named = np.zeros(n_vertices, bool)
    named[ends[ends >= 0]] = True
    halves = np.flatnonzero(named[topology.vertices])
    if len(halves) == 0:
        return np.full(len(ends), -1)
    known, wanted = pair_keys(topology.ends(halves)), pair_keys(ends)
    order = np.argsort(known)
    found = order[np.minimum(np.searchsorted(known, wanted, sorter=order), len(known) - 1)]
    return np.where(known[found] == wanted, topology.faces[halves[found]], -1)
