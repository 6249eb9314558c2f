"""How much to lend."""

from ._rule import (
    BASEL_HAIRCUTS,
    CRASH,
    ENOUGH_YEARS,
    FINRA_MAINTENANCE,
    REG_T_LENDS,
    Rule,
    average_worst_year,
    doubt_history,
)
from ._values import LendingValue, lending_value, warn_of_no_lending_value
