"""What a portfolio may return."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from popl_jax._market.empirical import worst_share
from popl_jax._market.market import data_of
from popl_jax._market.normal import quantile_like_tail
from popl_jax._portfolio.solve import Solution
from popl_jax._results import quantities
from popl_jax._util import InputError

from . import style


def outcomes(solution: Solution, ax: Axes | None = None) -> Axes:
    """The returns of one `Solution` over its market's scenarios or normal distribution, with the
    quantile (VaR) and the mean of the tail beyond it (CVaR).

    Examples:
        >>> pj.plots.outcomes(pj.solve(pj.load("port0"), 0.1, risk="cvar"))
        <Axes: ...>
    """
    if not isinstance(solution, Solution) or solution.gamma.size != 1 or solution._market is None:
        raise InputError("This plot takes one portfolio. Solve for a single alpha, rate and limit.")
    alpha, loan, listed = (
        solution.alpha.item(),
        solution.loan.item(),
        data_of(solution._market).scenarios,
    )
    ax = style.axes(ax, f"return on own capital, {style.per(solution)}", "probability")
    if listed is None:
        mean, risk = solution.expected_return.item(), max(solution.volatility.item(), 1e-12)
        level = mean + risk * float(special.ndtri(alpha))
        tail = mean + risk * float(special.ndtri(quantile_like_tail(np.array([alpha])))[0])
        chances = np.full(20_000, 1 / 20_000)
        returns = mean + risk * special.ndtri(np.cumsum(chances) - chances / 2)
    else:
        interest = loan * (solution.rate.item() if loan > 0 else solution._deposit_rate or 0)
        returns, chances = solution.weights.ravel() @ listed.by_asset - interest, listed.chances
        level, tail = worst_share(returns, chances, alpha)
    seen = returns[chances > 0]
    step = max(np.quantile(seen, 0.999) - seen.min(), 1e-4) / np.clip(seen.size**0.5, 10, 80)
    ends = (seen.min() - level) // step, (np.quantile(seen, 0.999) - level) // step + 2
    edges = level + step * np.arange(*ends)
    heights = np.histogram(returns.clip(max=edges[-1]), edges, weights=chances)[0]
    colours = np.where(edges[:-1] < level - step / 2, style.colour(3), style.colour(5))
    ax.bar(edges[:-1], heights, step, align="edge", color=colours)
    share = quantities.risk(alpha)
    ax.axvline(
        level, color="0.2", ls="--", label=f"VaR: {share} fall under {quantities.percent(level)}"
    )
    ax.axvline(tail, color="0.2", label=f"CVaR: their mean is {quantities.percent(tail)}")
    style.legend(ax)
    return style.finished(ax, "The distribution of the portfolio's return", "xy")
