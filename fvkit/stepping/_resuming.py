"""Whether a state or a checkpoint belongs to a model, and how a run goes on from it."""

import math
import sys
import zlib
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from fvkit._arguments import Floats
from fvkit._mpi import SERIAL_MAP, IndexMap
from fvkit._mpi.communicator import mesh_in
from fvkit._results.state import State
from fvkit.errors import InputError
from fvkit.io._output.checkpoint import Checkpoint, StoredArray, read_checkpoint
from fvkit.mesh import Mesh
from fvkit.mesh._partition.pieces import summary_of
from fvkit.mesh._shapes import features_of
from fvkit.stepping._fingerprint import fingerprint
from fvkit.stepping._stepper import Stepper

# A run may go on with other values of these.
_STEP_OPTIONS = ("tolerance", "cfl", "allow_unstable", "local_steps")


def blank_checkpoint(
    model: Any, stepper: Stepper, dt: float | None, needed: bool
) -> Checkpoint | None:
    """What the checkpoints of a run have in common; None if this kind of run has none."""
    if model._initial_fields:
        return Checkpoint(type(model).__name__, _arguments(model), _mesh_summary(stepper.mesh), dt)
    if needed:
        raise InputError(f"{type(model).__name__} cannot write a checkpoint.")
    return None


def origin_of(model: Any, start: Any, until: float) -> tuple[Any, Checkpoint | None]:
    """Return the model to step, and where it starts. An origin with no memory starts afresh."""
    if start is None:
        return model, None
    name = type(model).__name__
    if not model._initial_fields:
        raise InputError(f"{name} cannot start from a state or a checkpoint.")
    own = mesh_in(model)
    mesh, shared = _mesh_summary(own), own._comm.size > 1
    origin = (
        start._resumption if isinstance(start, State) else read_checkpoint(start, lazily=shared)
    )
    if origin is None:  # a steady state, or one read from a file
        origin = Checkpoint(name, {}, _mesh_summary(start.mesh), None, start.t, start.t)
    if not _alike(origin.mesh, mesh):
        raise InputError(
            f"start is on another mesh: it has {origin.mesh.get('cells')} cells, and this one has "
            f"{mesh['cells']}{', which differ' * (origin.mesh.get('cells') == mesh['cells'])}."
        )
    if origin.model != name:
        raise InputError(f"start is from a {origin.model} model, but this is a {name} model.")
    if until < origin.t:
        raise InputError(f"until = {until:g} is before the start, at t = {origin.t:g}.")
    now = _arguments(model)
    changed = [key for key, old in origin.arguments.items() if not _alike(old, now.get(key, old))]
    if not isinstance(start, State):
        if changed:
            raise InputError(
                f"start is a checkpoint of another model: its {changed[0]} differs. To change it "
                "in mid-run, resume the first model and give its state as start."
            )
        return model, origin
    pieces = start.mesh.global_cells, own.global_cells
    if start.mesh._comm.size > 1 and not start.mesh._comm.all(np.array_equal(*pieces)):
        raise InputError("start is spread over the ranks in another way. Use a checkpoint.")
    # Users may have changed the fields in place.
    if origin.memory and not changed and own._comm.all(start._checksum == checksum(start.fields)):
        return model, origin
    return model._starting_from(start), replace(origin, memory={})


def resume(stepper: Stepper, origin: Checkpoint, dt: float | None, target: float) -> None:
    """Give a new stepper the memory of an earlier one, if there is any."""
    if not origin.memory:
        return
    index_maps = {} if isinstance(origin.memory, LocalStateDict) else index_maps_of(stepper)
    for name, expected in stepper.state_dict().items():
        found = origin.memory.get(name)
        if found is None and name in stepper.may_be_missing:
            continue
        shape = index_maps.get(name, SERIAL_MAP).shape_of(expected)
        longer = name in stepper.may_be_longer and found is not None and found.shape > shape
        if found is None or (found.shape != shape and not longer):
            raise InputError(f"start does not fit this model: its {name!r} differs in size.")
    memory = {}
    for name, found in origin.memory.items():
        index_map = index_maps.get(name, SERIAL_MAP)
        memory[name] = (
            found.rows(index_map) if isinstance(found, StoredArray) else index_map.local_rows(found)
        )
    on_course = (origin.dt, origin.target) == (dt, target)
    kept = {k: v for k, v in memory.items() if on_course or not k.endswith("plan")}
    stepper.restore(kept, origin.t)


class LocalStateDict(dict[str, Floats]):
    """A memory that has one rank's rows."""


def index_maps_of(stepper: Stepper) -> Mapping[str, IndexMap]:
    """How the entries of a stepper's memory are spread over ranks. The rest are the same on all."""
    return {} if stepper.mesh._comm.size == 1 else stepper.index_maps


def checksum(arrays: Mapping[str, Any]) -> int:
    """A number that changes with any value."""
    return hash(tuple(zlib.crc32(np.ascontiguousarray(array).data) for array in arrays.values()))


def _arguments(model: Any) -> dict[str, Any]:
    skipped = {"mesh", *_STEP_OPTIONS, *(key for key, _ in model._initial_fields)}
    mesh = mesh_in(model)

    def describer(name: str) -> Callable[[Any], Any] | None:
        if name in getattr(model, "_pure_arguments", ()):
            return partial(fingerprint, mesh=mesh)
        return _two_values if name in ("flux", "relative_permeability") else None

    return {
        key.name: _summary(getattr(model, key.name), mesh, describer(key.name))
        for key in fields(model)
        if key.init and key.name not in skipped
    }


def _mesh_summary(mesh: Mesh) -> dict[str, Any]:
    whole, corner = summary_of(mesh), mesh.points.min(axis=0)
    sums = {"volumes": _sums(mesh.volumes, mesh._cell_map), "corner": _sums(corner, SERIAL_MAP)}
    return {"cells": whole.n_cells, "topology": whole.digest} | sums


def _two_values(function: Any) -> Any:
    try:
        return [_summary(float(function(u)), None) for u in (0.3, 0.7)]
    except Exception:  # it need not be defined there
        return "function"


def _summary(value: Any, mesh: Mesh | None, pure: Callable[[Any], Any] | None = None) -> Any:
    """Describe an argument in JSON, in a way that rounding and new optional fields do not upset."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, Real | np.bool_):
        return float(value) if np.isfinite(float(value)) else str(value)
    if isinstance(value, State):
        return {"flux": _summary(getattr(value, "flux", None), mesh)}
    if callable(value) and pure and (pure is _two_values or not is_dataclass(value)):
        return pure(value)
    if (shapes := features_of(value, "A shape")) is not None:
        return _sums(sys.modules["shapely"].get_coordinates(shapes), SERIAL_MAP)
    if is_dataclass(value):
        # These are keys of the format: a field of a condition or a law cannot be renamed.
        public = (key.name for key in fields(value) if key.name[0] != "_")
        public = (key for key in public if key not in ("initial", "mesh", "tolerance"))
        inner = None if pure is _two_values else pure
        parts = {key: _summary(getattr(value, key), mesh, inner) for key in public}
        return {"type": type(value).__name__} | parts
    if isinstance(value, Mapping):
        return [[str(key), _summary(value[key], mesh, pure)] for key in sorted(value, key=str)]
    if isinstance(value, list | tuple) and not all(isinstance(part, Real) for part in value):
        return [_summary(part, mesh, pure) for part in value]
    if callable(value):
        return "function"
    try:
        array = np.atleast_1d(np.asarray(value, float))
    except (TypeError, ValueError):
        return type(value).__name__
    for index_map in (mesh._cell_map, mesh._face_map) if mesh and mesh._comm.size > 1 else ():
        if index_map.comm.all(len(array) == len(index_map.keys)):
            return _sums(array, index_map)
    return _sums(array, SERIAL_MAP)


def _sums(array: Floats, index_map: IndexMap) -> list[float]:
    """An array's size and two sums, in which each entry has a weight of its own."""
    width = math.prod(array.shape[1:])
    rows = np.arange(len(array)) if index_map.is_serial else index_map.keys[index_map.owned]
    weights = 1 + ((width * rows[:, None] + np.arange(width)).ravel() * 0.6180339887498949) % 1
    values = np.nan_to_num(array[index_map.owned].ravel(), posinf=0, neginf=0)
    # Both sums are positive, so that rounding in the array is only rounding in them.
    sizes = np.abs(values)
    sums = index_map.comm.sum([(weights * sizes).sum(), (weights * (2 * sizes + values)).sum()])
    return [width * index_map.count(len(array)), *map(float, sums)]


def _alike(then: Any, now: Any) -> bool:
    if isinstance(then, dict) and isinstance(now, dict):
        return all(_alike(value, now.get(key)) for key, value in then.items())
    if isinstance(then, list) and isinstance(now, list):
        return len(then) == len(now) and all(map(_alike, then, now))
    if isinstance(then, float) and isinstance(now, float):
        return math.isclose(then, now, rel_tol=1e-9)
    return bool(then == now)
