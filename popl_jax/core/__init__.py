"""The solvers as pure JAX functions: no I/O, no labels, and the caller's precision."""

from ._cvar import solve_cvar
from ._problem import Solution
from ._solve import solve
from ._uptake import uptake

__all__ = ["Solution", "solve", "solve_cvar", "uptake"]
