"""The one time loop, with its states, budgets and probes."""

from fvkit.stepping._budget import Budget
from fvkit.stepping._gauges import ProbeSeries
from fvkit.stepping._results import Results, read_results
from fvkit.stepping._series import animate, write_budgets
from fvkit.stepping._state import State

__all__ = ["Budget", "ProbeSeries", "Results", "State", "animate", "read_results", "write_budgets"]
