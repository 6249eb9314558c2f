"""The model's portfolios, loans and rate, and how far that rate moves with its assumptions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from popl_jax import _io
from popl_jax._io.inputs import as_market
from popl_jax._lending.limits.lending_value import LendingValue, lending_value
from popl_jax._lending.pricing.decide_rate import RateDecision, decide_rate
from popl_jax._lending.pricing.post_rate import PostedRate, post_rate
from popl_jax._market.constraints.constraints import Constraints
from popl_jax._market.estimators import Estimator
from popl_jax._market.market import Market
from popl_jax._portfolio.calibration.calibrate import Calibration, calibrate
from popl_jax._portfolio.calibration.promise import LEAST_ROWS
from popl_jax._results.quantities import risk
from popl_jax._util import DataWarning, Floats, InputError, collected

from .contract import TAIL_DF, Terms

_CAPS = (0.25, 0.1)
_MOST_CAPPED_ASSETS = 500  # each cap is another calibration


@dataclass(frozen=True, eq=False)
class Offer:
    """The portfolios are chosen on `source`, and their lending values go by `trading`."""

    source: Market | pd.DataFrame
    trading: Market | _io.History
    horizon: Any
    estimator: Estimator
    terms: Terms
    alpha: Floats

    @cached_property
    def basis(self) -> Market | Calibration:
        """A calibration, if there is enough history for one."""
        if isinstance(self.source, Market) or len(self.source) < LEAST_ROWS:
            return as_market(self.source, self.horizon, self.estimator)
        rules: dict[str, Any] = {"constraints": self.terms.constraints, "progress": False}
        return calibrate(self.source, self.alpha, self.horizon, estimator=self.estimator, **rules)

    @property
    def market(self) -> Market:
        return self.basis if isinstance(self.basis, Market) else self.basis.market

    @property
    def _options(self) -> dict[str, Any]:
        terms = self.terms
        options = {"share": terms.share, "funding_rate": terms.funding_rate, "tail_df": TAIL_DF}
        of_market = {"alpha": self.alpha, "constraints": terms.constraints}
        return options | (of_market if isinstance(self.basis, Market) else {})

    def decided(self, limit: Floats | float) -> RateDecision:
        return decide_rate(self.basis, limit=limit, **self._options)

    @cached_property
    def decision(self) -> RateDecision:
        """The rate decision at the limit that was given."""
        return self.decided(self.terms.limit)

    @cached_property
    def values(self) -> LendingValue | None:
        is_timed = self.market.periods_per_year is not None
        return lending_value(self.trading, self.decision.weights) if is_timed else None

    @property
    def secured(self) -> tuple[Floats, Floats]:
        """The loan and the margin for each α."""
        return self.terms.secured(self.values, self.alpha.size)

    def posted(self, clients: Floats) -> PostedRate | None:
        """The posted rate for these clients; None if no rate suits both sides."""
        if not ((loan := self.secured[0]) * clients).any():
            return None
        with collected(DataWarning):  # the card says these in its own words
            rival = self.terms.rival_rate
            found = post_rate(
                self.basis, clients=clients, limit=loan, rival_rate=rival, **self._options
            )
        return found if found.viable else None

    def _rate(self, clients: Floats) -> float:
        return np.nan if (posted := self.posted(clients)) is None else posted.rate

    def with_other_clients(self, clients: Floats) -> dict[str, float]:
        """The rate, or NaN, for parts of the clients, by their descriptions."""
        places, found = np.flatnonzero(clients), {}
        cautious = places[: -max(places.size // 4, 1)]
        for part in (cautious, places[-1:]) if cautious.size else ():
            span = " to ".join(dict.fromkeys(map(risk, self.alpha[part[[0, -1]]])))
            found[f"Only clients with an α of {span}"] = part
        if places.size > 4:
            found["Only clients at every second level of α"] = places[1::2]
        everyone = np.arange(clients.size)
        return {name: self._rate(clients * np.isin(everyone, x)) for name, x in found.items()}

    def with_other_caps(self, clients: Floats) -> dict[str, float]:
        """The rate, or NaN, if the borrowers' largest holding had another cap."""
        rules, found = self.terms.constraints or Constraints(), {}
        is_slow = rules.max_assets is not None or rules.min_position is not None
        if is_slow or len(self.market) > _MOST_CAPPED_ASSETS or np.ndim(rules.max_share):
            return {}
        for cap in (None, *_CAPS):
            if cap == rules.max_share or isinstance(rules.max_share, dict):
                continue
            other = replace(self.terms, constraints=replace(rules, max_share=cap))
            name = "No cap on a holding" if cap is None else f"At most {cap:.0%} in one holding"
            try:
                with collected(DataWarning):
                    found[name] = replace(self, terms=other)._rate(clients)
            except InputError:  # too few assets for this cap, or it conflicts with another rule
                continue
        return found
