"""Several periods, with a cost for each trade."""

from ._beyond import Whole, priced
from ._problem import Found, Path, Periods, Terms
from ._solver import Planner, prepare_periods
