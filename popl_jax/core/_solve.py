"""`core.solve`: one point as a pure JAX function."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from popl_jax._util.argument_types import Method, check_choice

from ._arguments import for_each_asset, market_arrays, one_number, risk_multiple, rules_with_fee
from ._control import only_where, standard_promotion
from ._derivatives import Inputs, ruled_tangent, tangent
from ._general import solve_point
from ._held import Held, held_bounds, mix_of
from ._problem import (
    Flag,
    Matrix,
    Moments,
    Region,
    Rules,
    Scalar,
    Solution,
    Vector,
    default_tolerance,
    is_covariance,
)
from ._sharding import in_their_mesh, on_own_device, varying_like
from ._solvers import RETRIES, Outcome, Strategy, solve_with, strategy_for


class _Arguments(NamedTuple):
    mean: Vector
    cov: Matrix
    alpha: Scalar
    region: Region
    tol: Scalar
    rules: Rules | None

    def inputs(self) -> Inputs:
        return Inputs(
            self.mean,
            (self.cov + self.cov.T) / 2,
            risk_multiple(self.alpha),
            self.region,
            self.rules,
        )


def _in_range(inputs: Inputs) -> Flag:
    is_finite = jnp.all(jnp.isfinite(inputs.mean)) & jnp.isfinite(inputs.k)
    return is_finite & (inputs.k > 0) & inputs.region.is_valid()


@partial(jax.jit, static_argnums=0)
def _first_try(solver: str, arguments: _Arguments) -> tuple[Outcome, Flag, tuple]:
    """An outcome, whether it deserves another try, and the problem for that."""
    # GPUs otherwise multiply float32 at a precision too low to certify.
    with jax.default_matmul_precision("highest"):
        inputs, is_sound = arguments.inputs(), is_covariance(arguments.cov)
        # This also keeps the check's LAPACK call apart from the solver's; `_control` says why.
        market = Moments.of(inputs.mean, jnp.where(is_sound, inputs.cov, 0))
        valid = is_sound & _in_range(inputs)
        # A NaN ends the iterations at once, so an invalid lane holds up no other.
        problem = (
            market,
            jnp.where(valid, inputs.k, jnp.nan),
            inputs.region,
            arguments.tol,
            inputs.rules,
        )
        outcome = solve_with(solver, *problem)
    # The certificate assumes valid input. Traced values cannot raise, so they are marked.
    converged = outcome.solution.converged
    if inputs.rules is not None:  # the ceiling is −∞ where they conflict
        valid &= jnp.all(jnp.isfinite(inputs.rules.lower)) & (outcome.slope != -jnp.inf)
    marked = jax.tree.map(lambda field: jnp.where(valid, field, jnp.nan), outcome.solution)
    marked = marked._replace(converged=converged & valid)
    return outcome._replace(solution=marked), valid & ~converged, problem


@jax.jit
def _general(arguments: _Arguments) -> Solution:
    """Solve by the general solver, which has derivatives of its own."""
    inputs, is_sound = arguments.inputs(), is_covariance(jax.lax.stop_gradient(arguments.cov))
    assert inputs.rules is not None
    valid = is_sound & _in_range(inputs)
    market = Moments.of(inputs.mean, jnp.where(is_sound, inputs.cov, 0))
    found = solve_point(
        market, jnp.where(valid, inputs.k, jnp.nan), inputs.region, inputs.rules, arguments.tol
    )
    lost = jnp.where(valid & ~jnp.isnan(found.gamma), 1, jnp.nan).astype(inputs.k.dtype)
    return Solution(*(field * lost for field in found[:-1]), found.converged & valid)  # type: ignore[call-arg]


def _solved(strategy: Strategy, arguments: _Arguments) -> Outcome:
    outcome, failed, problem = _first_try(strategy.first, arguments)
    if strategy.retry is None:
        return outcome
    return only_where(failed, RETRIES[strategy.retry], outcome, problem)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(strategy: Strategy, arguments: _Arguments) -> Outcome:
    return on_own_device(partial(_solved, strategy), arguments)


@jax.jit
def _held(arguments: _Arguments, solution: Solution) -> Held:
    mean, cov, k, _, rules = arguments.inputs()
    assert rules is not None
    with jax.default_matmul_precision("highest"):
        return held_bounds(Moments.of(mean, cov), k, rules, mix_of(solution))


@jax.jit
def _with_tangents(arguments: _Arguments, changes: _Arguments) -> tuple[Inputs, Inputs]:
    return jax.jvp(_Arguments.inputs, (arguments,), (changes,))


@jax.jit
@partial(jax.checkpoint, prevent_cse=False)  # so that only the derivatives asked for are compiled
def _change(
    inputs: Inputs, tangents: Inputs, outcome: Outcome, held: Held | None
) -> dict[str, jax.Array]:
    """The tangent of each field of the solution; NaN if the input was invalid."""
    with jax.default_matmul_precision("highest"):
        if held is None:
            fields = tangent(inputs, tangents, outcome)
        else:
            fields = ruled_tangent(inputs, tangents, outcome, held)
    poison = jnp.where(jnp.isnan(outcome.solution.gamma), jnp.nan, 1).astype(inputs.k.dtype)
    return {name: poison * change for name, change in fields.items()}


@_optimum.defjvp
@standard_promotion
def _optimum_jvp(
    strategy: Strategy, primals: tuple[_Arguments], tangents: tuple[_Arguments]
) -> tuple[Outcome, Outcome]:
    outcome = _optimum(strategy, *primals)
    still = jax.tree.map(jax.custom_derivatives.zero_from_primal, outcome)
    held = None
    if primals[0].rules is not None:
        held = on_own_device(_held, *jax.lax.stop_gradient((primals[0], outcome.solution)))
    with in_their_mesh(primals):
        changes = _change(*_with_tangents(*primals, *tangents), outcome, held)
    return outcome, still._replace(solution=still.solution._replace(**changes))


@standard_promotion
def solve(
    mean: ArrayLike,
    cov: ArrayLike,
    alpha: ArrayLike,
    rate: ArrayLike = 0.0,
    limit: ArrayLike = 0.0,
    *,
    method: Method = "auto",
    tol: ArrayLike | None = None,
    max_weight: ArrayLike | None = None,
    deposit_rate: ArrayLike | None = None,
    constraints: Any = None,
    short_fee: ArrayLike | None = None,
) -> Solution:
    """Solve one point. Composes with `jax.jit`, `jax.vmap` and `jax.grad`.

    The precision is that of `mean` and `cov`; `tol` defaults to 1e-8 in float64 and 1e-4 in
    float32. Wrong shapes raise `InputError`. Wrong values cannot raise under `jit`: they give NaN
    and `converged` false. Nothing warns here, so check `converged`.

    `constraints` may have any field except `max_assets` and `min_position`, with assets by position
    or by a mask. Their numbers and masks may be traced, and the solution has derivatives in them.

    Examples:
        >>> import jax
        >>> market = pj.load("port0")
        >>> slope = jax.grad(lambda mean: pj.core.solve(mean, market.cov, 0.2).gamma)(market.mean)
        >>> np.asarray(slope, float).round(2)  # which is the weights
        array([0.44, 0.24, 0.23, 0.1 ])
    """
    check_choice("method", method, Method)
    given = rate, limit, tol, max_weight, deposit_rate
    arguments, is_general = _checked(mean, cov, alpha, constraints, short_fee, *given)
    strategy = strategy_for(method, max_weight is not None, constraints is not None, is_general)
    return (
        _general(arguments)
        if strategy.first == "general"
        else _optimum(strategy, arguments).solution
    )


def solve_once(mean: ArrayLike, cov: ArrayLike, alpha: ArrayLike, constraints: Any) -> Solution:
    """`auto` with no loan and no second try, which under `jit` is most of what is compiled."""
    arguments = _checked(mean, cov, alpha, constraints, None, 0, 0, None, None, None)[0]
    return _optimum(Strategy("frontier", None), arguments).solution


def _checked(
    mean: ArrayLike,
    cov: ArrayLike,
    alpha: ArrayLike,
    constraints: Any,
    short_fee: ArrayLike | None,
    rate: ArrayLike,
    limit: ArrayLike,
    tol: ArrayLike | None,
    max_weight: ArrayLike | None,
    deposit_rate: ArrayLike | None,
) -> tuple[_Arguments, bool]:
    """The arguments as arrays of one type, and whether they need the general solver.

    Wrong shapes are refused.
    """
    mean, cov = market_arrays(mean, cov)
    scalar = partial(one_number, dtype := mean.dtype)
    cap = None if max_weight is None else for_each_asset("max_weight", max_weight, jnp.inf, mean)
    region = Region(
        scalar("rate", rate),
        scalar("limit", limit),
        cap,
        None if deposit_rate is None else scalar("deposit_rate", deposit_rate),
    )
    tol = scalar("tol", default_tolerance(dtype) if tol is None else tol)
    rules, is_general = rules_with_fee(constraints, short_fee, mean)
    arguments = _Arguments(mean, cov, scalar("alpha", alpha), region, tol, rules)
    return varying_like(arguments, arguments), is_general
