"""Several periods, with a cost for each trade."""

from ._problem import Path, Periods, Terms
from ._solver import prepare_periods, solve_plan
