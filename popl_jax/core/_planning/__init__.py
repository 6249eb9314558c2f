"""Several periods, with a cost for each trade."""

from ._beyond import WholeMarket, priced
from ._problem import Path, Periods, PlanTerms, SolvedPlan, back_difference
from ._solver import Planner, prepare_periods
