"""From a portfolio's own log returns to the most that may be lent against it.

    σ = ¾·max(σ_all, √((σ_all² + σ_now²)/2)) + ¼·max(σ_worst year, 2·σ_all)
    haircut = 1 − exp(−q·σ·√(h + 2·(h − 1)·max(ρ, 0)))

for h rows, with q from Student's t(4) at unit variance and ρ the correlation of a return with the
last. A calm present never lowers σ, since it would lend most just before each crash. The last term
keeps a crisis in mind, and where the history has none, one that doubles the volatility.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from popl_jax._market.period import Period
from popl_jax._util import DataWarning, Floats, InputError, checks, warn

# What regulators ask, to compare with. Basel's are for ten days.
BASEL_HAIRCUTS = {"main-index shares": 0.2, "other shares": 0.3}
REG_T_LENDS, FINRA_MAINTENANCE, FINRA_SHORT_MAINTENANCE = 0.5, 0.25, 0.3

_DECAY = 0.94  # RiskMetrics', for each row
_REMEMBERED = 700  # rows, by which that has faded to nothing
_FREEDOM = 4
_STRESS_WEIGHT, _LEAST_CRISIS = 0.25, 2
ENOUGH_YEARS = 10  # to be likely to hold a crisis
CRASH = 0.2  # a history in which the average asset never lost this much in a year is calm
_LOG_OF_RUIN = np.log(1e-6)


def _worst_year(moves: Floats, rows: int) -> Floats:
    """The greatest variance of any run of `rows`."""
    sums = [np.pad(x.cumsum(axis=1), ((0, 0), (1, 0))) for x in (moves, moves**2)]
    first, second = (x[:, rows:] - x[:, :-rows] for x in sums)
    return np.maximum((second - first**2 / rows).max(axis=1), 0) / (rows - 1)


class RowVolatility(NamedTuple):
    """The volatility of one row's return, for each portfolio."""

    volatility: Floats
    memory: Floats | float

    @classmethod
    def of_variances(
        cls, whole: Floats, now: Floats, worst: Floats, memory: Any = 0.0
    ) -> "RowVolatility":
        usual = np.sqrt(np.maximum(whole, (whole + now) / 2))
        crisis = np.sqrt(np.maximum(worst, _LEAST_CRISIS**2 * whole))
        return cls((1 - _STRESS_WEIGHT) * usual + _STRESS_WEIGHT * crisis, np.maximum(memory, 0))

    @classmethod
    def of_returns(cls, returns: Floats, per_year: float) -> "RowVolatility":
        """Simple ones, as portfolios by rows."""
        with np.errstate(divide="ignore", invalid="ignore"):
            moves = np.fmax(np.log1p(returns), _LOG_OF_RUIN)
        rows, fading = moves.shape[1], _DECAY ** np.arange(min(moves.shape[1], _REMEMBERED))[::-1]
        now = moves[:, -fading.size :] ** 2 @ (fading / fading.sum())
        moves -= moves.mean(axis=1, keepdims=True)
        size = np.einsum("pt,pt->p", moves, moves)
        memory = np.einsum("pt,pt->p", moves[:, 1:], moves[:, :-1]) / np.where(size > 0, size, 1)
        worst = _worst_year(moves, min(max(round(per_year), 2), rows))
        return cls.of_variances(size / (rows - 1), now, worst, memory)

    def over(self, rows: Floats | float) -> Floats:
        return self.volatility * np.sqrt(rows + 2 * np.maximum(rows - 1, 0) * self.memory)


def average_worst_year(returns: Floats, per_year: float) -> float:
    """The least that equal shares returned, bought on any day and held for a year."""
    rows = min(max(round(per_year), 1), len(returns))
    logs = np.pad(np.log(np.maximum(1 + returns, 1e-12)).cumsum(axis=0), ((1, 0), (0, 0)))
    return float(np.exp(logs[rows:] - logs[:-rows]).mean(axis=1).min() - 1)


def warn_if_short_history(rows: int, per_year: float, what: str = "The history") -> None:
    if (years := rows / per_year) < ENOUGH_YEARS:
        warn(
            f"{what} is short: {years:.2g} years may contain no crisis, and a lending value can "
            f"only allow roughly for one that is not in the data. Give {ENOUGH_YEARS} years or "
            "more, or lend less.",
            DataWarning,
        )


@dataclass(frozen=True)
class HaircutRule:
    days: float = 10
    confidence: float = 0.999
    erosion: float = 0.5
    jump: float = 0.0

    def __post_init__(self) -> None:
        checks.positive("days", self.days)
        checks.fraction("jump", self.jump)
        if not 0.5 < checks.scalar("confidence", self.confidence) < 1:
            raise InputError(
                f"confidence = {self.confidence:g} must be within (0.5, 1), as in 0.999 for 99.9%."
            )
        if checks.fraction("erosion", self.erosion) == 1:
            raise InputError(
                "erosion = 1 would make no margin call until all the equity is lost; it must be "
                "under 1."
            )

    def figures(
        self,
        risk: RowVolatility,
        shares: Floats,
        per_year: float,
        counted: Floats | float = 1.0,
        days: Floats | None = None,
    ) -> dict[str, Floats]:
        """`risk` is that of the `counted` share of the collateral; the rest has a haircut of 100%.

        `shares` are the largest holding's and the shorts', of the gross holdings that are counted.
        `days` replace the rule's own, for portfolios that take longer to sell.
        """
        from scipy.special import stdtrit

        rows_a_day = Period(per_year=per_year).rows_in_days(1)
        quantile = stdtrit(_FREEDOM, self.confidence) * np.sqrt(1 - 2 / _FREEDOM)
        move = quantile * risk.over(rows_a_day * (self.days if days is None else days))
        largest, short = shares
        # A short loses by a rise, which has no bound.
        haircut = (1 - short) * -np.expm1(-move) + short * np.expm1(np.minimum(move, 50))
        maintenance = np.maximum(haircut, self.jump * largest)
        value = counted * np.nan_to_num(np.maximum(1 - maintenance / (1 - self.erosion), 0))
        return {
            "haircut": counted * haircut + (1 - counted),
            "maintenance": counted * maintenance + (1 - counted),
            "lending_value": value,
            "limit": limit_of(value, counted * short),
        }

    def of_mixes(
        self,
        returns: Floats,
        mixes: Floats,
        per_year: float,
        worthless: np.ndarray,
        days: Floats | None = None,
    ) -> dict[str, Floats]:
        """The lending figures for portfolios (by assets) whose absolute holdings sum to 1.

        Nothing is lent against the assets that are marked `worthless`.
        """
        counted: Any = 1.0
        if worthless.any():
            kept, lost = (np.abs(mixes) @ x for x in (~worthless, worthless))
            counted = np.where(lost > 0, kept, 1)
            mixes = mixes * ~worthless / np.where(counted > 0, counted, 1)[:, None]
        risk = RowVolatility.of_returns(mixes @ returns.T, per_year)
        return self.figures(risk, shares_of(mixes), per_year, counted, days)


def limit_of(lending_value: Floats, short_share: Floats) -> Floats:
    """The most debt for each unit of own capital. Shares that are sold short are owed too."""
    with np.errstate(divide="ignore"):
        return np.maximum(lending_value - 2 * short_share, 0) / (1 - lending_value)


def shares_of(mixes: Floats) -> Floats:
    return np.stack([np.abs(mixes).max(axis=1), np.maximum(-mixes, 0).sum(axis=1)])
