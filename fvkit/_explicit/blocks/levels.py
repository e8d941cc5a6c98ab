"""Whether local steps are worth their cost."""

from collections.abc import Callable

from fvkit.mesh import Mesh

_LEAST_GAIN, _LEAST_CELLS = 2, 2000


def local_steps_pay(mesh: Mesh, gain: Callable[[], float]) -> bool:
    """They do if they should halve the work, on a mesh whose blocks can tell the sizes apart."""
    return mesh._total_cells >= _LEAST_CELLS and gain() >= _LEAST_GAIN
