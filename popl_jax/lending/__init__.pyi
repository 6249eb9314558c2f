from ._charge import (
    Fixed as Fixed,
    MaxProfit as MaxProfit,
    RateDecision as RateDecision,
    Robust as Robust,
    ShareOfCeiling as ShareOfCeiling,
    Table as Table,
    decide_rate as decide_rate,
)
from ._life import simulate as simulate
from ._what_if import (
    BreakingPoint as BreakingPoint,
    Scenarios as Scenarios,
    backtest as backtest,
    breaking_point as breaking_point,
    estimates_from_rows as estimates_from_rows,
    informed_margin as informed_margin,
    stress as stress,
    summarize as summarize,
)
