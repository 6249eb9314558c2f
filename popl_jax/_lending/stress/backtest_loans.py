"""The loans of a backtest: their limits, their margin calls, and what each side was left with.

Arrays are policies by periods by α by limits, or broadcast to that.
"""

from typing import Any, NamedTuple

import numpy as np

from popl_jax._engine import Fields
from popl_jax._lending.limits.haircuts import warn_if_short_history
from popl_jax._lending.margin.settlement import (
    checked_maintenance,
    delay_in_steps,
)
from popl_jax._lending.pricing.policies import Deal, Policy, Secured, haircut_rule_of
from popl_jax._util import Floats, InputError, checks
from popl_jax.core._margin import Margin, Settlement, at_step, held_through

from .funding import Funding
from .schedule import Schedule


class LoanLimits(NamedTuple):
    limit: Floats
    margin: Margin | None  # its maintenance is −∞ for a loan that is never called
    lending_limit: Floats | None


class LoanRates(NamedTuple):
    posted: Floats  # policies by periods by α
    funding: Funding
    floors: list[float | None]  # each policy's least benchmark; None if it keeps the posted rate

    def by_row(self, horizon: int, rows: int) -> Floats:
        """The mean rate for a term that a loan has paid so far, after each of `rows` rows.

        The result is rows by policies by periods by α, and has one row if no rate floats.
        """
        posted = np.nan_to_num(self.posted)[None]
        if all(floor is None for floor in self.floors):
            return posted
        found, known = np.repeat(posted, rows + 1, axis=0), self.funding.known
        # The last sale may fall after the history's end, where it is settled earlier anyway.
        funding = self.funding._replace(by_row=np.pad(self.funding.by_row, (0, rows), "edge"))
        elapsed = np.arange(1, rows + 1)[:, None] / horizon * np.ones(known.size)
        for i, floor in enumerate(self.floors):
            if floor is not None:
                benchmark = funding.paid(elapsed, horizon, floor) / elapsed
                found[1:, i] += (benchmark - np.maximum(known, floor))[..., None]
        return found


def checked_margin(
    policies: dict[str, Policy], maintenance: Any, delay: Any, slippage: Any, per_year: float | None
) -> Margin | None:
    """The margin rule of a backtest; None if no loan is ever called."""
    delay = delay_in_steps(delay, per_year)
    slippage = checks.fraction("slippage", slippage)
    if maintenance is not None:
        return Margin(
            checks.scalar("maintenance", checked_maintenance(maintenance)), delay, slippage
        )
    if any(isinstance(policy, Secured) for policy in policies.values()):
        return Margin(-np.inf, delay, slippage)
    if delay or slippage:
        raise InputError(
            "delay and slippage apply only to margin calls. Add maintenance (--maintenance 25%)."
        )
    return None


def check_lending_values(when: Schedule) -> None:
    """Check that the history can give the lending values that a `Secured` policy needs."""
    if when.per_year is None:
        raise InputError(
            "A lending value is for a number of days, and the data do not say how long a row is. "
            "Load them with periods_per_year= (--periods-per-year)."
        )
    warn_if_short_history(when.first, when.per_year, "The history before the first loan")


def limits_of(
    policies: dict[str, Policy], limit: Floats, margin: Margin | None, mixes: Any, when: Schedule
) -> LoanLimits:
    """A lending value goes by all the rows before the loan, and not the window alone."""
    rules = {
        i: haircut_rule_of(p) for i, p in enumerate(policies.values()) if isinstance(p, Secured)
    }
    if margin is None or not rules:
        return LoanLimits(limit, margin, None)
    assert when.per_year is not None
    shape = (len(policies), *mixes.shape[:2], 1)
    most, maintenance = np.full(shape, np.inf), np.full(shape, margin.maintenance)
    for period, mix in enumerate(mixes):
        past = when.returns[: when.start(period)]
        held = (
            past,
            mix / np.abs(mix).sum(axis=1, keepdims=True),
            when.per_year,
            np.asarray(~past.any(axis=0)),
        )
        values = {rule: rule.of_mixes(*held) for rule in set(rules.values())}
        for i, rule in rules.items():
            most[i, period, :, 0] = values[rule]["limit"]
            maintenance[i, period, :, 0] = np.maximum(
                values[rule]["maintenance"], margin.maintenance
            )
    return LoanLimits(
        np.minimum(limit, most), margin._replace(maintenance=maintenance), most[..., 0]
    )


def _settled(deal: Deal, rate: Floats, margin: Margin, mixes: Floats, when: Schedule) -> Settlement:
    """Settle each period's loans, which are held row by row at the rates of `LoanRates.by_row`."""
    maintenance, parts = np.broadcast_to(margin.maintenance, deal.loan.shape), []

    def values(rows: Floats, mix: Floats) -> Floats:
        growth = np.insert(np.cumprod(1 + rows, axis=0), 0, 1, axis=0)
        return np.tensordot(growth, mix, (1, -1))

    for period, mix in enumerate(mixes.swapaxes(0, 1)):
        ahead = when.ahead(period, margin.delay)
        fees = np.multiply.outer(np.arange(len(ahead[0]) + 1) / when.horizon, when.fee(mix))
        value, at_sale = (values(rows, mix) - fees for rows in ahead)
        short = [values(rows, np.maximum(-mix, 0)) for rows in ahead] if (mix < 0).any() else None
        own = margin._replace(maintenance=maintenance[:, period])
        loan, charged = deal.loan[:, period], rate[:, :, period, :, None]
        parts.append(held_through(value, when.horizon, loan, charged, own, at_sale, short))
    return Settlement(*(np.stack(field, axis=1) for field in zip(*parts, strict=True)))


def _paid_for_trades(
    mixes: Floats, outcomes: Floats, costs: Floats, loan: Floats, end: Settlement
) -> Floats:
    """The cost of each period's trades, for each unit of that period's capital.

    The first purchase is free, as in a plan, and so is that of the borrower who follows a ruined
    one. A borrower who was liquidated buys everything again.
    """
    paid, held, alive = np.zeros(loan.shape), np.zeros(()), np.zeros((), bool)
    for period, (mix, outcome) in enumerate(zip(mixes.swapaxes(0, 1), outcomes, strict=True)):
        wanted = (1 + loan[:, period, ..., None]) * mix
        paid[:, period] = alive * (np.abs(wanted - held) @ costs)
        equity = end.equity[:, period] - paid[:, period]
        alive = equity > 0
        kept = ~end.called[:, period] / np.where(alive, equity, 1)
        held = wanted * (1 + outcome) * kept[..., None]
    return paid


def _held_to_term(deal: Deal, mix_return: Floats) -> Settlement:
    equity = 1 + deal.levered(mix_return)
    return Settlement(np.zeros(equity.shape, bool), np.ones(equity.shape), equity)


def turnover_of(mixes: Floats, when: Schedule) -> Floats:
    """Half the change from the drifted mix, and 0 for the first. Periods lead; assets are last."""
    change = np.abs(mixes[1:] - when.drifted(mixes[:-1], slice(-1))).sum(axis=-1)
    return np.insert(change / 2, 0, 0, axis=0)


def with_no_loan(mixes: Floats, costs: Floats, when: Schedule) -> tuple[Floats, Floats]:
    """The returns of the mixes after trading costs, and their turnover, by period and α."""
    earned = when.earned(mixes)
    if costs.any():
        no_deal = Deal(*np.zeros((3, 1, *earned.shape, 1)))
        end = _held_to_term(no_deal, earned[..., None])
        paid = _paid_for_trades(mixes[None, :, :, None], when.outcomes, costs, no_deal.loan, end)
        earned = earned - paid[0, ..., 0]
    return earned, turnover_of(mixes, when)


def loan_outcomes(
    walk: Fields,
    capped: Fields | None,
    rates: LoanRates,
    terms: LoanLimits,
    costs: Floats,
    when: Schedule,
) -> Fields:
    """The outcomes of the loans on the mixes' returns. Under caps, each loan has its own mix."""
    if capped is None:
        mixes, ceiling = walk["weights"][None, :, :, None], walk["gamma"][..., None]
        deal = Deal.struck(ceiling, rates.posted[..., None], terms.limit, 0.0)
        gamma, earned = deal.levered(ceiling), walk["mix_return"][..., None]
    else:
        mixes, gamma = capped["weights"], capped["gamma"]
        interest = capped["loan"] * np.nan_to_num(rates.posted)[..., None]
        deal = Deal(capped["loan"], interest, interest)
        earned = when.earned(mixes.swapaxes(0, 1)).swapaxes(0, 1)
    rate = rates.by_row(when.horizon, when.horizon + (terms.margin.delay if terms.margin else 0))
    if terms.margin is None:
        end = _held_to_term(deal._replace(interest=deal.loan * rate[-1, ..., None]), earned)
    else:
        end = _settled(deal, rate, terms.margin, mixes, when)
    paid = _paid_for_trades(mixes, when.outcomes, costs, deal.loan, end) if costs.any() else 0
    own, (alone, turnover) = end.equity - 1 - paid, with_no_loan(walk["weights"], costs, when)
    paid_rate = at_step(rate[..., None], np.rint(end.elapsed * when.horizon).astype(int))
    interest = deal.loan * paid_rate * end.elapsed
    loss = np.clip(-1 - own, 0, deal.loan + interest)  # the lender of the cash can lose no more
    profit = interest - deal.loan * rates.funding.paid(end.elapsed, when.horizon) - loss
    if capped is not None:
        turnover = turnover_of(mixes.swapaxes(0, 1), when).swapaxes(0, 1)
    found = {
        "loan": deal.loan,
        "gamma": gamma,
        "borrower_return": np.maximum(own + loss, -1),
        "loss": loss,
    }
    found |= {"lender_profit": profit, "wealth": np.cumprod(np.maximum(1 + own, 0), axis=1)}
    found |= {
        "no_loan_wealth": np.cumprod(np.maximum(1 + alone, 0), axis=0),
        "no_loan_return": alone,
    }
    found |= {"trading_cost": np.asarray(paid), "called": end.called, "turnover": turnover}
    found["paid_rate"] = np.where(deal.loan > 0, paid_rate, np.nan)
    return found | ({} if terms.lending_limit is None else {"lending_limit": terms.lending_limit})
