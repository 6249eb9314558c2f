"""Rate policies. In `stress` and `backtest` each sets L for every α, and NaN means no loan.

A number stands for `Fixed`, and any `function(market, alpha) -> rates` is a policy too. `replay`
takes `Spread` and `Fixed`.
"""

from popl_jax._lending.pricing.policies import (
    Fixed,
    MaxProfit,
    Posted,
    Robust,
    Secured,
    ShareOfCeiling,
    Table,
)
from popl_jax._lending.pricing.spread import Spread

__all__ = ["Fixed", "MaxProfit", "Posted", "Robust", "Secured", "ShareOfCeiling", "Spread", "Table"]
