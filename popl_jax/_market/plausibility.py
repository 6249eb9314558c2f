"""Plausibility checks: figures that no investment has, whatever misreading gave them.

Each limit allows for chance in a short history. Where the period is not known a row is taken
for a year, which lets most through. docs/data.md sets the limits beside what real assets reach.
"""

from collections.abc import Sequence

import numpy as np

from popl_jax._util import Floats, listed

from .period import ASSUMED_OBSERVATIONS

Reasons = dict[str, str]  # what each asset has that an investment has not

_MEAN, _LEAST_GAIN = 3.5, 1.25  # a year; and over the whole history, so that a rally may pass
_VOLATILITY = 3.0  # a year
_SHARPE, _BEST_DEPOSIT = 3.0, 0.2  # over that rate, since a deposit's own ratio is unbounded
_QUIET = 0.05  # a yearly volatility under which memory is a deposit's or a pegged coin's
_REVERSAL, _PERSISTENCE = 0.3, 0.6  # correlations of each return with the one before
_LEVEL, _WORST_DEPOSIT = 0.75, -0.011  # such a correlation; and the least that bills earned a year
_PULL = 60.0  # Dickey and Fuller's statistic; a random walk passes 20 once in 100


def _first_reasons(names: Sequence[str], *tests: tuple[np.ndarray, str, Floats]) -> Reasons:
    implausible: Reasons = {}
    for failed, reason, figures in tests:
        for i in np.flatnonzero(failed).tolist():
            implausible.setdefault(names[i], reason.format(figures[i]))
    return implausible


def of_moments(
    names: Sequence[str], mean: Floats, sigma: Floats, per_year: float | None, rows: int | None
) -> Reasons:
    """The implausible assets, judged by the mean and volatility of one row."""
    each, rows = "a year" if per_year else "a period", rows or ASSUMED_OBSERVATIONS
    mean, sigma = mean * (per_year or 1), sigma * (per_year or 1) ** 0.5
    years, excess = rows / (per_year or 1), np.abs(mean) - _BEST_DEPOSIT
    too_wild = sigma > _VOLATILITY * (1 + 3 / rows**0.5)
    too_large = np.abs(mean) > max(_MEAN, _LEAST_GAIN / years)
    too_sure = excess > (_SHARPE + 5 / years**0.5) * sigma
    return _first_reasons(
        names,
        (too_wild, f"a volatility of {{:,.0%}} {each}", sigma),
        (too_large, f"a mean return of {{:,.0%}} {each}", mean),
        (too_sure & (rows > 5), f"a mean return of {{:,.0%}} {each} with almost no risk", mean),
    )


def of_returns(names: Sequence[str], returns: Floats, per_year: float | None) -> Reasons:
    """The assets whose returns no investment has, each with the reason."""
    rows, sigma = len(returns), returns.std(axis=0, ddof=1)
    moves = np.log(np.maximum(1 + returns, 1e-6))
    moves -= moves.mean(axis=0)
    size, level = np.einsum("tn,tn->n", moves, moves), moves.cumsum(axis=0)
    risky = (sigma * (per_year or 1) ** 0.5 > _QUIET) & (size > 0)
    # Clipped, so that one drop and rebound does not look like mean reversion.
    usual = 2 * np.sqrt(size / rows)
    moves = np.clip(moves, -usual, usual)
    with np.errstate(all="ignore"):
        memory = np.einsum("tn,tn->n", moves[1:], moves[:-1]) / np.einsum("tn,tn->n", moves, moves)
        pull = size / (2 * level.var(axis=0))
    chance = 3 / rows**0.5
    undone = (pull > _PULL) | (memory < -_REVERSAL - chance)
    return _first_reasons(
        names,
        (risky & undone, "a price that always comes back to where it was", memory),
        (risky & (memory > _PERSISTENCE + chance), "returns that each repeat the last", memory),
    ) | of_moments(names, returns.mean(axis=0), sigma, per_year, rows)


def wanders_through_zero(returns: Floats, per_year: float | None, is_titled_rate: bool) -> bool:
    """Whether one asset's "returns" are the level of an interest rate that was negative for a time.

    Each stays near the last, as a bill's returns do; but no bill loses much.
    """
    if returns.size < 12 or not returns.min() < 0 < returns.max():
        return False
    moves = returns - returns.mean()
    loses_too_much = returns.min() * (per_year or 1) < _WORST_DEPOSIT
    is_level = moves[1:] @ moves[:-1] > _LEVEL * (moves @ moves)
    return bool(is_level and (loses_too_much or is_titled_rate))


def in_words(implausible: Reasons) -> str:
    return listed(implausible, lambda name: f"{name!r} has {implausible[name]}", most=3)
