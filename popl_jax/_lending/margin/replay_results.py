"""The dataset of a replay, from the sums that its first job found."""

import math

import numpy as np
import xarray as xr

from popl_jax._engine import RunOptions, jobs
from popl_jax._lending.limits.margins import is_looser_than_us
from popl_jax._util import DataWarning, Floats, InputError, checks, listed, naming, warn

from .collateral import Collateral
from .replay_jobs import CASES, SUMS, Losses, ReplayInputs, floor_rate
from .replay_windows import ReplayPeriods
from .rules import BookRules

_EACH = (*CASES, "account")
_NOT_BY_DELAY = ("calls", "liquidated", "balance")
_OF_ACCOUNT = {"calls": "call_probability", "defaults": "default_probability"}
_HALF = 0.5
ON_THE_MARGIN = 0.01  # a fall in prices that any ordinary day may bring
_NOTICED = 0.1  # of the money lent


def book_losses(lending: ReplayInputs, periods: ReplayPeriods, options: RunOptions) -> xr.Dataset:
    """The book's income, losses and calls at each start, and each account's means over them."""
    parts = jobs.run(Losses(lending, options))
    by_start = np.moveaxis(np.asarray(parts["by_start"].data.sum(axis=0)), (2, 1), (0, -1))
    by_slot = np.moveaxis(parts["by_slot"].values, (3, 0, 2), (0, -2, -1))
    by_account = by_slot.reshape(*by_slot.shape[:-2], -1)[..., : lending.rules.debt.shape[1]]
    whole = dataset_of(lending, by_start, by_account / periods.first.size, "start")
    whole["proxied"] = "start", periods.proxied
    return whole.assign_coords(start=periods.first, end=("start", periods.last))


def dataset_of(lending: ReplayInputs, totals: Floats, by_account: Floats, over: str) -> xr.Dataset:
    """The dataset of `SUMS` by `CASES`: totals along the dimension `over`, and means by account."""
    whole, debt = xr.Dataset(), lending.rules.debt
    for name, sums, means in zip(SUMS, totals, by_account, strict=True):
        pair = [xr.Variable((*CASES, over), sums), xr.Variable(_EACH, means)]
        total, mean = (x.isel(delay=0) if name in _NOT_BY_DELAY else x for x in pair)
        is_count = name in _OF_ACCOUNT and lending.rates.attrition is None
        whole[name] = total.astype(np.int64) if is_count else total
        whole[_OF_ACCOUNT.get(name, f"expected_{name}")] = mean
    for of in ("", "expected_"):
        whole[f"{of}profit"] = (
            whole[f"{of}interest"] - whole[f"{of}funding_cost"] - whole[f"{of}loss"]
        )
    if lending.rates.attrition is None:
        whole = whole.drop_vars([f"{of}{x}" for of in ("", "expected_") for x in SUMS[-2:]])
    found = {
        "debt": (("rule", "account"), debt),
        "lent": ("rule", debt.clip(0).sum(axis=1)),
        "worst_loss_of_book": whole["loss"].max(over).variable,
    }
    return whole.assign(found).assign_coords(account=naming.as_labels(lending.positions.accounts))


def break_even_attrition(profit: xr.DataArray, baseline: xr.DataArray) -> xr.DataArray:
    """The share of the balances that can leave before `profit` falls to the `baseline`.

    It is negative where balances would have to grow, and NaN for a policy that earns nothing.
    """
    return (1 - baseline / profit.where(profit > 0)).clip(max=1)


def with_pricing(
    whole: xr.Dataset, lending: ReplayInputs, periods: ReplayPeriods, by_policy: bool
) -> xr.Dataset:
    """Add each account's rate and tier, and each policy's break-even attrition."""
    rates, debt = lending.rates, lending.rules.debt
    for_term = rates.for_term(periods)
    if not by_policy:
        return whole.assign(rate=("account", for_term[0, 0]))
    tier = np.where(debt > 0, rates.tiers[rates.tiers.searchsorted(debt, "right") - 1], np.nan)
    profit = whole.get("profit_if_all_stay", whole["profit"]).mean(whole["loss"].dims[-1:])
    return whole.assign(
        rate=(("rule", "policy", "account"), for_term),
        tier=(("rule", "account"), tier),
        break_even_attrition=break_even_attrition(profit, profit.isel(policy=0)),
    )


def check_tail(tail: float) -> None:
    if not 0 < checks.scalar("tail", tail) <= 1:
        raise InputError(f"tail = {tail:g} must be within (0, 1], as in 0.05 for the worst 5%.")


def with_tail(whole: xr.Dataset, periods: ReplayPeriods, worst: np.ndarray) -> xr.Dataset:
    """Add the mean loss and the expected shortfall over the whole history."""
    loss, windows = whole["loss"].values, periods.windows
    terms = (loss.shape[-1] + windows.span - 1) / windows.span
    # As if only the windows that share no day had been seen: more would claim too much.
    error = loss.std(axis=-1) / math.sqrt(terms - 1) if terms >= 2 else np.nan * loss[..., 0]
    found = {
        "expected_loss_of_book": loss.mean(axis=-1),
        "expected_loss_of_book_error": error,
        "expected_shortfall": np.take_along_axis(loss, worst, -1).mean(axis=-1),
    }
    known = {"independent_terms": terms}
    if not math.isnan(periods.years_a_row):
        known["independent_years"] = terms * windows.span * periods.years_a_row
    return whole.assign({name: (CASES, x) for name, x in found.items()}).assign_attrs(known)


def with_loss_if_halved(whole: xr.Dataset, held: Collateral) -> xr.Dataset:
    """Add each account's loss from an immediate 50% move, since a history may show no loss."""
    debt, slippage = whole["debt"], whole.attrs["slippage"]
    long, short = held.sums[:2]
    sold = (1 - _HALF) * (1 - slippage) * long - (1 + _HALF) * (1 + slippage) * short
    whole["loss_if_halved"] = halved = (debt - sold).clip(0)
    if "capital_cost" in whole.attrs:
        mean, balance = whole["expected_loss"], whole.get("expected_balance", debt)
        bad = np.maximum(mean, halved * balance / debt.where(debt > 0))
        arrays = (x.transpose(*_EACH).values for x in xr.broadcast(mean, bad, balance))  # type: ignore[type-var]
        whole["floor_if_halved"] = _EACH, floor_rate(*arrays, whole.attrs)  # type: ignore[call-arg]
        whole["loss_unseen"] = (mean == 0) & (debt > 0)
    return whole


def on_the_margin(rules: BookRules, held: Collateral) -> Floats:
    """For each rule, the share of the amount lent that a small price drop would call."""
    (long, short), lent = held.sums[:2], rules.debt.clip(0)
    each = [x.cushion(long, short, debt) for x, debt in zip(rules.margins, rules.debt, strict=True)]
    is_near = np.array([cushion < ON_THE_MARGIN * moved for cushion, moved in each])
    return (lent * is_near).sum(axis=1) / np.where(lent.any(axis=1), lent.sum(axis=1), 1)


def looser_than_us(rules: BookRules, held: Collateral) -> Floats:
    """For each rule, the share of the accounts that it treats more loosely than US rules allow."""
    long, short = held.sums[:2]
    share, holds = short / np.where(short > 0, long + short, 1), long + short > 0
    each = [is_looser_than_us(x.mean(long, short), x.lending_value, share) for x in rules.margins]
    return np.mean(each, axis=1, where=holds)


def rules_on_the_margin(names: list[str], shares: Floats) -> str:
    """A sentence on the rules under which much of the book is called at once; or nothing."""
    if not (flagged := [i for i, share in enumerate(shares) if share > _NOTICED]):
        return ""
    return (
        f"Under rule {listed(flagged, lambda i: f'{names[i]!r} ({shares[i]:.0%} of the money)')}, "
        f"loans start within {ON_THE_MARGIN:.0%} of a margin call, and most are liquidated in "
        "their first days. A low loss under that rule is therefore not a sign of safety. Look at "
        "the interest that is lost, and choose a loan-to-value below 1 − maintenance."
    )


def warn_of_rules_on_the_margin(rules: BookRules, held: Collateral) -> None:
    if said := rules_on_the_margin(rules.names, on_the_margin(rules, held)):
        warn(said, DataWarning)
