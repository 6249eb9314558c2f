"""Several periods, with a cost for each trade."""

from ._beyond import WholeMarket, priced
from ._problem import Path, Periods, PlanTerms, SolvedPlan
from ._solver import Planner, prepare_periods
