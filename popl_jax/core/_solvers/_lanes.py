"""Batching of work in which each lane owns a matrix."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax


def in_turn_on_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under vmap, run the lanes one after another on a CPU, and all at once elsewhere.

    Each matrix then stays in the cache. It also keeps clear of batched LAPACK calls, two of which
    at once can deadlock the thread pool of jaxlib 0.10.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list[bool], *arguments: Any) -> tuple[Any, Any]:
        def one(lane: list[Any]) -> Any:
            return function(*(a if x is None else x for a, x in zip(arguments, lane, strict=True)))

        lanes = [a if has_lanes else None for a, has_lanes in zip(arguments, batched, strict=True)]
        result = lax.platform_dependent(
            lanes, cpu=lambda lanes: lax.map(one, lanes), default=jax.vmap(one)
        )
        return result, jax.tree.map(lambda _: True, result)

    return wrapped
