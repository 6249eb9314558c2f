"""Plots of results. Each takes an optional `ax` and returns the axes."""

from ._book import losses, rules
from ._charging import gains, haircuts
from ._holdings import cardinality, mean_variance, portfolio
from ._learning import learning
from ._lending import breaches, profit, uptake, wealth
from ._outcomes import outcomes
from ._periods import calls, paths, plan
from ._portfolio import ceiling, frontier, gain, loan, mix

__all__ = [
    "breaches",
    "calls",
    "cardinality",
    "ceiling",
    "frontier",
    "gain",
    "gains",
    "haircuts",
    "learning",
    "loan",
    "losses",
    "mean_variance",
    "mix",
    "outcomes",
    "paths",
    "plan",
    "portfolio",
    "profit",
    "rules",
    "uptake",
    "wealth",
]
