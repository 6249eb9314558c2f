"""How the solvers' kernels are compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

# For kernels of many small steps, XLA's older CPU code generator takes half as long and runs as
# fast. An unknown option is an error, so it is only for the versions that are known to have it.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None


def kernel(*static: int) -> Callable[[Callable[..., Any]], Any]:
    """`jax.jit`, with these arguments static, for a function that only the host calls."""
    return partial(jax.jit, static_argnums=static, compiler_options=_OPTIONS)


def each(in_turn: bool, function: Callable[..., Any], *lanes: Any) -> Any:
    """As `in_turn_on_cpu`, where the device is known, so that only one of the ways is traced."""
    return jax.lax.map(lambda x: function(*x), lanes) if in_turn else jax.vmap(function)(*lanes)
