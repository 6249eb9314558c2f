from ._charge import (
    Fixed as Fixed,
    MaxProfit as MaxProfit,
    Posted as Posted,
    PostedRate as PostedRate,
    RateDecision as RateDecision,
    Robust as Robust,
    Secured as Secured,
    ShareOfCeiling as ShareOfCeiling,
    Table as Table,
    decide_rate as decide_rate,
    post_rate as post_rate,
)
from ._life import (
    BY_RISK as BY_RISK,
    Book as Book,
    Margins as Margins,
    checked_maintenance as checked_maintenance,
    delay_in_steps as delay_in_steps,
    held_through as held_through,
    load_book as load_book,
    replay as replay,
    simulate as simulate,
    start_label as start_label,
)
from ._limits import (
    BASEL_HAIRCUTS as BASEL_HAIRCUTS,
    ENOUGH_YEARS as ENOUGH_YEARS,
    FINRA_MAINTENANCE as FINRA_MAINTENANCE,
    REG_T_LENDS as REG_T_LENDS,
    LendingValue as LendingValue,
    lending_value as lending_value,
)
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
