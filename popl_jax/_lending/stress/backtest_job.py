"""A backtest as a job, with a chunk for each window and estimator."""

from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from popl_jax._engine import Advance, Fields, RunOptions
from popl_jax._engine.jobs import Chunk, Job, Variable
from popl_jax._lending.pricing.losses import ReturnDistribution
from popl_jax._lending.pricing.policies import (
    Evidence,
    Policy,
    Secured,
    identity_of,
    rates_of,
    weighs_losses,
)
from popl_jax._market.empirical import worst_share
from popl_jax._market.estimators import Estimator
from popl_jax._market.scenarios import labels_for
from popl_jax._util import Floats
from popl_jax._util.naming import as_labels
from popl_jax.core._margin import Margin

from .backtest_loans import LoanRates, limits_of, loan_outcomes, with_no_loan
from .backtest_mixes import PROMISE, Walker
from .funding import Funding
from .schedule import Schedule

SETTINGS = ("window", "estimator", "constraints")
_EACH, _EVERY = ("period", "alpha"), ("policy", "period", "alpha", "limit")
_FLAGS = ("breach", "converged", "called")
_CHUNK_CELLS = 2**22
# Programs may read an export by position, so these keep their order.
_AFTER_THE_COMPUTED = ("funding_rate", "known_funding_rate", "assets", "turnover", "weights")


def kupiec(breaches: Floats, periods: int, alpha: Floats) -> tuple[Floats, Floats]:
    """The likelihood ratio for a breach rate of α (Kupiec 1995), and its χ²(1) p-value."""
    expected = periods * alpha
    kept = special.rel_entr(periods - breaches, periods - expected)
    ratio = special.rel_entr(breaches, expected) + kept
    statistic = np.maximum(2 * ratio, 0)
    return statistic, special.chdtrc(1, statistic)


class Loans(NamedTuple):
    """The terms that every setting shares."""

    policies: dict[str, Policy]
    limit: Floats
    funding: Funding
    floors: list[float | None]  # as in `LoanRates`
    margin: Margin | None
    costs: Floats


class Backtest(Job):
    unit = "windows"

    def __init__(
        self,
        schedules: list[Schedule],
        estimators: list[Estimator | None],
        labels: dict[str, np.ndarray],
        alpha: Floats,
        loans: Loans,
        calibrate: bool,
        weights: bool,
        options: RunOptions,
    ) -> None:
        """`labels` are those of the `SETTINGS` that add a dimension."""
        self._schedules, self._estimators, self._alpha = schedules, estimators, alpha
        self._loans, self._calibrate, self.options = loans, calibrate, options
        when = schedules[0]
        ends = when.frame.index[when.first + when.horizon - 1 :: when.horizon][: when.periods]
        self.axes = labels | {"policy": np.array(list(loans.policies)), "period": labels_for(ends)}
        self.axes |= {"alpha": alpha, "limit": loans.limit}
        self.axes |= {"asset": as_labels(list(when.frame))} if weights else {}
        self.variables = {
            name: Variable((*labels, *dims), np.dtype(bool if name in _FLAGS else float))
            for name, dims in self._layout().items()
        }
        self.rules = next((x for x in when.universes[0].rules if x and x.needs_search), None)
        each = (
            when.periods
            * alpha.size
            * (len(loans.policies) * loans.limit.size + when.frame.shape[1])
        )
        together = options.chunk_size or max(_CHUNK_CELLS // each, 1)
        self.chunks = {
            dim: min(together, x.size) if dim == "constraints" else 1 for dim, x in labels.items()
        }
        self.chunks["period"] = when.periods
        self.known = self._of_windows("window" in labels)

    @property
    def _has_caps(self) -> bool:
        return self._schedules[0].universes[0].cap is not None

    def _layout(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each variable that these options call for."""
        loans, alpha, own_mix = self._loans, ("alpha",), _EVERY if self._has_caps else _EACH
        is_secured = any(isinstance(policy, Secured) for policy in loans.policies.values())
        parts: list[tuple[Any, dict[str, tuple[str, ...]]]] = [
            (True, dict.fromkeys(("ceiling", "mix_return", "breach", "gap", "converged"), _EACH)),
            (True, {"rate": _EVERY[:3]}),
            (
                True,
                dict.fromkeys(
                    ("loan", "gamma", "borrower_return", "loss", "lender_profit"), _EVERY
                ),
            ),
            (True, dict.fromkeys(("breach_rate", "kupiec_statistic", "kupiec_pvalue"), alpha)),
            (True, {"wealth": _EVERY, "no_loan_wealth": _EACH}),
            (self._estimators[0] is None, {"value_at_risk": _EACH, "tail_return": alpha}),
            (self._calibrate, {"model_ceiling": _EACH, "model_breach_rate": alpha}),
            (loans.costs.any(), {"trading_cost": _EVERY, "no_loan_return": _EACH}),
            (loans.margin is not None, {"called": _EVERY}),
            (is_secured, {"lending_limit": _EVERY[:3]}),
            (any(floor is not None for floor in loans.floors), {"paid_rate": _EVERY}),
            (True, {"turnover": own_mix}),
            ("asset" in self.axes, {"weights": (*own_mix, "asset")}),
        ]
        return {name: dims for is_wanted, some in parts if is_wanted for name, dims in some.items()}

    def _of_windows(self, has_dimension: bool) -> dict[str, Any]:
        """How many assets could be bought in each period, and what equal weights of them earned."""
        found, n = [], self._schedules[0].frame.shape[1]
        for when in self._schedules:
            equal = np.zeros((when.periods, 1, n))
            for universe in when.universes:
                equal[universe.periods[:, None], 0, universe.assets] = 1 / universe.assets.size
            earned, turnover = with_no_loan(equal, self._loans.costs, when)
            found.append([np.count_nonzero(equal[:, 0], axis=1), earned[:, 0], turnover[:, 0]])
        names = "assets", "equal_weight_return", "equal_weight_turnover"
        known = {
            name: (("window", "period"), np.array(x)) if has_dimension else ("period", x[0])
            for name, x in zip(names, zip(*found, strict=True), strict=True)
        }
        return {name: x for name, x in known.items() if name != "assets" or (x[1] < n).any()}

    def order(self) -> list[str]:
        """The order of the result's variables."""
        every = [*self.variables, *self.known]
        first = [name for name in self.variables if name not in _AFTER_THE_COMPUTED]
        return [*dict.fromkeys([*first, *(x for x in _AFTER_THE_COMPUTED if x in every), *every])]

    def _walker(self, window: int, estimator: int) -> Walker:
        quiet = replace(self.options, progress=False, store=None, client=None)
        return Walker(self._schedules[window], self._estimators[estimator], self._alpha, quiet)

    def inputs(self) -> list[Any]:
        loans, walker, last = self._loans, self._walker(0, 0), self._schedules[0].past(0)
        # A function is known by the rates that it posts in the first period's market.
        market = walker.market(0)
        figures = market.scale * self._alpha
        probe = Evidence(
            lambda: market,
            market.scale,
            self._alpha,
            figures,
            0.0,
            figures,
            figures,
            0 * figures + 1,
            ReturnDistribution(),
        )
        policies = {name: identity_of(x, rates_of(x, probe)) for name, x in loans.policies.items()}
        windows = [
            [
                x.returns,
                x.at_sale,
                x.window,
                x.listed_from is None,
                x.first,
                x.horizon,
                x.places,
                x.turnover,
            ]
            + [
                [own.assets, own.cap, [rules and rules.identity() for rules in own.rules]]
                for own in x.universes
            ]
            for x in self._schedules
        ]
        estimators = [
            x and Estimator.of(x, None, last).identity(last.to_numpy()) for x in self._estimators
        ]
        labels = {dim: x.astype(str).tolist() for dim, x in self.axes.items()}
        terms = [policies, *loans[1:], [*self.variables], self.options.attrs()]
        return ["backtest", windows, estimators, labels, *terms]

    def _posted(self, walker: Walker, walk: Fields, limit: Floats) -> Floats:
        """Each policy's rate, by period and α."""
        policies, funding = self._loans.policies, self._loans.funding.known
        rates, normal = np.empty((len(policies), *walk["gamma"].shape)), ReturnDistribution()
        largest = np.broadcast_to(limit.max(axis=-1), rates.shape)
        for period, scale in enumerate(walk["scale"]):
            ceiling, mean, risk = (walk[name][period] for name in PROMISE)
            known = partial(Evidence, partial(walker.market, period), scale, self._alpha, ceiling)
            for i, policy in enumerate(policies.values()):
                distribution = (
                    walker.distribution(walk, period) if weighs_losses(policy) else normal
                )
                evidence = known(funding[period], mean, risk, largest[i, period], distribution)
                rates[i, period] = rates_of(policy, evidence)
        return rates

    def _figures(self, walker: Walker, case: int, walk: Fields) -> Fields:
        """Every variable of one setting, from its mixes."""
        loans, when, alpha, found = self._loans, walker.when, self._alpha, Fields()

        def is_breach(promised: Floats) -> np.ndarray:
            return walk["mix_return"] < promised - self.options.tol * walk["scale"][:, None]

        if self._calibrate:
            found = {
                "model_ceiling": walk["gamma"],
                "model_breach_rate": is_breach(walk["gamma"]).mean(axis=0),
            }
            walk = walker.calibrated(walk, case)
        if "value_at_risk" in walk:
            chances = np.full(when.periods, 1 / when.periods)
            each = zip(walk["mix_return"].T, alpha, strict=True)
            found["tail_return"] = np.array(
                [worst_share(x, chances, share)[1] for x, share in each]
            )
        terms = limits_of(loans.policies, loans.limit, loans.margin, walk["weights"], when)
        rate, capped = self._posted(walker, walk, terms.limit), None
        if self._has_caps:
            capped = walker.under_caps(case, rate, terms.limit)
            found["weights"], found["converged"] = (
                capped["weights"],
                walk["converged"] & capped["converged"].all(axis=(0, 3)),
            )
            found["gap"] = np.maximum(walk["gap"], capped["gap"].max(axis=(0, 3)))
        rates, breach = (
            LoanRates(rate, loans.funding, loans.floors),
            is_breach(walk.get("value_at_risk", walk["gamma"])),
        )
        found["kupiec_statistic"], found["kupiec_pvalue"] = kupiec(
            breach.sum(axis=0), when.periods, alpha
        )
        found |= {
            "ceiling": walk["gamma"],
            "rate": rate,
            "breach": breach,
            "breach_rate": breach.mean(axis=0),
        }
        return walk | found | loan_outcomes(walk, capped, rates, terms, loans.costs, when)

    def fill(self, chunk: Chunk, out: Fields, advance: Advance) -> None:
        windows, estimators, cases = (
            range(*chunk.get(x, slice(0, 1)).indices(2**31)) for x in SETTINGS
        )
        absent = tuple(i for i, dim in enumerate(SETTINGS) if dim not in chunk)
        for (i, window), (j, estimator) in product(enumerate(windows), enumerate(estimators)):
            walker = self._walker(window, estimator)
            for case, walk in walker.mixes(cases, advance).items():
                found = self._figures(walker, case, walk)
                for name, array in out.items():
                    np.expand_dims(array, absent)[i, j, case - cases.start] = found[name]
