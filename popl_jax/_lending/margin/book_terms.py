"""A book's rules and rates, checked, for a replay or a stress test."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from popl_jax._util import Floats, InputError

from . import replay_rates, replay_results
from .book import Book
from .collateral import Collateral
from .replay_jobs import ReplayInputs
from .replay_rates import BookRates
from .replay_windows import ReplayPeriods
from .rules import BookRules, rules_for


def checked_rules(
    book: Book,
    held: Collateral,
    maintenance: Any,
    rules: Mapping[str, Any] | None,
    fully_drawn: bool,
    progress: bool | None,
) -> BookRules:
    if rules is not None and not (np.isscalar(maintenance) and maintenance == 0.25):
        raise InputError("Each of the rules has its own maintenance margin. Leave maintenance out.")
    named = {"": maintenance} if rules is None else rules
    found = rules_for(held, book.debt, named, fully_drawn, progress)
    if fully_drawn:
        replay_results.warn_of_rules_on_the_margin(found, held)
    return found


class Pricing(NamedTuple):
    """The arguments that say what the accounts pay, and who stays."""

    policies: Mapping[str, Any] | None
    attrition: float | str
    clients: Mapping[float, float] | None
    term: float  # the rows that a fixed rate with no unit is for
    always_floats: bool  # whether an account with both a rate and a spread pays the spread

    def inputs(
        self,
        book: Book,
        held: Collateral,
        periods: ReplayPeriods,
        rules: BookRules,
        benchmark: Floats,
        funding: Floats,
    ) -> ReplayInputs:
        """`benchmark` and `funding` are for each row."""
        own = replay_rates.own_charge(book, held, periods, rules.debt, self.always_floats)
        charges = replay_rates.charges_of(self.policies, own, held, self.term, rules.debt)
        rates = BookRates.of(charges, benchmark, funding)
        rates = replay_rates.with_attrition(
            rates, self.attrition, self.clients, held, periods, rules.debt
        )
        return ReplayInputs(held.positions, held.kept, rates, rules, periods.windows)

    def attrs(self) -> dict[str, Any]:
        attrition = self.attrition
        return {"attrition": attrition if isinstance(attrition, str) else float(attrition)}


def labels_of(lending: ReplayInputs, rules: Any, policies: Any, delay: Any) -> dict[str, Any]:
    """The coordinates of the dimensions that were asked for."""
    labels: dict[str, Any] = {"rule": lending.rules.names} if rules is not None else {}
    labels |= {"policy": lending.rates.names} if policies is not None else {}
    return labels | ({"delay": lending.windows.delays} if np.ndim(delay) else {})


def with_standing(whole: xr.Dataset, rules: BookRules, held: Collateral) -> xr.Dataset:
    """Add the figures that depend only on today's book, and on no price path."""
    whole = replay_results.with_loss_if_halved(whole, held)
    whole["on_margin"] = "rule", replay_results.on_the_margin(rules, held)
    whole["loose_accounts"] = "rule", replay_results.looser_than_us(rules, held)
    return whole
