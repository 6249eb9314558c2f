"""The lender's side: policies, scenarios, stress tests and backtests."""

from ._backtest import backtest
from ._breaking_point import BreakingPoint, breaking_point
from ._policies import Fixed, MaxProfit, Robust, ShareOfCeiling, Table
from ._scenarios import Scenarios, estimates_from_rows
from ._simulate import simulate
from ._stress import stress
from ._summary import informed_margin, summarize
