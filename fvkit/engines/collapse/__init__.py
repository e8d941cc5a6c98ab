"""The transport-collapse method (Brenier, 1981)."""

from fvkit.engines.collapse._model import TransportCollapse
from fvkit.engines.collapse._results import CollapseState, ParticlePaths, Particles

__all__ = ["CollapseState", "ParticlePaths", "Particles", "TransportCollapse"]
