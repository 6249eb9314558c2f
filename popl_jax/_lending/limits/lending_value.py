"""`lending_value`: how much to lend against any portfolio."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, partial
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
from .liquidity import horizon_in_days, sold_a_day, variances_in, warn_of_slow_sales
from .margins import US_RULES, Holders, Margins, Schedule, as_margins, is_looser_than_us

if TYPE_CHECKING:
    import pandas as pd

    from popl_jax._io.history.gaps import History

_AT_ONCE = 2**19  # portfolios × rows, which stay in the cache
_FIELDS = ("haircut", "maintenance", "lending_value", "limit")
_ALONE = np.array([[1.0], [0.0]])  # the largest share and the short share of one asset

_WEIGHTS = 100  # holdings that sum to no more than this are hardly money
_HEDGED = 0.1  # of the collateral, on the smaller side

# The figures of some portfolios, which may have days to sell; or, with None, of some assets alone.
Figures = Callable[[slice, Floats | None, Floats | None], dict[str, Floats]]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LendingValue:
    """How much can be lent against each asset or account, as `lending_value` finds it.

    Each field has one number for each of `names`, or a single number for one portfolio.

    Attributes:
        haircut: the price drop over `days` that is exceeded with a probability of at most 1 −
            `confidence`.
        maintenance: the equity, as a share of the collateral, below which to make a margin call.
        lending_value: the largest loan-to-value ratio.
        limit: the largest cash loan, as a multiple of own capital: the paper's M.
        looser_than_us: whether it asks less margin, or lends more, than US rules allow.
        short_share: the share of the collateral that is short.
        days_to_sell: with a `volume`, the trading days that the slowest position takes.
    """

    haircut: np.ndarray
    maintenance: np.ndarray
    lending_value: np.ndarray
    limit: np.ndarray
    names: list[str]
    days: float
    confidence: float
    # These are None in what earlier releases pickled.
    looser_than_us: np.ndarray | None = None
    short_share: np.ndarray | None = None
    days_to_sell: np.ndarray | None = None

    def _columns(self) -> dict[str, Any]:
        every = {x: getattr(self, x) for x in (*_FIELDS, "looser_than_us", "days_to_sell")}
        if self.looser_than_us is None:
            every["looser_than_us"] = is_looser_than_us(self.maintenance, self.lending_value)
        return {"name": self.names} | {x: y.ravel() for x, y in every.items() if y is not None}

    @property
    def notes(self) -> list[str]:
        """Sentences on what to know before lending by these figures."""
        count, said = self.haircut.size, list[str]()
        if self.looser_than_us is not None and (looser := self.looser_than_us.sum()):
            which = "This is" if count == 1 else f"For {looser:,} of {count:,}, this is"
            said.append(f"{which} looser than {US_RULES}. To apply those rules, pass minimum='us'.")
        if self.short_share is not None and (np.abs(self.short_share - 0.5) < 0.5 - _HEDGED).any():
            said.append(
                "Longs and shorts offset each other here as they did in the past. That hedge "
                "may fail, and a short position can lose more than its value: see jump= and "
                "minimum=."
            )
        return said

    def to_frame(self) -> pd.DataFrame:
        """One row for each asset or account.

        Examples:
            >>> table = pj.lending_value(pj.load_returns("made-up-prices")).to_frame()
            >>> table.nlargest(1, "haircut")["name"].item()
            'made-up tech'
        """
        import pandas as pd

        return pd.DataFrame(self._columns())

    def _repr_html_(self) -> str:
        said = (
            f"The haircut is the price drop over {self.days:g} trading days that is exceeded with "
            f"a probability of at most {quantities.risk(1 - self.confidence)}."
        )
        said = " ".join([said, *self.notes])
        return display.page("LendingValue:", said, display.table(self._columns()))

    def __repr__(self) -> str:
        spans = ", ".join(f"{name} {points.span(getattr(self, name))}" for name in _FIELDS)
        count = f"{len(self.names):,} portfolios: " * bool(self.haircut.ndim)
        days = f"over {self.days:g} days"
        if self.days_to_sell is not None and (longest := self.days_to_sell.max()) > self.days:
            days += f", or up to {longest:,.0f} to sell"
        looser = 0 if self.looser_than_us is None else self.looser_than_us.sum()
        note = f"; {f'{looser:,} ' * bool(count)}looser than US rules" * bool(looser)
        return f"LendingValue({count}{spans}; {days}{note})"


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
        hint = " If it is cash, subtract it from the debt." * (not history.delisted[assets].all())
        warn(f"{listed(assets, why, most=3)}, so nothing is lent against it.{hint}", DataWarning)


def _by_market(rule: HaircutRule, market: Market, per_year: float) -> Figures:
    """The figures from a covariance alone, which knows no crisis."""
    warn(
        "A mean and covariance do not show what happens in a crisis, so this lending value allows "
        "for neither the worst year nor today's volatility, and may lend too much. Give the "
        "history of returns.",
        DataWarning,
    )

    def figures(span: slice, mixes: Floats | None, to_sell: Floats | None) -> dict[str, Floats]:
        variances, days = partial(factors.variances, cov := data_of(market).risk), None
        variance = cov.diagonal()[span] if mixes is None else variances(mixes)
        risk = RowVolatility.of_variances(*[np.maximum(variance, 0) / market.horizon] * 3)
        if mixes is not None and to_sell is not None:
            days = horizon_in_days(rule.days, mixes, to_sell, variances)
        shares = _ALONE if mixes is None else shares_of(mixes)
        return rule.figures(risk, shares, per_year, days=days)

    return figures


def _by_history(rule: HaircutRule, history: History, per_year: float, held: np.ndarray) -> Figures:
    """The lending figures from a history.

    Only the `held` assets are read, so that the gaps in other assets cannot matter.
    """
    warn_if_short_history(len(history), per_year)
    filled, worthless = history.filled(held), history.has_no_lending_value[held]
    warn_of_no_lending_value(history, held)
    for note in history.proxy_note(held, filled.proxied):
        warn(note, DataWarning)

    variances = cache(lambda: variances_in(filled.returns))

    def figures(span: slice, mixes: Floats | None, to_sell: Floats | None) -> dict[str, Floats]:
        if mixes is not None:
            mixes, days = mixes[:, held], None
            if to_sell is not None:
                days = horizon_in_days(rule.days, mixes, to_sell[:, held], variances())
            return rule.of_mixes(filled.returns, mixes, per_year, worthless, days)
        risk = RowVolatility.of_returns(filled.returns.T[span], per_year)
        return rule.figures(risk, _ALONE, per_year, 1.0 - worthless[span])

    return figures


def _days_to_sell(
    amounts: Floats | None, assets: list[str], is_book: bool, volume: Any, participation: float
) -> Callable[[slice], Floats] | None:
    """A function that gives the days to sell each position of some portfolios.

    The accounts of a book are sold at the same time.
    """
    if amounts is None and volume is not None:
        raise InputError("volume needs the size of each position. Give holdings, in money.")
    held = np.zeros(len(assets), bool) if amounts is None else np.asarray(amounts.any(axis=0))
    if (a_day := sold_a_day(volume, participation, assets, held)) is None or amounts is None:
        return None
    sizes = np.abs(amounts)
    if sizes.sum(axis=1).max() <= _WEIGHTS:
        warn("The holdings look like weights. With a volume, give them in money.", DataWarning)
    if is_book:
        sizes = (sizes > 0) * np.maximum(
            amounts.clip(0).sum(axis=0), -amounts.clip(max=0).sum(axis=0)
        )
    warn_of_slow_sales(sizes.max(axis=0) / a_day, assets)
    return lambda span: sizes[span] / a_day


def _least(minimum: Any, assets: list[str], count: int) -> Schedule | None:
    def each(name: str, given: Any) -> Floats:
        if np.ndim(given) or hasattr(given, "items"):
            raise InputError(f"The minimum's {name} must be a number, or a mapping from assets.")
        return np.full(count, checks.numbers(name, given))

    if minimum is None:
        return None
    return Schedule.of(as_margins("minimum", minimum), Holders((), assets, each))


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
    volume: Any = None,
    participation: float = 0.2,
    minimum: Margins | str | None = None,
) -> LendingValue:
    """Find the largest prudent loan-to-value for a portfolio, for many, or for each asset alone.

    Args:
        returns: a history, as a path or as simple returns, which may have gaps. A `Market` is
            accepted too, but it does not show what happens in a crisis.
        holdings: amounts in any one unit, negative if short: one for each asset, a mapping from
            some, a table of accounts by assets, or a `Book`. None is each asset alone.
        days: the trading days from a margin call to the end of the sale.
        confidence: the probability that the price drop over those days is within the haircut.
        erosion: the share of the initial equity that may be lost before the call.
        jump: the share of the largest holding that may vanish at once, as in a fraud.
        periods_per_year: the number of rows in a year, if the data do not say.
        volume: the money traded in a day, in the unit of `holdings`: a mapping from assets, a frame
            of dates by assets, or a file of either. A position is then at risk until it is sold,
            if that takes more than `days`. In a `Book`, all its holders sell at the same time.
        participation: the share of a day's volume that a sale can take.
        minimum: `Margins` that no result may be looser than, or "us" for FINRA's and Reg T's.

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
    to_sell = _days_to_sell(amounts, assets, hasattr(holdings, "debt"), volume, participation)
    least, out = _least(minimum, assets, count), dict[str, Floats]()

    def of_span(span: slice) -> dict[str, Floats]:
        if amounts is None:
            found = figures_of(span, None, None)
            if least is None:
                return found
            alone = np.eye(span.stop - span.start, count, span.start)
            return least.raised(found, span, alone, erosion)
        is_empty = (gross := np.abs(amounts[span]).sum(axis=1)) == 0
        mixes = amounts[span] / np.where(is_empty, 1, gross)[:, None]
        each = None if to_sell is None else to_sell(span)
        found = figures_of(span, mixes, each)
        found = found if least is None else least.raised(found, span, mixes, erosion)
        found |= {"short_share": shares_of(mixes)[1]}
        found |= {} if each is None else {"days_to_sell": each.max(axis=1)}
        unknown = dict.fromkeys(("haircut", "maintenance"), np.nan)
        return {name: np.where(is_empty, unknown.get(name, 0), x) for name, x in found.items()}

    with progress_bar(count, "portfolios", progress) as advance:
        for span in spans(count, max(_AT_ONCE // len(source), 16)):
            for name, values in of_span(span).items():
                out.setdefault(name, np.empty(count))[span] = values
            advance(span.stop - span.start)
    short = out.setdefault("short_share", np.zeros(count))
    out = {name: np.empty(0) for name in _FIELDS} | out
    out["looser_than_us"] = is_looser_than_us(out["maintenance"], out["lending_value"], short)
    figures = {name: x.reshape(() if names is None else -1) for name, x in out.items()}
    return LendingValue(
        **figures, names=names or ["portfolio"][:count], days=days, confidence=confidence
    )
