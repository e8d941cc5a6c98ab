"""The one time loop, with its states, budgets and probes."""

from fvkit._results.animation import animate, budget_table, write_budgets
from fvkit._results.budget import Budget
from fvkit._results.probe_series import ProbeSeries
from fvkit._results.reading import Results, read_results
from fvkit._results.state import State

__all__ = [
    "Budget",
    "ProbeSeries",
    "Results",
    "State",
    "animate",
    "budget_table",
    "read_results",
    "write_budgets",
]
