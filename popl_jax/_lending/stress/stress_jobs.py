"""The work of a stress test, as jobs that can be cut into chunks."""

import copy
from typing import Any

import numpy as np

from popl_jax._engine import Advance, Fields, Problem, RunOptions, each_batch
from popl_jax._engine.jobs import Chunk, Job, Variable, fingerprint
from popl_jax._lending.pricing.losses import ReturnDistribution
from popl_jax._lending.pricing.policies import Deal, Evidence, Policy, identity_of, rates_of
from popl_jax._market import factors
from popl_jax._market.constraints.mix_rules import MixRules
from popl_jax._market.market import data_of, period_of
from popl_jax._market.normal import quantile_like_tail, risk_multiple
from popl_jax._market.scenario_set import ScenarioSet
from popl_jax._util import Floats
from popl_jax.core._problem import best_loan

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


class Ceilings(Job):
    """The job that finds each scenario's ceiling at each α."""

    unit, if_too_large = "scenarios", "A policy is fitted in memory, so ask for fewer scenarios."
    _held: Floats | None = None
    _base: Problem | None = None
    _inputs: list[Any]

    def __init__(
        self,
        scenarios: ScenarioSet,
        alpha: Floats,
        options: RunOptions,
        rules: MixRules | None = None,
        is_cvar: bool = False,
    ) -> None:
        self.rules, self._is_cvar = rules, is_cvar
        self._scenarios, self._alpha, self.options = scenarios, alpha, options
        self.axes = {"scenario": scenarios.numbers, "alpha": alpha}
        self.labels = scenarios.labels()
        number = Variable(("scenario", "alpha"), options.dtype)
        flag = number._replace(dtype=np.dtype(bool))
        self.variables = {"ceiling": number, "gap": number, "converged": flag}
        self.chunks = {"scenario": self._chunk_size(alpha.size)}

    def _chunk_size(self, cells_each: int) -> int:
        work = _CHUNK_WORK * (1 if self.options.placement.on_cpu else 16)
        size = min(work // max(self._scenarios.n, 64) ** 2, _CHUNK_CELLS // cells_each)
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

        stack = self._scenarios.stack(chunk["scenario"], self.rules)
        alpha = quantile_like_tail(self._alpha) if self._is_cvar else self._alpha
        each_batch(stack, alpha, self.options, consume, held=self._held, base=self._base)

    def portion(self, chunk: Chunk) -> tuple[Job, Chunk]:
        light = copy.copy(self)
        light._scenarios = self._scenarios.part(chunk["scenario"])
        light.axes, light.labels = self.axes | {"scenario": light._scenarios.numbers}, {}
        light._inputs = []
        return light, {"scenario": slice(0, len(light._scenarios))}

    def inputs(self) -> list[Any]:
        return [
            self._scenarios.identity(),
            self._alpha,
            self.options.attrs(),
            *["cvar"] * self._is_cvar,
        ]


class Stress(Ceilings):
    if_too_large = Job.if_too_large

    def __init__(
        self,
        evidence: Evidence,
        base: Fields,
        policies: dict[str, Policy],
        scenarios: ScenarioSet,
        fitted_on: list[Any] | None,
        limit: Floats,
        distribution: ReturnDistribution,
        options: RunOptions,
        rules: MixRules | None,
    ) -> None:
        super().__init__(scenarios, evidence.alpha, options, rules, "value_at_risk" in base)
        market, funding_rate = evidence.market(), evidence.funding_rate
        rates = {name: rates_of(policy, evidence) for name, policy in policies.items()}
        posted = [fitted_on, *([name, identity_of(p, rates[name])] for name, p in policies.items())]
        rate = np.stack(list(rates.values()))
        # Arrays are laid out as (policy, scenario, alpha, limit).
        self._rate, self._limit, self._distribution = rate[:, None, :, None], limit, distribution
        self._deal = Deal.struck(base["gamma"][:, None], self._rate, limit, funding_rate)
        self._held, self._scale = base["weights"], market.scale
        self._promised = base.get("value_at_risk", base["gamma"])
        self._inputs = [
            market.mean,
            data_of(market).risk,
            posted,
            limit,
            funding_rate,
            distribution.df,
        ]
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
        tails = {} if distribution.df is None else {"tail_df": distribution.df}
        self.attrs = {"kind": "stress", "funding_rate": funding_rate, **options.attrs(), **tails}
        self.attrs |= {"time_unit": str(period_of(market))} | (
            {"risk": "cvar"} if self._is_cvar else {}
        )
        self.variables |= dict.fromkeys(_OUTCOMES, Variable(_DIMS, options.dtype))
        if scenarios.observations is not None:
            self._base = Problem(market.mean, data_of(market).risk)
            self.variables["estimation_breach"] = self.variables["ceiling"]
        self.chunks = {"scenario": self._chunk_size(self._deal.loan.size)}

    def mark_as_unproved(self) -> None:
        """Record that the base mixes or the fitted rates may change if a search gets more time."""
        if self.time_limit is not None:
            self.rests_on = fingerprint([self._held, self._rate])

    def _judge(self, span: slice, mixes: Fields, out: Fields) -> None:
        deal, distribution = self._deal, self._distribution
        ceiling, mix_mean, mix_risk = (
            mixes[name][..., None] for name in ("gamma", "held_mean", "held_volatility")
        )
        own_mean, own_risk = deal.levered(mix_mean), (1 + deal.loan) * mix_risk
        loss = distribution.expected_loss(own_mean, own_risk, deal.debt)
        # Leverage scales the return and the promise alike, so a breach depends on the mix alone.
        promised = self._promised[:, None]
        breach = distribution.below(mix_mean, mix_risk, promised, self.options.tol * self._scale)
        out["demand"][:, span] = best_loan(ceiling, self._rate, self._limit, None)
        out["breach_probability"][:, span] = breach
        out["default_probability"][:, span] = (deal.loan > 0) * distribution.below(
            own_mean, own_risk, -1.0
        )
        out["expected_loss"][:, span] = loss
        if self._base is not None:
            quantile = mixes["expected_return"] - risk_multiple(self._alpha) * mixes["volatility"]
            promise = quantile if self._is_cvar else mixes["gamma"]
            truth = mixes["base_mean"], mixes["base_volatility"]
            rounding = self.options.tol * self._scale
            out["estimation_breach"][span] = distribution.below(*truth, promise, rounding)
        out["lender_profit"][:, span] = deal.margin - loss

    def inputs(self) -> list[Any]:
        rules = [] if self.rules is None else self.rules.identity()
        mean, risk, *terms = self._inputs
        terms += [self._held] * self._is_cvar  # which stand for the market's own scenarios
        return ["stress", *super().inputs(), mean, factors.identity(risk), *terms, *rules]
