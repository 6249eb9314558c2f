"""Several periods, with a cost for each trade."""

from ._problem import Path, Periods, Terms
from ._solver import Planner, plan_scale, prepare_periods
