"""How much to lend."""

from ._rule import BASEL_HAIRCUTS, ENOUGH_YEARS, FINRA_MAINTENANCE, REG_T_LENDS, Rule, doubt_history
from ._values import LendingValue, lending_value
