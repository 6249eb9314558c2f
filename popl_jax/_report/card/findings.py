"""Everything that the card says."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from popl_jax import _io
from popl_jax._io.inputs import market_or_history
from popl_jax._lending.limits.haircuts import average_worst_year
from popl_jax._lending.pricing.decide_rate import RateDecision
from popl_jax._market import factors
from popl_jax._market.constraints.feasibility import constraints_among, refuse_shorts
from popl_jax._market.estimators import Estimator
from popl_jax._market.market import Market, data_of, period_of
from popl_jax._portfolio.calibration.calibrate import Calibration
from popl_jax._portfolio.calibration.promise import LEAST_ROWS
from popl_jax._report.book.review import Review
from popl_jax._report.book.study import BookStudy
from popl_jax._util import DataWarning, Floats, InputError, collected, warn

from . import evidence
from .contract import Contract, Terms
from .evidence import Loans, Misjudged, Walk
from .offer import Offer
from .outlook import SLOW_SALE, Outlook, Variant

Stage = Callable[[str], None]


@dataclass
class Findings:
    terms: Terms
    market: Market
    read: str
    estimator: Estimator
    clients: Floats
    decision: RateDecision  # at the limit that was asked for
    reasoning: RateDecision  # at the contract's loans
    loan: Floats
    maintenance: Floats
    lending_limit: Floats | None
    average_worst: float | None = None  # the worst year of equal shares
    shrunk_ceiling: Floats | None = None  # with shrunk means
    contract: Contract | None = None
    withdrawn: Variant | None = None  # an offer that loses money after margin calls
    outlook: Outlook | None = None
    variants: dict[str, Variant] = field(default_factory=dict)
    other_rates: dict[float, Variant] = field(default_factory=dict)
    crisis: dict[int, Floats] = field(default_factory=dict)
    misjudged: Misjudged | None = None
    walk: Walk | None = None
    study: BookStudy | None = None
    rate_range: dict[str, float] = field(default_factory=dict)  # under other assumptions
    left_out: dict[str, str] = field(default_factory=dict)

    @property
    def review(self) -> Review | None:
        return None if self.study is None else self.study.review

    @property
    def featured(self) -> dict[str, int]:
        """The borrowers of lowest and highest risk tolerance; with no loan, of all clients."""
        among = self.clients > 0 if self.contract is None else self.contract.borrows
        first, last = map(int, np.flatnonzero(among)[[0, -1]])
        return (
            {"borrower": first}
            if first == last
            else {"most cautious": first, "least cautious": last}
        )


def _refuse_long_term(source: Market | pd.DataFrame, horizon: Any) -> None:
    own = period_of(source)
    term, rows = own.over(horizon), len(source)
    if isinstance(source, Market):
        rows = source.observations or np.inf  # type: ignore[assignment]
    if term.horizon >= rows:
        raise InputError(
            f"A term of {term} cannot be judged from {own.times(rows / own.horizon)} of data. "
            "Give a shorter horizon (--horizon), or a longer history."
        )


def _look_ahead(found: Findings, outlook: Outlook, stage: Stage) -> None:
    """Simulate the contract and its variants, or withdraw it if it loses money."""
    contract, terms = outlook.contract, found.terms
    stage("simulating the loans")
    if (offered := outlook.variant()).profit[0] <= 0:
        found.withdrawn = offered
        return
    found.contract, found.outlook = contract, outlook
    found.variants = {"card": offered, "half": outlook.variant(1), "more": outlook.variant(2)}
    is_asked = (contract.loan == terms.limit) & (contract.maintenance == terms.maintenance)
    if not is_asked[contract.borrows].all():
        found.variants["asked"] = outlook.variant(-1)
    if outlook.has_slower_sale:
        found.variants["slow"] = outlook.variant(delay=SLOW_SALE)
    found.variants["uncalled"] = outlook.never_called()
    found.other_rates = {rate: outlook.variant(rate=rate) for rate in contract.other_rates}
    featured = list(found.featured.values())
    found.crisis = {i: outlook.one(i, contract.rate, in_crisis=True) for i in featured}
    stage("trying other estimates")
    alpha, ceiling = found.decision.alpha[featured], found.decision.ceiling[featured]
    found.misjudged = evidence.misjudged(found.market, alpha, ceiling, terms)


def _moments(basis: Market | Calibration, mixes: Floats) -> tuple[Floats, Floats]:
    if isinstance(basis, Calibration):
        return basis.expected_return, basis.volatility
    return mixes @ basis.mean, np.sqrt(np.maximum(factors.variances(data_of(basis).risk, mixes), 0))


def examine(
    source: Market | pd.DataFrame | _io.History,
    horizon: Any,
    estimator: Estimator,
    terms: Terms,
    loans: Loans | None,
    stage: Stage,
) -> Findings:
    """Choose the portfolios and the contract, and gather the evidence on them."""
    # Today's portfolios are chosen among the assets that still trade, on the rows that all of those
    # have. What they would have lost goes by every row, and the walk forward by every asset too.
    given = trading = market_or_history(source)
    asked = terms
    refuse_shorts(terms.constraints, given.names, "The card's model", "use post_rate and backtest")
    if not isinstance(given, Market):
        trading = _io.without(given, given.delisted)
        source = _io.while_all_are_listed(trading)
        among = constraints_among(terms.constraints, given.names, ~given.delisted)
        terms = replace(terms, constraints=among)
    assert not isinstance(source, _io.History)
    alpha, clients = terms.checked(period_of(source).per_year)
    _refuse_long_term(source, horizon)
    stage("choosing the portfolios")
    offer = Offer(source, trading, horizon, estimator, terms, alpha)
    market, decision, values = offer.market, offer.decision, offer.values
    returns = None if isinstance(offer.basis, Market) or isinstance(source, Market) else source
    loan, margin = offer.secured
    with collected(DataWarning):  # the card says these in its own words
        reasoning = decision if (loan == terms.limit).all() else offer.decided(loan)
    stated = f"the means and covariance of {len(market):,} assets"
    read = stated if isinstance(source, Market) else _io.describe(source)
    secured = loan, margin, None if values is None else values.limit
    found = Findings(terms, market, read, estimator, clients, decision, reasoning, *secured)
    if loans is not None:
        stage("replaying the book")
        found.study = evidence.studied(loans, market, terms)
    stage("trying other assumptions")
    found.rate_range = offer.with_other_clients(clients)
    # Beside a real book the model's rate is most likely to be taken for more than it is.
    found.rate_range |= {} if loans is None else offer.with_other_caps(clients)
    if (posted := offer.posted(clients)) is not None:
        contract, mixes = Contract.of(posted, margin, period_of(market)), posted.weights
        past = None if returns is None or isinstance(trading, Market) else trading.filled_frame()
        outlook = Outlook(
            terms, contract, period_of(market), mixes, *_moments(offer.basis, mixes), past
        )
        _look_ahead(found, outlook, stage)
    if returns is None or isinstance(given, Market):
        why = f"it needs a history of {LEAST_ROWS} returns or more"
        found.left_out |= dict.fromkeys(("calibration", "walk"), why)
        return found
    if market.periods_per_year is not None:
        found.average_worst = average_worst_year(returns.to_numpy(), market.periods_per_year)
    if str(estimator) == "sample":
        stage("trying shrunk means")
        with collected(DataWarning):
            other = replace(offer, estimator=Estimator.of("shrunk", None)).basis
        found.shrunk_ceiling = other.ceiling  # type: ignore[union-attr]
    stage("walking forward through the history")
    walk = evidence.walk_forward(given, market, alpha, clients, asked, estimator)
    if isinstance(walk, str):
        found.left_out["walk"] = walk
    else:
        found.walk = walk
        if assumed := walk.result.attrs.get("assumptions"):
            warn(f"In the backtest: {assumed}", DataWarning)
    return found
