"""An epoch of training, and a pass that only judges, each as one call to the device."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from popl_jax import core
from popl_jax._engine import kernel
from popl_jax._market.constraints.constraints import Constraints
from popl_jax.core._solve import solve_once

Batches = Int[Array, "batches rows"]


class Task(NamedTuple):
    features: Any
    returns: Float[Array, "rows n"]
    alpha: Float[Array, ""]
    k: Float[Array, ""]
    horizon: Float[Array, ""]
    bounds: dict[str, Any]  # of `Constraints`; empty if there are none
    groups: list[Any]


def earned_gamma(earned: Any, k: Any, horizon: Any) -> Any:
    """The γ of a series of one-row returns, in NumPy or JAX."""
    return horizon * earned.mean() - k * (horizon * earned.var(ddof=1) + 1e-30) ** 0.5


def _mixes(
    solve: Callable, predict: Callable, params: Any, task: Task, rows: Int[Array, " rows"]
) -> core.Solution:
    """The solution for the predicted market of each of these rows."""
    groups = {str(i): group for i, group in enumerate(task.groups)} or None
    rules = Constraints(**task.bounds, groups=groups) if task.bounds else None

    def one(features: Any) -> core.Solution:
        mean, cov = (task.horizon * jnp.asarray(x, task.k.dtype) for x in predict(params, features))
        return solve(mean, cov, task.alpha, constraints=rules)

    return jax.vmap(one)(jax.tree.map(lambda x: x[rows], task.features))


@kernel(0, 1)
def _judged(solve: Callable, predict: Callable, params: Any, task: Task, batches: Batches) -> Any:
    found = jax.lax.map(partial(_mixes, solve, predict, params, task), batches)
    return found.weights, found.converged, jnp.any(~found.converged & ~jnp.isnan(found.gamma))


def mixes(predict: Callable, params: Any, task: Task, batches: Any) -> tuple[Array, Array]:
    """The weights in each row, and whether they are certified."""
    weights, converged, can_retry = _judged(solve_once, predict, params, task, batches)
    if can_retry:
        weights, converged, _ = _judged(core.solve, predict, params, task, batches)
    return weights, converged


def first_state(optimizer: Any, params: Any) -> tuple[Any, Any]:
    """The parameters as the optimiser keeps them, and its state. Lookahead keeps two sets."""
    import optax  # only here, since it is slow to load

    pair = optax.LookaheadParams.init_synced(params)
    if isinstance(jax.eval_shape(optimizer.init, pair), optax.LookaheadState):
        params = pair
    return params, optimizer.init(params)


def to_judge(params: Any, state: Any) -> Any:
    """The parameters that the optimiser means to be used, where those are not the ones it moves."""
    import optax

    if isinstance(state, optax.contrib.ScheduleFreeState):
        return optax.contrib.schedule_free_eval_params(state, params)
    return params.slow if isinstance(state, optax.LookaheadState) else params


@kernel(0, 1)
def epoch(
    predict: Callable, optimizer: Any, params: Any, state: Any, task: Task, batches: Batches
) -> tuple[Any, Any, Array]:
    """The new parameters and state, and each gradient's size. One that is NaN takes no step."""
    import optax

    def loss(params: Any, rows: Array) -> Array:
        weights, returns = (
            _mixes(solve_once, predict, params, task, rows).weights,
            task.returns[rows],
        )
        # Measured from hindsight's best, since Polyak's step needs a loss that is never negative.
        most = task.horizon * returns.max(axis=1).mean()
        return most - earned_gamma(jnp.sum(weights * returns, axis=1), task.k, task.horizon)

    def step(before: tuple[Any, Any], rows: Array) -> tuple[tuple[Any, Any], Array]:
        (params, state), of_rows = before, partial(loss, rows=rows)
        moving = params.fast if isinstance(state, optax.LookaheadState) else params
        value, slope = jax.value_and_grad(of_rows)(moving)
        # Sophia asks for `obj_fn`, and a line search hands all such extras to `value_fn`.
        facts = {"value": value, "grad": slope, "obj_fn": of_rows}
        facts["value_fn"] = lambda params, obj_fn=None: of_rows(params)
        updates, state = optax.with_extra_args_support(optimizer).update(
            slope, state, params, **facts
        )
        size = sum(jnp.sum(jnp.abs(x)) for x in jax.tree.leaves(slope)) + 0 * value
        after = optax.apply_updates(params, updates), state
        return jax.tree.map(partial(jnp.where, jnp.isfinite(size)), after, before), size

    (params, state), sizes = jax.lax.scan(step, (params, state), batches)
    return params, state, sizes
