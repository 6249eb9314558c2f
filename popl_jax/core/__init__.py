"""The solvers and the figures as pure JAX functions: no I/O, no labels, the caller's precision."""

from ._cvar import solve_cvar
from ._figures import LoanOutcomes, gamma, loan_outcomes, margin_call, moments
from ._margin import Settlement
from ._plan import PlanSolution, solve_plan
from ._problem import Solution
from ._solve import solve
from ._uptake import uptake

__all__ = [
    "LoanOutcomes",
    "PlanSolution",
    "Settlement",
    "Solution",
    "gamma",
    "loan_outcomes",
    "margin_call",
    "moments",
    "solve",
    "solve_cvar",
    "solve_plan",
    "uptake",
]
