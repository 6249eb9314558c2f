"""Rate policies for `stress` and `backtest`. Each sets L for every α; NaN means no loan.

A number stands for `Fixed`, and any `function(market, alpha) -> rates` is a policy too.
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

__all__ = ["Fixed", "MaxProfit", "Posted", "Robust", "Secured", "ShareOfCeiling", "Table"]
