"""The one time loop, with its states, budgets and probes."""

from fvkit.stepping._budget import Budget
from fvkit.stepping._state import State

__all__ = ["Budget", "State"]
