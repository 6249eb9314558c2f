"""An epoch of training, and a pass that only judges, each as one call to the device."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .. import core
from .._running import kernel
from ..constraints import Constraints
from ..core._solve import solve_once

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
    """Of one row's returns after another, in NumPy or JAX."""
    return horizon * earned.mean() - k * (horizon * earned.var(ddof=1) + 1e-30) ** 0.5


def _mixes(
    solve: Callable, predict: Callable, params: Any, task: Task, rows: Int[Array, " rows"]
) -> core.Solution:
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
    weights, converged, is_mendable = _judged(solve_once, predict, params, task, batches)
    if is_mendable:
        weights, converged, _ = _judged(core.solve, predict, params, task, batches)
    return weights, converged


@kernel(0, 1)
def epoch(
    predict: Callable, optimizer: Any, params: Any, state: Any, task: Task, batches: Batches
) -> tuple[Any, Any, Array]:
    """The new parameters and state, and each gradient's size. One that is NaN takes no step."""
    import optax  # only here, since it is slow to load

    def loss(params: Any, rows: Array) -> Array:
        weights = _mixes(solve_once, predict, params, task, rows).weights
        return -earned_gamma(jnp.sum(weights * task.returns[rows], axis=1), task.k, task.horizon)

    def step(before: tuple[Any, Any], rows: Array) -> tuple[tuple[Any, Any], Array]:
        params, state = before
        value, slope = jax.value_and_grad(loss)(params, rows)
        facts = {"value": value, "grad": slope, "value_fn": partial(loss, rows=rows)}
        updates, state = optax.with_extra_args_support(optimizer).update(
            slope, state, params, **facts
        )
        size = sum(jnp.sum(jnp.abs(x)) for x in jax.tree.leaves(slope)) + 0 * value
        after = optax.apply_updates(params, updates), state
        return jax.tree.map(partial(jnp.where, jnp.isfinite(size)), after, before), size

    (params, state), sizes = jax.lax.scan(step, (params, state), batches)
    return params, state, sizes
