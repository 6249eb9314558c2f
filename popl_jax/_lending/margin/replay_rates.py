"""What each account pays in a replay under each policy, what money costs, and who stays."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from popl_jax import _io
from popl_jax._engine.replay import RowRates
from popl_jax._lending.limits.liquidity import variances_in
from popl_jax._lending.pricing.dated_rates import DatedRates, date_ranges, is_series
from popl_jax._lending.pricing.policies import Fixed, named_policies
from popl_jax._lending.pricing.pool import client_weights
from popl_jax._lending.pricing.spread import Spread
from popl_jax._market.market import converter_of
from popl_jax._util import DataWarning, Floats, InputError, checks, warn
from popl_jax.core._attrition import Attrition, ExponentialAttrition, ModelAttrition

from .book import Book
from .collateral import Collateral
from .replay_windows import ReplayPeriods

BOOK, BY_MODEL = "book", "model"
_POINTS = 100  # percentage points in a rate of 1
_MOST_SENSITIVITY = 5.0  # at which one point drives away 99%
_NOTICED = 0.01  # of the money lent


class Charge(NamedTuple):
    """One policy. The arrays are rules by accounts, since a rule may change a debt and its tier."""

    rate: Floats  # for one row
    floats: np.ndarray
    floor: float = -math.inf  # for one row
    tiers: tuple[float, ...] = ()


class BookRates(NamedTuple):
    names: list[str]
    rate: Floats  # rules by accounts by policies, for one row: the spread, or all of a fixed rate
    floats: np.ndarray
    rows: RowRates
    tiers: Floats  # the lowest balances of all policies' tiers
    moments: Floats  # the `mean` and `volatility` of `BookLoans`
    attrition: Attrition | None = None

    @classmethod
    def of(cls, charges: Mapping[str, Charge], benchmark: Floats, funding: Floats) -> "BookRates":
        every = charges.values()
        rate, floats = (np.stack([x[i] for x in every], axis=-1) for i in (0, 1))
        rows = RowRates(np.maximum(benchmark, [[x.floor] for x in every]), funding)  # type: ignore[arg-type]
        tiers = np.unique([0.0, *(balance for x in every for balance in x.tiers)])
        return cls(list(charges), rate, floats, rows, tiers, np.zeros((2, rate.shape[1])))

    @classmethod
    def fixed(cls, rate: Floats, rows: int) -> "BookRates":
        """Fixed rates under one rule, with no funding cost."""
        charge = Charge(rate[None], np.zeros((1, rate.size), bool))
        return cls.of({BOOK: charge}, np.zeros(rows), np.zeros(rows))

    def identity(self) -> list[Any]:
        attrition = [type(self.attrition).__name__, *(self.attrition or ())]
        return [*self[:3], *self.rows, self.tiers, self.moments, attrition]

    def for_term(self, periods: ReplayPeriods) -> Floats:
        """Rules by policies by accounts: each rate for a whole term, on average over the starts."""
        windows, before = periods.windows, self.rows.before()[0]
        benchmark = before[:, windows.starts + windows.steps] - before[:, windows.starts]
        return (self.rate * windows.steps + self.floats * benchmark.mean(axis=1)).swapaxes(1, 2)

    def net_interest(self, debt: Floats, periods: ReplayPeriods) -> Floats:
        """Rules by policies: interest less funding for a term, at the last row's rates."""
        margin = self.rate + self.floats * self.rows.benchmark[:, -1] - self.rows.funding[-1]
        return periods.windows.steps * (debt.clip(0)[..., None] * margin).sum(axis=1)


def rates_by_row(name: str, given: Any, held: Collateral, periods: ReplayPeriods) -> Floats:
    """A rate for the term, or a dated series of yearly ones, as the rate for each row."""
    windows, index = periods.windows, held.history.index
    if not is_series(given):
        amount = converter_of(held.history, windows.steps).one_amount(name, given)
        return np.full(len(index), amount / windows.steps)
    dated = DatedRates.of(name, given)
    if not isinstance(index, pd.DatetimeIndex):
        raise InputError(f"A dated {name} needs a history with dates. Give one number instead.")
    days, open_windows = index.tz_localize(None), np.zeros(len(index) + 1, int)
    np.add.at(open_windows, windows.starts, 1)
    np.add.at(open_windows, windows.starts + windows.span, -1)
    lacking = np.logical_or(*dated.missing(days)) & (open_windows.cumsum()[:-1] > 0)
    if lacking.any():
        raise InputError(
            f"The rates of {name} {dated.span()}, and lack {date_ranges(days, lacking)}. Add "
            "rates for those dates, or replay a part of the history that they cover."
        )
    return dated.yearly[np.maximum(dated.places(days), 0)] / held.rows_a_year("Rates are yearly")


def own_charge(
    book: Book, held: Collateral, periods: ReplayPeriods, debt: Floats, always_floats: bool
) -> Charge:
    """The rates in the book. One with both a rate and a spread floats only if `always_floats`."""
    spread = np.full(len(book), np.nan) if book.spread is None else book.spread
    floats = ~np.isnan(spread) & (always_floats | (book.yearly_rate == 0)) & (debt > 0)
    if math.isnan(periods.years_a_row) and (book.yearly_rate.any() or floats.any()):
        held.rows_a_year("Interest rates are yearly")
    yearly = np.where(floats, spread, book.yearly_rate)
    return Charge(yearly * np.nan_to_num(periods.years_a_row), floats)


def _charge(
    name: str, policy: Any, own: Charge, held: Collateral, steps: float, debt: Floats
) -> Charge:
    """A policy prices loans. An account with cash keeps the book's rate."""
    if policy is None or (isinstance(policy, str) and policy == BOOK):
        return own
    if _io.floating_rate(policy):
        policy = Spread(policy)
    if isinstance(policy, Spread):
        per_year = held.rows_a_year("A spread is yearly")
        rate = np.where(debt > 0, policy.at(debt.clip(0)) / per_year, own.rate)
        floor = -math.inf if policy.floor is None else float(policy.floor) / per_year
        return Charge(rate, debt > 0, floor, tuple(policy.spreads))
    is_rate = isinstance(policy, Fixed) or (np.isscalar(policy) and not is_series(policy))
    if not is_rate:
        raise InputError(
            f"Policy {name!r} is {policy!r}, which cannot price a book. Give a fixed rate such as "
            f"'7%/y', a policies.Spread, or {BOOK!r} for the rates in the book."
        )
    fixed = named_policies({name: policy}, converter_of(held.history, steps))[name]
    assert isinstance(fixed, Fixed)
    rate = np.where(debt > 0, float(fixed.rate) / steps, own.rate)
    return Charge(rate, np.zeros(debt.shape, bool))


def charges_of(
    policies: Any, own: Charge, held: Collateral, steps: float, debt: Floats
) -> dict[str, Charge]:
    if policies is None:
        return {BOOK: own}
    if not isinstance(policies, Mapping) or not policies:
        raise InputError(
            "policies must map names to policies, as in {'today': 'book', 'floating': "
            "pj.policies.Spread('1.5%'), 'flat': '7%/y'}."
        )
    return {str(x): _charge(str(x), y, own, held, steps, debt) for x, y in policies.items()}


def _portfolio_moments(held: Collateral, steps: int) -> Floats:
    """Each account's `mean` and `volatility` for `BookLoans`, from the whole history."""
    mean, variances = held.returns.mean(axis=0), variances_in(held.returns)
    found = np.empty((2, len(held.positions.accounts)))
    for span, rows in held.positions.blocks():
        holdings = rows[:, held.kept]
        is_long = (value := holdings.sum(axis=1)) > 0
        mixes = holdings / np.where(is_long, value, 1)[:, None]
        variance = np.maximum(variances(mixes), 1e-300)
        # A loan cannot buy more of a portfolio that is net short, so no rate is under its ceiling.
        found[:, span] = np.where(is_long, mixes @ mean, -1), np.sqrt(variance / steps)
    return found


def _by_model(clients: Any) -> ModelAttrition:
    if clients is None:
        return ModelAttrition()
    if not hasattr(clients, "items"):
        raise InputError("clients must map each alpha to its weight, as in {0.1: 3, 0.3: 1}.")
    alpha = checks.risk_levels([x for x, _ in clients.items()])
    return ModelAttrition(special.ndtri(alpha), client_weights([x for _, x in clients.items()]))  # type: ignore[arg-type]


def _warn_of_unexplained(
    rates: BookRates, model: ModelAttrition, periods: ReplayPeriods, debt: Floats
) -> None:
    """Warn of loans whose rate is above every ceiling, which the model says would not exist."""
    largest_quantile = 0.0
    if model.quantiles is not None and model.shares is not None:
        largest_quantile = float(np.max(np.asarray(model.quantiles)[np.asarray(model.shares) > 0]))
    mean, volatility = rates.moments
    headroom = mean + largest_quantile * volatility - rates.rate[0, :, 0]
    opening = np.sort(rates.rows.benchmark[0, periods.windows.starts])
    above = np.where(
        rates.floats[0, :, 0], 1 - opening.searchsorted(headroom) / opening.size, headroom <= 0
    )
    if (lent := debt[0].clip(0)).any() and (share := above @ lent / lent.sum()) > _NOTICED:
        warn(
            f"According to the model, {share:.0%} of the balances would not be borrowed even "
            "under the first policy. They are assumed to stay at any rate, which overstates the "
            "profit of a more expensive policy.",
            DataWarning,
        )


def with_attrition(
    rates: BookRates,
    attrition: Any,
    clients: Any,
    held: Collateral,
    periods: ReplayPeriods,
    debt: Floats,
) -> BookRates:
    """The rates, with the checked model of who leaves."""
    by_model = isinstance(attrition, str) and attrition == BY_MODEL
    if clients is not None and not by_model:
        raise InputError(
            f"clients applies only to attrition={BY_MODEL!r}. Pass that, or leave it out."
        )
    if isinstance(attrition, str) and not by_model:
        raise InputError(f"attrition={attrition!r} is unknown. Give a number, or {BY_MODEL!r}.")
    if not by_model and not checks.scalar("attrition", checks.non_negative("attrition", attrition)):
        return rates
    if len(rates.names) < 2:
        raise InputError(
            "attrition compares each policy with the first. Give two or more, or leave it out."
        )
    if by_model:
        model, moments = _by_model(clients), _portfolio_moments(held, periods.windows.steps)
        rates = rates._replace(attrition=model, moments=moments)
        _warn_of_unexplained(rates, model, periods, debt)
        return rates
    if attrition > _MOST_SENSITIVITY:
        raise InputError(
            f"attrition = {attrition:g} would drive everyone away. If a rise of one percentage "
            "point loses about 10% of the balances, give 0.1."
        )
    sensitivity = float(attrition) * _POINTS * held.rows_a_year("Attrition depends on yearly rates")
    return rates._replace(attrition=ExponentialAttrition(sensitivity))  # type: ignore[arg-type]


def warn_of_idle_benchmark(rates: BookRates, is_given: bool) -> None:
    if is_given and not rates.floats.any():
        warn("No policy has a floating rate, so the benchmark was not used.", DataWarning)
    elif not is_given and rates.floats.any() and not rates.rows.funding.any():
        warn(
            "Spreads are added to the funding rate, which is 0. Give funding_rate= or benchmark=.",
            DataWarning,
        )
