"""The one time loop, with its states, budgets and probes."""

from fvkit._results.animation import animate, write_budgets
from fvkit._results.budget import Budget
from fvkit._results.probe_series import ProbeSeries
from fvkit._results.reading import Results, read_results
from fvkit._results.state import State

__all__ = ["Budget", "ProbeSeries", "Results", "State", "animate", "read_results", "write_budgets"]
