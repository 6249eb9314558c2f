"""Plots of results. Each takes an optional `ax` and returns the axes."""

from ._lending import breaches, profit, uptake, wealth
from ._portfolio import ceiling, frontier, gain, loan, mix

__all__ = ["breaches", "ceiling", "frontier", "gain", "loan", "mix", "profit", "uptake", "wealth"]
