"""Lets models and results pass between processes, even those that hold a user's lambda."""

import io
import pickle
from typing import Any


class Portable:
    """Pickles as usual if it can, which lets states share a mesh, and by value otherwise."""

    def __getstate__(self) -> dict[str, Any] | bytes:
        try:
            pickle.dump(vars(self), _Sink(), pickle.HIGHEST_PROTOCOL)
        except (pickle.PicklingError, AttributeError):  # a function with no importable name
            import cloudpickle

            return cloudpickle.dumps(vars(self))
        return vars(self)

    def __setstate__(self, state: dict[str, Any] | bytes) -> None:
        vars(self).update(pickle.loads(state) if isinstance(state, bytes) else state)


class _Sink(io.RawIOBase):
    def write(self, data: Any) -> int:
        return 0
