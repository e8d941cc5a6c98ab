"""Massau's net of characteristics for long waves in a channel."""

from fvkit.engines.massau._diagnostics import Stability
from fvkit.engines.massau._model import Massau
from fvkit.engines.massau._net import Net
from fvkit.engines.massau._sides import Reflection

__all__ = ["Massau", "Net", "Reflection", "Stability"]
