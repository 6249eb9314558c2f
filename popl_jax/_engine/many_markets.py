"""The best mixes of many markets, each with its own covariance."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from popl_jax._engine.routes.choice import mix_route, scenario_route
from popl_jax._engine.routes.frontier import retry_mixes
from popl_jax._engine.routes.route import empty_mixes
from popl_jax._market import factors
from popl_jax._market.constraints.mix_rules import MixRules
from popl_jax._market.covariance import market_scale
from popl_jax._market.factors import MOST_TRACED_WHOLE
from popl_jax._market.normal import quantile_like_tail, risk_multiple
from popl_jax._market.stack import Stack
from popl_jax._util import Floats
from popl_jax._util.memory import empty
from popl_jax.core._solvers import Mix

from . import kernels
from .batching import SMALL_WIDTH, Fields, padded, padded_assets, padded_market, run_batches
from .large_markets import SET_WIDTH, mixes_on_sets
from .options import RunOptions
from .placement import PerDevice
from .problem import Problem

_CPU_BYTES = 2**24  # bytes: more than the cache, since the host pays about 1 ms for each batch
_CPU_BATCH, _CPU_BATCH_FROM_HOST = 128, 32
_HOST_NUMBERS = 2**25  # in the large markets of one batch, which the host holds together
_ALPHA_STEP = 16  # on a CPU the α axis is padded to a multiple of this


def _finish(
    stack: Stack, position: int, alpha: Floats, options: RunOptions, allowed: float, mixes: Fields
) -> None:
    """One market's mixes, in place: a second try if any is unproved, and a search if needed."""
    rules = stack.rules
    if not (mixes["gap"] <= allowed).all():
        linear = Problem(*stack.market(position), rules=rules and rules.linear())
        retry_mixes(linear, options, alpha, mixes)
    if rules and rules.needs_search and not rules.allows_count(mixes["weights"]).all():
        problem = Problem(*stack.market(position), rules=rules)
        quiet = replace(options, progress=False)
        mix_route(problem, quiet).fill_mixes(alpha, mixes)


def _alpha_lanes(alpha: Floats, options: RunOptions) -> Floats:
    """k for each α, padded to one of a few lengths."""
    step = _ALPHA_STEP if options.placement.on_cpu else 1 << (alpha.size.bit_length() - 1)
    return padded(risk_multiple(alpha), -(-alpha.size // step) * step, options.dtype)


def _never_whole(
    stack: Stack,
    alpha: Floats,
    options: RunOptions,
    consume: Callable[[slice, Fields], None],
    held: Floats | None,
    base: Problem | None,
) -> None:
    """Markets that are too large to be traced whole, or that need the general solver.

    An accelerator solves those with no rules in batches. The rest go one after another.
    """
    placement, size, lanes = options.placement, 1, _alpha_lanes(alpha, options)
    if stack.rules is None and not placement.on_cpu:  # a CPU takes one market for each core
        risk = stack.market(0)[1]
        on_host = (risk if isinstance(risk, np.ndarray) else risk.loadings).size
        fitting = max(_HOST_NUMBERS // (on_host + alpha.size * stack.n), 1)
        most = placement.most_lanes(12 * SET_WIDTH**2 + 2 * lanes.size * SET_WIDTH, on_cpu=1)
        size = placement.batch_size(len(stack.numbers), min(most, 2 ** (fitting.bit_length() - 1)))

    def worth(mixes: Floats, market: Problem) -> tuple[Floats, Floats]:
        part = market.only(assets := np.flatnonzero(mixes.any(axis=0)))
        variance = factors.variances(part.risk, mixes := mixes[:, assets])
        return mixes @ part.mean, np.sqrt(np.maximum(variance, 0))

    def completed(problem: Problem, found: Fields | None, device: jax.Device) -> Fields:
        if found is None:
            own = replace(options, progress=False, placement=placement.on(device))
            mix_route(problem, own).fill_mixes(alpha, found := empty_mixes(alpha.size, stack.n))
        found["scale"] = np.array(problem.scale)
        found["converged"] = found["gap"] <= options.tol * problem.scale
        if held is not None:
            found["held_mean"], found["held_volatility"] = worth(held, problem)
        if base is not None:
            found["base_mean"], found["base_volatility"] = worth(found["weights"], base)
        return found

    def solve(device: jax.Device, positions: np.ndarray) -> Fields:
        markets = map(stack.market, np.unique(positions))
        problems, found = [Problem(*market, rules=stack.rules) for market in markets], {}
        if size > 1:
            found = mixes_on_sets(problems, risk_multiple(alpha), lanes, size, options)
        each = [completed(x, found.get(i), device) for i, x in enumerate(problems)]
        return {name: np.stack([x[name] for x in each]) for name in each[0]}

    _run(stack, options, solve, size, consume)


def _run(
    stack: Stack,
    options: RunOptions,
    kernel: Callable[..., Any],
    size: int,
    collect: Callable[..., None],
) -> None:
    """`run_batches` with a lane for each market's position in the stack."""
    searches = stack.rules is not None and stack.rules.needs_search
    # A search stays on this thread, where Ctrl-C reaches it.
    placement = replace(options.placement, serial=searches)
    run_batches(placement, kernel, [np.arange(len(stack.numbers))], size, collect)


def _from_host(
    stack: Stack, span: slice, size: int, width: int, dtype: np.dtype
) -> tuple[Floats, Floats, Fields]:
    """The means, covariances and scales of some markets, padded to the size of a batch."""
    mean, cov = empty((size, width), dtype), empty((size, width, width), dtype)
    scale, count = np.ones(size), span.stop - span.start
    for i in range(count):
        own_mean, risk = stack.market(span.start + i)
        mean[i], cov[i] = padded_market(own_mean, factors.whole(risk), width, dtype)
        scale[i] = market_scale(own_mean, risk)
    mean[count:], cov[count:] = mean[count - 1], cov[count - 1]
    return mean, cov, {"scale": scale}


def _less_fees(
    rules: MixRules,
    held: Floats | None,
    consume: Callable[[slice, Fields], None],
    span: slice,
    mixes: Fields,
) -> None:
    """A mix pays its fees in any market."""
    if held is not None:
        mixes["held_mean"] = mixes["held_mean"] - rules.fee(held)
    if "base_mean" in mixes:
        mixes["base_mean"] = mixes["base_mean"] - rules.fee(mixes["weights"])
    consume(span, mixes)


def each_batch(
    stack: Stack,
    alpha: Floats,
    options: RunOptions,
    consume: Callable[[slice, Fields], None],
    weights: bool = False,
    held: Floats | None = None,
    base: Problem | None = None,
) -> None:
    """`Route.mixes` for each market of `stack`, handed to `consume` a batch at a time.

    The fields are markets by α. Beside them are each market's `scale`, and the `held_mean` and
    `held_volatility` in it of the mixes `held`; and the `base_mean` and `base_volatility` of its
    own mixes in `base`. Only a few batches exist at once.
    """
    if (rules := stack.rules) is not None and rules.short_fee is not None:
        consume = partial(_less_fees, rules, held, consume)
    if stack.n > MOST_TRACED_WHOLE or (rules is not None and rules.benchmark is not None):
        return _never_whole(stack, alpha, options, consume, held, base)
    placement, count, width = options.placement, len(stack.numbers), padded_assets(stack.n)
    if stack.width is not None:
        width = padded_assets(min(stack.width, MOST_TRACED_WHOLE))
    lanes = _alpha_lanes(alpha, options)
    # A CPU works on one market at a time, so only inputs and results grow with the batch.
    working = 0 if placement.on_cpu else 11 * width**2 + stack.recipe.scratch
    per_market = working + width**2 + 2 * lanes.size * width
    size = placement.batch_size(count, placement.most_lanes(per_market, _CPU_BATCH, _CPU_BYTES))
    if stack.width is not None and placement.on_cpu:
        size = placement.most_lanes(per_market, _CPU_BATCH_FROM_HOST, _CPU_BYTES)
    shared, given = PerDevice(), (stack.recipe.shared, stack.order, stack.horizon, held)
    linear = rules and rules.linear()
    arrays = linear and linear.padded(width, options.dtype)
    searches = stack.rules is not None and stack.rules.needs_search
    # Small markets take less time to solve than to compile, so they all share one shape.
    is_small = placement.on_cpu and width <= SMALL_WIDTH and lanes.size == _ALPHA_STEP
    keeps_weights = is_small or weights or searches or base is not None or bool(stack.width)
    size = min(size, 8) if searches else size

    def on_device(device: jax.Device, span: slice) -> tuple[Any, Any, Fields]:
        here = shared.get(device, lambda: jax.device_put(given, device))
        recipe = placement.on_cpu, stack.recipe.make, width, options.dtype, here
        mean, cov, facts = kernels.stack(
            *recipe, stack.batch(span, size), int(span.stop - span.start)
        )
        return mean, cov, facts

    def solve(device: jax.Device, positions: np.ndarray) -> tuple[Mix, Fields]:
        span = slice(positions[0], positions[-1] + 1)
        if stack.width is None:
            mean, cov, facts = on_device(device, span)
        else:
            mean, cov, facts = _from_host(stack, span, size, width, options.dtype)
        if is_small and not searches:
            mean, cov = (padded(np.asarray(x), _CPU_BATCH, options.dtype) for x in (mean, cov))
        asked = placement.on_cpu, keeps_weights, mean, cov, stack.n, lanes, arrays
        return kernels.stacked_mixes(*asked, int(span.stop - span.start)), facts

    def collect(span: slice, found: tuple[Mix, Fields]) -> None:
        length, facts = span.stop - span.start, {k: x.astype(float) for k, x in found[1].items()}
        mixes = {
            name: values[(slice(None), slice(alpha.size), slice(stack.n))[: values.ndim]].astype(
                float
            )
            for name, values in found[0]._asdict().items()
            if values is not None
        }
        allowed = options.tol * facts["scale"][:, None]
        for i in np.flatnonzero(searches | ~(mixes["gap"] <= allowed).all(axis=1)).tolist():
            own = {name: values[i] for name, values in mixes.items()}
            _finish(stack, span.start + i, alpha, options, allowed[i, 0], own)
        if base is not None:
            worth = kernels.on_base(
                padded(mixes["weights"], size, options.dtype), base.mean, base.cov
            )
            facts |= {name: np.asarray(values, float)[:length] for name, values in worth.items()}
        consume(span, mixes | facts | {"converged": mixes["gap"] <= allowed})

    _run(stack, options, solve, size, collect)


def on_scenarios(
    problems: list[Problem], alpha: Floats, options: RunOptions, capacity: int
) -> Fields:
    """The best CVaR mixes of markets that share their assets and their plain rules, by α.

    `capacity` is the most markets of any such call, so that all of them share compiled code.
    """
    first, starts = problems[0], np.empty((len(problems), alpha.size, problems[0].n))

    def keep(span: slice, mixes: Fields) -> None:
        starts[span] = mixes["weights"]

    def moments(i: int) -> tuple[Floats, factors.Risk]:
        return problems[i].mean, problems[i].risk

    stack = Stack.on_host(moments, len(problems), first.n, first.rules)
    each_batch(stack, quantile_like_tail(alpha), options.in_float64(), keep, weights=True)
    found = scenario_route(first, options).mixes_of(problems, alpha, starts, capacity)
    found["scale"] = np.array([x.scale for x in problems])
    return found | {"converged": found["gap"] <= options.tol * found["scale"][:, None]}
