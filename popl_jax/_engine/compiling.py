"""How the solvers' kernels are compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

# For kernels of many small steps, XLA's older CPU code generator takes half as long and runs as
# fast. An unknown option is an error, so it is only for the versions that are known to have it.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None


def kernel(*static: int) -> Callable[[Callable[..., Any]], Any]:
    """`jax.jit`, with these arguments static, for a function that only the host calls."""
    return partial(jax.jit, static_argnums=static, compiler_options=_OPTIONS)


def each(in_turn: bool, function: Callable[..., Any], used: Any, *lanes: Any) -> Any:
    """Map `function` over the lanes, either one after another or all at once.

    Unlike `in_turn_on_cpu`, the device is known, so only one of the two ways is traced. One after
    another, only the first `used` lanes are run, so padding costs nothing.
    """
    if not in_turn:
        return jax.vmap(function)(*lanes)
    function = jax.jit(function)  # traced once, for its shapes and for the loop

    def lane(i: Any) -> Any:
        return function(*jax.tree.map(lambda x: x[i], lanes))

    def put(i: Any, found: Any) -> Any:
        return jax.tree.map(lambda x, own: x.at[i].set(own), found, lane(i))

    size = len(jax.tree.leaves(lanes)[0])
    blank = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), jax.eval_shape(lane, 0))
    return jax.lax.fori_loop(0, used, put, blank)
