"""Plots of results. Each takes an optional `ax` and returns the axes."""

from ._holdings import cardinality, portfolio
from ._lending import breaches, profit, uptake, wealth
from ._portfolio import ceiling, frontier, gain, loan, mix

__all__ = [
    "breaches",
    "cardinality",
    "ceiling",
    "frontier",
    "gain",
    "loan",
    "mix",
    "portfolio",
    "profit",
    "uptake",
    "wealth",
]
