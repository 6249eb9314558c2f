"""A certified optimum of the general problem, and its derivatives.

No iteration is differentiated. The optimality conditions at the last point of the central path are
linearised, which is the solver's own Newton system with the inputs' change as its residual.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._control import in_turn_on_cpu, select, standard_promotion
from .._problem import Flag, Matrix, Scalar, Vector
from .._sharding import on_own_device, varying_like
from ._active_set import from_neighbour
from ._interior import Found, solved, step
from ._newton import Equations, Layout, Stacked, State
from ._program import ByPeriod, Conic, Holdings, Program

_CENTRING_STEPS = 4  # off the central path, a cone's scaling misstates its curvature


class Answer(NamedTuple):
    """A solution in the market's own units. The optimum lies between `value` and `value + gap`."""

    value: Scalar
    weights: Holdings
    loan: ByPeriod
    expected_return: Scalar
    volatility: Scalar
    gap: Scalar
    converged: Flag


def _solved(program: Program, allowed: Scalar) -> Found:
    with jax.default_matmul_precision("highest"):
        return solved(Conic.of(program), allowed)


@jax.custom_jvp
def _found(program: Program, allowed: Scalar) -> Found:
    return on_own_device(in_turn_on_cpu(_solved), program, allowed)


def _centred(program: Program, state: State) -> State:
    layout = Layout.of(Conic.of(program))

    def centre(_: int, state: State) -> State:
        after = step(layout, state, only_centres=True)
        return select(jnp.all(jnp.isfinite(after.y)), after, state)

    with jax.default_matmul_precision("highest"):
        return jax.lax.fori_loop(0, _CENTRING_STEPS, centre, state)


def _newton_solve(program: Program, state: State, side: Stacked) -> Stacked:
    with jax.default_matmul_precision("highest"):
        return Equations(Layout.of(Conic.of(program)), state).solver(refinements=4)(side)


@_found.defjvp
@standard_promotion
def _found_jvp(
    primals: tuple[Program, Scalar], tangents: tuple[Program, Scalar]
) -> tuple[Found, Found]:
    found, program = _found(*primals), primals[0]
    still, state = jax.lax.stop_gradient((program, found.state))
    state = on_own_device(in_turn_on_cpu(_centred), still, state)
    with jax.default_matmul_precision("highest"):
        equations = Equations(Layout.of(Conic.of(still)), state)
        drift = jax.jvp(
            lambda x: Layout.of(Conic.of(x)).residuals(state), (program,), tangents[:1]
        )[1]
        side = equations.side(drift, *jax.tree.map(jnp.zeros_like, (state.slack, state.cones)))
        solve = lambda _, x: on_own_device(in_turn_on_cpu(_newton_solve), still, state, x)  # noqa: E731
        change = jax.lax.custom_linear_solve(equations.times, side, solve, symmetric=True)[
            : state.y.size
        ]
        holdings = jax.jvp(
            lambda x, y: Conic.of(x).holdings(y), (program, state.y), (tangents[0], change)
        )[1]
    zeros = jax.tree.map(jax.custom_derivatives.zero_from_primal, found)
    return found, zeros._replace(holdings=holdings, level=Conic.of(still).level(change))


def optimum(program: Program, scale: Scalar, allowed: Scalar) -> Answer:
    """Solve to within the gap `allowed`. Where no holdings keep the rules, the figures are NaN."""
    scale, allowed = jax.lax.stop_gradient((scale, allowed))
    program = program._replace(appetite=jnp.asarray(program.appetite, scale.dtype)).over(scale)
    program = varying_like(program, program)
    return _answer(program, _found(program, allowed / scale), scale, allowed)


def optimum_near(
    program: Program, cov: Matrix, start: Vector, scale: Scalar, allowed: Scalar
) -> Answer:
    """A quick try for a mix, from the best at a nearby k. It may not converge. The program and
    its covariance are in units of the `scale` already."""
    with jax.default_matmul_precision("highest"):
        mix, bound = in_turn_on_cpu(from_neighbour)(Conic.of(program), cov, start)
        mix = jnp.where(jnp.abs(mix) > 8 * program.eps, mix, 0)[None]
        holdings, level = jnp.clip(mix, program.rules.lower, program.rules.upper), 0 * scale
        figures = program.figures(holdings, level)
        value = jnp.where(program.allows(holdings, figures), figures.value, -jnp.inf)
    return _answer(program, Found(holdings, level, value, bound, None), scale, allowed)  # type: ignore[arg-type]


def _answer(program: Program, found: Found, scale: Scalar, allowed: Scalar) -> Answer:
    with jax.default_matmul_precision("highest"):
        value, mean, risk, loan = program.figures(found.holdings, found.level)
    gap = jax.lax.stop_gradient(jnp.maximum(found.bound - found.value, 0) + 8 * program.eps) * scale
    numbers = value * scale, found.holdings, loan, mean * scale, risk * scale, gap
    lost = jnp.where(jnp.isfinite(found.value), 1, jnp.nan).astype(scale.dtype)
    return Answer(*(x * lost for x in numbers), gap <= allowed)  # type: ignore[call-arg]
