"""A primal-dual interior point for the plan. Each step is linear in the number of periods."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._control import select
from .._problem import Flag, Index, Moments, Scalar, allowed_gap
from .._solvers import SOLVERS, Point, mehrotra
from ._newton import State, System, each, flat, live_sides, pull_of, slacks, tail_of
from ._problem import (
    Holdings,
    Path,
    Periods,
    PlanTerms,
    Proof,
    SolvedPlan,
    certify,
    settled,
    upper_bound,
)

_MAX_STEPS = 80
_NEAR = 0.995
_MARGIN = 0.1  # of the tolerance, so that weights that are really 0 stand clear of the others


def prepare_periods(mean: Holdings, cov: Float[Array, "periods n n"], unit: Scalar) -> Periods:
    """`unit` is the scale of the whole plan, of which these may be some periods or assets."""
    markets = jax.vmap(Moments.of)(mean, cov)
    models = lax.map(lambda x: SOLVERS["barrier"].prepare(x._replace(scale=unit)), markets)
    return Periods(models.mean, models.sigma, cov / unit**2, models.factor, models.gram, unit)


def _start(markets: Periods, terms: PlanTerms) -> State:
    """A point well inside the feasible set, with centred multipliers."""
    (periods, n), total = markets.mean.shape, 1 + terms.limit / 2
    share = jnp.ones(n) if terms.cap is None else terms.cap + 1e-3 / n
    weights = jnp.tile(total * share / jnp.sum(share), (periods, 1))
    tail = tail_of(markets, terms.k, weights)
    level = mehrotra.CENTRING * (0.1 * total + jnp.linalg.norm(tail)) / weights.size
    spare = jnp.minimum(2 * level / (terms.cost + 1e-300), total)
    turnover = jnp.abs(terms.trades(weights)) + spare
    slack = each(lambda left: jnp.maximum(left, total / (2 * n)), slacks(terms, weights, turnover))
    multiplier = each(lambda slack, live: live * level / slack, slack, live_sides(terms, slack))
    risk = mehrotra.central_risk(tail, weights.size * level)
    return State(weights, turnover, risk, slack, multiplier, -tail / risk.head)


def _step(markets: Periods, terms: PlanTerms, state: State, least_gap: Scalar) -> State:
    """One predictor-corrector step of the interior-point method."""
    system, size = System(markets, terms, state), state.weights.size
    products = each(jnp.multiply, state.slack, state.multiplier)
    square = system.cone.scaled.times(system.cone.scaled)
    to_zero = each(jnp.negative, products), Point(-square.head, -square.tail)
    guess = system.move(*to_zero, refine=False)

    # As in one period, the cone's barrier weighs as much as the bounds of all the holdings.
    count = jnp.sum(flat(system.live)) + size
    reached = mehrotra.reach(guess.primal_shrinkage, guess.dual_shrinkage)
    level = mehrotra.next_level((jnp.sum(flat(products)) + square.head) / count, reached)
    # To go further would only spoil the matrix, while the multipliers may still need correcting.
    level, trust = jnp.maximum(level, least_gap / count), jnp.sqrt(reached)
    bias = guess.change.slack, guess.change.multiplier
    move = system.move(
        each(lambda p, ds, dz: level - p - trust * ds * dz, products, *bias),
        mehrotra.corrected(square, guess.turn, size * level, trust),
        refine=True,
    )

    primal, dual = mehrotra.step_lengths(move.primal_shrinkage, move.dual_shrinkage, _NEAR)
    return State(
        *jax.tree.map(lambda x, dx: x + primal * dx, state[:4], move.change[:4]),
        *jax.tree.map(lambda x, dx: x + dual * dx, state[4:], move.change[4:]),
    )


class Progress(NamedTuple):
    state: State
    best: State
    error: Scalar
    proof: Proof
    bound: Scalar
    steps: Index


class Planner(NamedTuple):
    """`solve` is the whole; its parts let the host take the steps of a large plan."""

    markets: Periods
    terms: PlanTerms  # in units of the scale
    tol: Scalar

    @classmethod
    def of(cls, markets: Periods, terms: PlanTerms, tol: Scalar) -> "Planner":
        return cls(markets, terms.in_units_of(markets.scale), tol)

    @property
    def _tame(self) -> PlanTerms:
        """The terms with the rate capped where nobody would borrow, since more would spoil the
        scaling.
        """
        terms = self.terms
        return terms._replace(rate=jnp.minimum(terms.rate, 2 + 2 * jnp.max(terms.cost)))

    @property
    def wanted(self) -> Scalar:
        return _MARGIN * allowed_gap(self.tol, 1, self.terms.limit)

    def begin(self) -> Progress:
        far, start = (
            jnp.asarray(jnp.inf, self.markets.scale.dtype),
            _start(self.markets, self._tame),
        )
        none, prices = jnp.zeros_like(start.weights), start.multiplier
        proof = Proof(none, none, prices.most, prices.rule)
        return Progress(start, start, far, proof, far, jnp.array(0))

    def is_open(self, progress: Progress) -> Flag:
        going = (progress.error > self.wanted) & (progress.steps < _MAX_STEPS)
        return going & jnp.isfinite(progress.state.risk.head)

    def advance(self, progress: Progress) -> Progress:
        """Take one step, and keep the best point and the best bound so far."""
        markets, terms, tame = self.markets, self.terms, self._tame
        state = _step(markets, tame, progress.state, self.wanted / 2)
        price = state.multiplier
        exposure = -pull_of(markets, state.witness / jnp.maximum(jnp.linalg.norm(state.witness), 1))
        money = tame.rate + price.most - price.least
        proof = Proof(exposure, price.buy - price.sell, money, price.rule)
        bound = upper_bound(markets.mean, terms, proof)
        kept = progress.proof, progress.bound
        proof, bound = select(bound < progress.bound, (proof, bound), kept)
        weights = state.weights
        value = jnp.sum(markets.mean * weights - terms.cost * jnp.abs(terms.trades(weights)))
        value -= tame.rate @ (jnp.sum(weights, axis=1) - 1) + jnp.linalg.norm(state.risk.tail)
        outside = -jnp.min(flat(slacks(terms, weights, jnp.full_like(weights, jnp.inf))))
        error = jnp.maximum(jnp.abs(bound - value), outside)
        better = error < progress.error
        best, error = select(better, (state, error), (progress.best, progress.error))
        return Progress(state, best, error, proof, bound, progress.steps + 1)

    def finish(self, progress: Progress) -> SolvedPlan:
        """Round the best point onto its bounds, and certify it."""
        (markets, terms, tol), best = self, progress.best

        def rounded(size: Scalar) -> Path:
            slack, price = best.slack, best.multiplier
            still = (slack.buy < size * price.buy) & (slack.sell < size * price.sell)
            weights = settled(terms, best.weights, slack.empty < size * price.empty, still)
            return certify(markets, terms, tol, weights, progress.bound)

        # A slack far under its multiplier is really 0. The coarsest rounding with a proof wins.
        trials = lax.map(rounded, jnp.array([1.0, 1e-3, 0.0]) * len(terms.rate))
        choice = jnp.where(trials.converged.any(), jnp.argmax(trials.converged), 2)
        path = jax.tree.map(lambda field: field[choice], trials)
        in_scale = ("gamma", "cost", "expected_return", "volatility", "gap")
        path = path._replace(**{name: markets.scale * getattr(path, name) for name in in_scale})
        return SolvedPlan(path, progress.proof, markets.scale * progress.bound)

    def solve(self) -> SolvedPlan:
        return self.finish(lax.while_loop(self.is_open, self.advance, self.begin()))
