"""Plots of results. Each takes an optional `ax` and returns the axes."""

from popl_jax._report.plots.book import losses, policies, rules
from popl_jax._report.plots.charging import gains, haircuts
from popl_jax._report.plots.holdings import cardinality, mean_variance, portfolio
from popl_jax._report.plots.learning import learning
from popl_jax._report.plots.lending import breaches, profit, uptake, wealth
from popl_jax._report.plots.outcomes import outcomes
from popl_jax._report.plots.periods import calls, paths, plan
from popl_jax._report.plots.portfolio import ceiling, frontier, gain, loan, mix
from popl_jax._report.plots.study import heatmap

__all__ = [
    "breaches",
    "calls",
    "cardinality",
    "ceiling",
    "frontier",
    "gain",
    "gains",
    "haircuts",
    "heatmap",
    "learning",
    "loan",
    "losses",
    "mean_variance",
    "mix",
    "outcomes",
    "paths",
    "plan",
    "policies",
    "portfolio",
    "profit",
    "rules",
    "uptake",
    "wealth",
]
