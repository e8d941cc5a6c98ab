"""Long waves on a regular grid, by the relations on their characteristic surfaces."""

from fvkit.engines.characteristics._model import Characteristics2D

__all__ = ["Characteristics2D"]
