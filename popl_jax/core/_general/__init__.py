"""The general solver, for every convex combination of objectives and rules."""

from ._optimum import Answer, optimum, optimum_near
from ._point import for_periods, solve_point, tail_of, trading_costs
from ._program import Hinges, Program, Root, root_of
