"""`stress`: posted rates against markets that differ from the estimate."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from .._base import Floats, InputError, PathLike, checks
from .._base.losses import Law
from .._running import (
    Advance,
    DeviceLike,
    Fields,
    MixRules,
    Problem,
    RunOptions,
    each_batch,
    route_for,
)
from .._running.jobs import Chunk, Job, Variable, fingerprint, run, started_in_version
from ..constraints import Constraints
from ..core._problem import best_loan
from ..market import Market, require_market
from ._policies import Evidence, Policy, named_policies, typed_rates
from ._scenarios import Scenarios
from ._terms import Deal

_DIMS = ("policy", "scenario", "alpha", "limit")
_OUTCOMES = (
    "demand",
    "breach_probability",
    "default_probability",
    "expected_loss",
    "lender_profit",
)
_CHUNK_WORK = 2**24  # scenarios × n² that take about a second
_CHUNK_CELLS = 2**20


class _Ceilings(Job):
    """Each scenario's ceiling at each α."""

    unit = "scenarios"
    _held: Floats | None = None
    _base: Problem | None = None
    _inputs: list[Any]

    def __init__(
        self,
        scenarios: Scenarios,
        alpha: Floats,
        options: RunOptions,
        rules: MixRules | None = None,
    ) -> None:
        self.rules = rules
        self._scenarios, self._alpha, self.options = scenarios, alpha, options
        self.axes, self.labels = (
            {"scenario": scenarios._numbers, "alpha": alpha},
            scenarios._labels(),
        )
        number = Variable(("scenario", "alpha"), options.dtype)
        flag = number._replace(dtype=np.dtype(bool))
        self.variables = {"ceiling": number, "gap": number, "converged": flag}
        self.chunks = {"scenario": self._chunk_size(alpha.size)}

    def _chunk_size(self, cells_each: int) -> int:
        work = _CHUNK_WORK * (1 if self.options.placement.on_cpu else 16)
        size = min(work // max(self._scenarios._n, 64) ** 2, _CHUNK_CELLS // cells_each)
        usual = min(1 << max(size.bit_length() - 1, 2), len(self._scenarios))
        return self.options.chunk_size or usual

    def _judge(self, span: slice, mixes: Fields, out: Fields) -> None:
        """Fill whatever else depends on these scenarios."""

    def fill(self, chunk: Chunk, out: Fields, advance: Advance) -> None:
        def consume(span: slice, mixes: Fields) -> None:
            out["ceiling"][span], out["gap"][span] = mixes["gamma"], mixes["gap"]
            out["converged"][span] = mixes["converged"]
            self._judge(span, mixes, out)
            advance(span.stop - span.start)

        stack = self._scenarios._stack(chunk["scenario"], self.rules)
        each_batch(stack, self._alpha, self.options, consume, held=self._held, base=self._base)

    def portion(self, chunk: Chunk) -> tuple[Job, Chunk]:
        light = copy.copy(self)
        light._scenarios = self._scenarios._part(chunk["scenario"])
        light.axes, light.labels = self.axes | {"scenario": light._scenarios._numbers}, {}
        light._inputs = []
        return light, {"scenario": slice(0, len(light._scenarios))}

    def inputs(self) -> list[Any]:
        return [self._scenarios._identity(), self._alpha, self.options.attrs()]


class _Stress(_Ceilings):
    def __init__(
        self,
        evidence: Evidence,
        base: Fields,
        policies: dict[str, Policy],
        scenarios: Scenarios,
        fitted_on: list[Any] | None,
        limit: Floats,
        law: Law,
        options: RunOptions,
        rules: MixRules | None,
    ) -> None:
        super().__init__(scenarios, evidence.alpha, options, rules)
        market, funding_rate = evidence.market(), evidence.funding_rate
        rates = {name: policy._rates(evidence) for name, policy in policies.items()}
        posted = [fitted_on, *([name, p._identity(rates[name])] for name, p in policies.items())]
        rate = np.stack(list(rates.values()))
        # Arrays are laid out as (policy, scenario, alpha, limit).
        self._rate, self._limit, self._law = rate[:, None, :, None], limit, law
        self._deal = Deal.struck(base["gamma"][:, None], self._rate, limit, funding_rate)
        self._held, self._promised, self._scale = base["weights"], base["gamma"], market.scale
        self._inputs = [market.mean, market.cov, posted, limit, funding_rate, law.df]
        offer = ("policy", "alpha", "limit")
        self.axes |= {"policy": np.array(list(rates)), "limit": limit}
        self.known = {
            "rate": (offer[:2], rate),
            "loan": (offer, self._deal.loan[:, 0]),
            "gamma": (offer, self._deal.levered(base["gamma"][:, None])[:, 0]),
            "base_ceiling": ("alpha", base["gamma"]),
            "base_gap": ("alpha", base["gap"]),
            "base_converged": ("alpha", base["converged"]),
        }
        tails = {} if law.df is None else {"tail_df": law.df}
        self.attrs = {"kind": "stress", "funding_rate": funding_rate, **options.attrs(), **tails}
        self.variables |= dict.fromkeys(_OUTCOMES, Variable(_DIMS, options.dtype))
        if scenarios._observations is not None:
            self._base = Problem(market.mean, market.cov)
            self.variables["estimation_breach"] = self.variables["ceiling"]
        self.chunks = {"scenario": self._chunk_size(self._deal.loan.size)}

    def _judge(self, span: slice, mixes: Fields, out: Fields) -> None:
        deal, law = self._deal, self._law
        ceiling, mix_mean, mix_risk = (
            mixes[name][..., None] for name in ("gamma", "held_mean", "held_volatility")
        )
        own_mean, own_risk = deal.levered(mix_mean), (1 + deal.loan) * mix_risk
        loss = law.expected_loss(own_mean, own_risk, deal.debt)
        # Leverage scales the return and the promise alike, so a breach depends on the mix alone.
        promised = self._promised[:, None]
        breach = law.below(mix_mean, mix_risk, promised, self.options.tol * self._scale)
        out["demand"][:, span] = best_loan(ceiling, self._rate, self._limit, None)
        out["breach_probability"][:, span] = breach
        out["default_probability"][:, span] = (deal.loan > 0) * law.below(own_mean, own_risk, -1.0)
        out["expected_loss"][:, span] = loss
        if self._base is not None:
            truth = mixes["base_mean"], mixes["base_volatility"]
            rounding = self.options.tol * self._scale
            out["estimation_breach"][span] = law.below(*truth, mixes["gamma"], rounding)
        out["lender_profit"][:, span] = deal.margin - loss

    def inputs(self) -> list[Any]:
        return [
            "stress",
            *super().inputs(),
            *self._inputs,
            *([] if self.rules is None else self.rules.identity()),
        ]


def _checked_scenarios(name: str, scenarios: Any, market: Market) -> Scenarios:
    if not isinstance(scenarios, Scenarios):
        raise InputError(
            f"{name} must be Scenarios, not {type(scenarios).__name__}. "
            "Try Scenarios.estimation_error(market, observations=60)."
        )
    return scenarios._for_market(market)


def _fitting_and_judging(
    market: Market, scenarios: Scenarios, fit_scenarios: Scenarios | None, halves_shocks: bool
) -> tuple[Scenarios, Scenarios]:
    if fit_scenarios is None:
        return scenarios._split(halves_shocks)
    fitting = _checked_scenarios("fit_scenarios", fit_scenarios, market)
    if len({fingerprint(each._source.identity()) for each in (fitting, scenarios)}) == 1:
        raise InputError(
            "fit_scenarios are the scenarios to be judged on, which would flatter a fitted "
            "policy. Use another seed, or leave fit_scenarios out."
        )
    return fitting, scenarios


def stress(
    market: Market,
    policies: Mapping[str, Any],
    scenarios: Scenarios,
    alpha: ArrayLike,
    limit: ArrayLike = 1.0,
    funding_rate: float = 0.0,
    *,
    tail_df: float | None = None,
    fit_scenarios: Scenarios | None = None,
    constraints: Constraints | None = None,
    tol: float | None = None,
    device: DeviceLike = None,
    dtype: DTypeLike = "float64",
    store: PathLike | None = None,
    client: Any = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Post each policy's rates from `market`, and see what happens if a scenario is true instead.

    Returns a dataset over (policy, scenario, alpha, limit); `summarize` makes it a table, and
    docs/stress.md defines each variable.

    Args:
        policies: names mapped to `popl_jax.policies`, rates, or functions of (market, alpha).
        funding_rate: what the lender pays for the money.
        tail_df: use Student-t tails of equal variance, with this many degrees of freedom.
        fit_scenarios: what `Robust` and `MaxProfit` are fitted on. By default an independent draw
            of generated scenarios and shocks, or half of explicit ones, which leave the result.
        chunk_size: the most scenarios in one chunk.

    The other options are those of `sweep`.
    """
    named = named_policies(policies)
    scenarios = _checked_scenarios("scenarios", scenarios, require_market(market))
    alpha = checks.axis("alpha", checks.risk_levels(alpha))
    limit = checks.axis("limit", checks.non_negative("limit", limit))
    funding_rate = checks.scalar("funding_rate", funding_rate)
    law = Law.of(tail_df)
    options = RunOptions.of("auto", tol, device, dtype, progress, store, client, chunk_size)
    # A store in format 1 was started with half of its shocks set aside, and resumes so.
    halves_shocks = store is not None and started_in_version(store) == 1
    scenarios._doubt_singular()

    exact = RunOptions.of("auto", tol, device if client is None else None)
    base = route_for(problem := Problem.of(market, constraints), exact).mixes(alpha)
    fitting_ceilings, fitted_on = None, None
    if any(policy._fitted for policy in named.values()):
        fitting, scenarios = _fitting_and_judging(market, scenarios, fit_scenarios, halves_shocks)
        fit = run(_Ceilings(fitting, alpha, replace(options, store=None), problem.rules))
        fitting_ceilings, fitted_on = fit["ceiling"].values.astype(float), fitting._identity()
    evidence = Evidence(
        lambda: market, market.scale, alpha, base["gamma"], funding_rate, fitting_ceilings
    )
    market._doubt_yearly(rate=typed_rates(named), funding_rate=funding_rate)
    market._explain_no_loan(lambda: (base["gamma"] <= 0).all())
    return run(
        _Stress(evidence, base, named, scenarios, fitted_on, limit, law, options, problem.rules)
    )
