"""Whether a state or a checkpoint belongs to a model, and how a run goes on from it."""

import hashlib
import math
import zlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from fvkit.errors import InputError
from fvkit.io._checkpoint import Checkpoint, read_checkpoint
from fvkit.mesh import Mesh
from fvkit.stepping._state import State
from fvkit.stepping._stepper import Stepper

_STEP_OPTIONS = ("tolerance", "cfl", "allow_unstable")  # a run may go on with others
_PURE_FUNCTIONS = ("flux", "relative_permeability")  # safe to call, so told apart by their values


def blank_checkpoint(
    model: Any, stepper: Stepper, dt: float | None, needed: bool
) -> Checkpoint | None:
    """What the checkpoints of a run have in common; None if this kind of run has none."""
    if model._initial_fields:
        return Checkpoint(type(model).__name__, _arguments(model), _mesh_summary(stepper.mesh), dt)
    if needed:
        raise InputError(f"{type(model).__name__} cannot write a checkpoint.")
    return None


def origin_of(model: Any, start: Any) -> tuple[Any, Checkpoint | None]:
    """Return the model to step, and where it starts. An origin with no memory starts afresh."""
    if start is None:
        return model, None
    name = type(model).__name__
    if not model._initial_fields:
        raise InputError(f"{name} cannot start from a state or a checkpoint.")
    mesh = _mesh_summary(model.flow.mesh if hasattr(model, "flow") else model.mesh)
    origin = start._resumption if isinstance(start, State) else read_checkpoint(start)
    if origin is None:  # a steady state, or one read from a file
        origin = Checkpoint(name, {}, _mesh_summary(start.mesh), None, start.t, start.t)
    if not _alike(origin.mesh, mesh):
        raise InputError(
            f"start is on another mesh: it has {origin.mesh.get('cells')} cells, and this one has "
            f"{mesh['cells']}{', which differ' * (origin.mesh.get('cells') == mesh['cells'])}."
        )
    if origin.model != name:
        raise InputError(f"start is from a {origin.model} model, but this is a {name} model.")
    now = _arguments(model)
    changed = [
        key for key, value in origin.arguments.items() if not _alike(value, now.get(key, value))
    ]
    if not isinstance(start, State):
        if changed:
            raise InputError(
                f"start is a checkpoint of another model: its {changed[0]} differs. To change it "
                "in mid-run, resume the first model and give its state as start."
            )
        return model, origin
    # Users may have changed the fields in place.
    if origin.memory and not changed and start._checksum == checksum(start.fields):
        return model, origin
    data = {
        key: None if field is None else start._field(field) for key, field in model._initial_fields
    }
    return replace(model, **data), replace(origin, memory={})


def resume(stepper: Stepper, origin: Checkpoint, dt: float | None, target: float) -> None:
    """Give a new stepper the memory of an earlier one, if there is any."""
    if not origin.memory:
        return
    for name, expected in stepper.memory().items():
        if name not in origin.memory or origin.memory[name].shape != expected.shape:
            raise InputError(f"start does not fit this model: its {name!r} differs in size.")
    on_course = (origin.dt, origin.target) == (dt, target)
    kept = {k: v for k, v in origin.memory.items() if on_course or not k.endswith("plan")}
    stepper.restore(kept, origin.t)


def checksum(arrays: Mapping[str, Any]) -> int:
    """A number that changes with any value."""
    return hash(tuple(zlib.crc32(np.ascontiguousarray(array).data) for array in arrays.values()))


def _arguments(model: Any) -> dict[str, Any]:
    skipped = {"mesh", *_STEP_OPTIONS, *(key for key, _ in model._initial_fields)}
    return {
        key.name: _summary(getattr(model, key.name), key.name in _PURE_FUNCTIONS)
        for key in fields(model)
        if key.init and key.name not in skipped
    }


def _mesh_summary(mesh: Mesh) -> dict[str, Any]:
    cells = (mesh.cell_offsets, mesh.cell_vertices, mesh.cell_faces)
    digest = hashlib.sha256(b"".join(array.astype("<i4").tobytes() for array in cells)).hexdigest()
    sizes, corner = _summary(mesh.volumes), mesh.points.min(axis=0)
    return {"cells": mesh.n_cells, "topology": digest, "volumes": sizes, "corner": _summary(corner)}


def _summary(value: Any, pure: bool = False) -> Any:
    """Describe an argument in JSON, in a way that rounding and new optional fields do not upset."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, Real | np.bool_):
        return float(value) if np.isfinite(float(value)) else str(value)
    if isinstance(value, State):
        return {"flux": _summary(getattr(value, "flux", None))}
    if callable(value) and pure:
        try:
            return [_summary(float(value(u))) for u in (0.3, 0.7)]
        except Exception:  # it need not be defined there
            return "function"
    if is_dataclass(value):
        public = (key.name for key in fields(value) if not key.name.startswith("_"))
        return {"type": type(value).__name__} | {
            key: _summary(getattr(value, key)) for key in public
        }
    if isinstance(value, Mapping):
        return [
            [key, part] for key, part in sorted((str(k), _summary(v)) for k, v in value.items())
        ]
    if isinstance(value, list | tuple) and not all(isinstance(part, Real) for part in value):
        return [_summary(part, pure) for part in value]
    if callable(value):
        return "function"
    try:
        array = np.nan_to_num(np.asarray(value, float).ravel(), posinf=0, neginf=0)
    except (TypeError, ValueError):
        return type(value).__name__
    weights = 1 + (np.arange(array.size) * 0.6180339887498949) % 1
    # Both sums are positive, so that rounding in the array is only rounding in them.
    sizes = np.abs(array)
    return [
        array.size,
        float((weights * sizes).sum()),
        float((weights * (2 * sizes + array)).sum()),
    ]


def _alike(then: Any, now: Any) -> bool:
    if isinstance(then, dict) and isinstance(now, dict):
        return all(_alike(value, now.get(key)) for key, value in then.items())
    if isinstance(then, list) and isinstance(now, list):
        return len(then) == len(now) and all(map(_alike, then, now))
    if isinstance(then, float) and isinstance(now, float):
        return math.isclose(then, now, rel_tol=1e-9)
    return bool(then == now)
