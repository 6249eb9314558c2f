"""What if the market is not as estimated."""

from ._backtest import backtest
from ._breaking_point import BreakingPoint, breaking_point
from ._scenarios import Scenarios, estimates_from_rows
from ._stress import stress
from ._summary import informed_margin, summarize
