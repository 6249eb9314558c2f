"""`lending_value`: how much to lend against any portfolio."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from popl_jax._engine import progress_bar, spans
from popl_jax._io.inputs import market_or_history
from popl_jax._market import factors
from popl_jax._market.market import Market, data_of
from popl_jax._results import display, points, quantities
from popl_jax._util import DataWarning, Floats, InputError, checks, listed, naming, picking, warn
from popl_jax._util.picking import by_asset

from .haircuts import HaircutRule, RowVolatility, shares_of, warn_if_short_history

if TYPE_CHECKING:
    import pandas as pd

    from popl_jax._io.history.gaps import History

_AT_ONCE = 2**19  # portfolios × rows, which stay in the cache
_FIELDS = ("haircut", "maintenance", "lending_value", "limit")
_ALONE = np.array([[1.0], [0.0]])  # the largest share and the short share of one asset

# The figures of some portfolios; or, with None, those of some assets, each alone.
Figures = Callable[[slice, Floats | None], dict[str, Floats]]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LendingValue:
    """One number for each of `names`; or single numbers, for one portfolio.

    Attributes:
        haircut: the fall over `days` that is exceeded with a chance of at most 1 − `confidence`.
        maintenance: the equity, as a share of the collateral, under which to call the loan.
        lending_value: the most debt for each unit of collateral.
        limit: the same for each unit of own capital: the paper's M.
    """

    haircut: np.ndarray
    maintenance: np.ndarray
    lending_value: np.ndarray
    limit: np.ndarray
    names: list[str]
    days: float
    confidence: float

    def to_frame(self) -> pd.DataFrame:
        """One row for each asset or account.

        Examples:
            >>> table = pj.lending_value(pj.load_returns("made-up-prices")).to_frame()
            >>> table.nlargest(1, "haircut")["name"].item()
            'made-up tech'
        """
        import pandas as pd

        return pd.DataFrame({"name": self.names} | {x: getattr(self, x).ravel() for x in _FIELDS})

    def _repr_html_(self) -> str:
        said = (
            f"The haircut is the fall in {self.days:g} trading days that is exceeded with a chance "
            f"of at most {quantities.risk(1 - self.confidence)}."
        )
        columns = {"name": self.names} | {x: getattr(self, x).ravel() for x in _FIELDS}
        return display.page("LendingValue:", said, display.table(columns))

    def __repr__(self) -> str:
        spans = ", ".join(f"{name} {points.span(getattr(self, name))}" for name in _FIELDS)
        count = f"{len(self.names):,} portfolios: " * bool(self.haircut.ndim)
        return f"LendingValue({count}{spans}; over {self.days:g} days)"


def _accounts(holdings: Any, names: list[str]) -> tuple[Floats, list[str] | None]:
    """Accounts by assets, and their names; None for a single portfolio."""
    holdings = getattr(holdings, "holdings", holdings) if hasattr(holdings, "debt") else holdings
    if isinstance(holdings, Mapping) and any(hasattr(x, "items") for x in holdings.values()):
        rows = [by_asset(f"The account {key!r}", x, names, 0) for key, x in holdings.items()]
        return checks.finite("holdings", rows), list(map(str, holdings))
    holdings = naming.as_pandas(holdings)
    if picking.is_labelled(holdings, "holdings", names) and not hasattr(holdings, "columns"):
        return checks.finite("holdings", by_asset("holdings", holdings, names, 0))[None], None
    accounts = list(map(str, holdings.index)) if hasattr(holdings, "columns") else None
    if naming.labels_of(holdings, "columns", "holdings' columns", names):
        places = picking.entries("holdings", {x: i for i, x in enumerate(holdings.columns)}, names)
        amounts = np.zeros((len(holdings), len(names)))
        amounts[:, list(places)] = checks.finite("holdings", holdings.fillna(0))
        return amounts, accounts
    amounts = checks.finite("holdings", holdings)
    if amounts.ndim not in (1, 2) or amounts.shape[-1] != len(names):
        raise InputError(
            f"holdings has shape {amounts.shape}; give {len(names)} amounts, a mapping from "
            "assets, or a table of accounts by assets."
        )
    if amounts.ndim == 1:
        return amounts[None], None
    return amounts, accounts or [f"account{i + 1}" for i in range(len(amounts))]


def _rows_a_year(source: Market | History, given: float | None) -> float:
    per_year = given or (source.periods_per_year if isinstance(source, Market) else source.per_year)
    if per_year is None:
        raise InputError(
            "A haircut is for a number of days, and the data do not say how long a row is. Pass "
            "periods_per_year= (--periods-per-year): 252 for days, 52 for weeks, 1 for years."
        )
    return checks.positive("periods_per_year", per_year)


def warn_of_no_lending_value(history: History, held: Iterable[int]) -> None:
    def why(asset: int) -> str:
        is_gone = history.delisted[asset]
        return (
            history.fate(asset) if is_gone else f"{history.names[asset]!r} never changes in price"
        )

    if assets := [i for i in held if history.has_no_lending_value[i]]:
        hint = " If it is cash, take it off the debt." * (not history.delisted[assets].all())
        warn(f"{listed(assets, why, most=3)}, so nothing is lent against it.{hint}", DataWarning)


def _by_market(rule: HaircutRule, market: Market, per_year: float) -> Figures:
    """The figures from a covariance alone, which knows no crisis."""
    warn(
        "A mean and covariance hold no crisis, so this lending value knows neither the worst "
        "year nor today's volatility, and may lend too much. Give the history of returns.",
        DataWarning,
    )

    def figures(span: slice, mixes: Floats | None) -> dict[str, Floats]:
        cov = data_of(market).risk
        variance = cov.diagonal()[span] if mixes is None else factors.variances(cov, mixes)
        risk = RowVolatility.of_variances(*[np.maximum(variance, 0) / market.horizon] * 3)
        return rule.figures(risk, _ALONE if mixes is None else shares_of(mixes), per_year)

    return figures


def _by_history(rule: HaircutRule, history: History, per_year: float, held: np.ndarray) -> Figures:
    """Only the assets that are `held` are read, so that no other one's gaps can matter."""
    warn_if_short_history(len(history), per_year)
    filled, worthless = history.filled(held), history.has_no_lending_value[held]
    warn_of_no_lending_value(history, held)
    for note in history.proxy_note(held, filled.proxied):
        warn(note, DataWarning)

    def figures(span: slice, mixes: Floats | None) -> dict[str, Floats]:
        if mixes is not None:
            return rule.of_mixes(filled.returns, mixes[:, held], per_year, worthless)
        risk = RowVolatility.of_returns(filled.returns.T[span], per_year)
        return rule.figures(risk, _ALONE, per_year, 1.0 - worthless[span])

    return figures


def lending_value(
    returns: Any,
    holdings: Any = None,
    days: float = 10,
    confidence: float = 0.999,
    erosion: float = 0.5,
    jump: float = 0.0,
    *,
    periods_per_year: float | None = None,
    progress: bool | None = None,
) -> LendingValue:
    """How much to lend against a portfolio, against each of many, or against each asset alone.

    Args:
        returns: a history, as a path or as simple returns, which may have gaps. A `Market` will do,
            but knows no crisis.
        holdings: amounts in any one unit, negative if short: one for each asset, a mapping from
            some, a table of accounts by assets, or a `Book`. None is each asset alone.
        days: the trading days from a margin call to the end of the sale.
        confidence: the chance that the fall over those days is within the haircut.
        erosion: the share of the first equity that may be lost before the call.
        jump: the share of the largest holding that may vanish at once, as in a fraud.
        periods_per_year: where the data do not say.

    Examples:
        >>> returns = pj.load_returns("made-up-prices")
        >>> value = pj.lending_value(returns, {"made-up tech": 6000, "made-up gold": 4000})
        >>> print(f"lend {value.lending_value:.0%}, and call under {value.maintenance:.0%}")
        lend 63%, and call under 18%
    """
    rule = HaircutRule(days, confidence, erosion, jump)
    source = market_or_history(returns, periods_per_year)
    assets, per_year = source.names, _rows_a_year(source, periods_per_year)
    amounts, names = (None, assets) if holdings is None else _accounts(holdings, assets)
    if isinstance(source, Market):
        figures_of = _by_market(rule, source, per_year)
    else:
        has_any = amounts is not None and amounts.any()
        held = np.flatnonzero(np.any(amounts, axis=0)) if has_any else np.arange(len(assets))
        figures_of = _by_history(rule, source, per_year, held)
    count = len(assets if amounts is None else amounts)
    out = {name: np.empty(count) for name in _FIELDS}
    with progress_bar(count, "portfolios", progress) as advance:
        for span in spans(count, max(_AT_ONCE // len(source), 16)):
            mixes, is_empty = None, np.array(False)
            if amounts is not None:
                is_empty = (gross := np.abs(amounts[span]).sum(axis=1)) == 0
                mixes = amounts[span] / np.where(is_empty, 1, gross)[:, None]
            for name, values in figures_of(span, mixes).items():
                with_nothing = np.nan if name in ("haircut", "maintenance") else 0
                out[name][span] = np.where(is_empty, with_nothing, values)
            advance(span.stop - span.start)
    figures = {name: x.reshape(() if names is None else -1) for name, x in out.items()}
    return LendingValue(
        **figures, names=names or ["portfolio"][:count], days=days, confidence=confidence
    )
