"""The problems that the general solver is given: one point of one market, and parts of a plan."""

import jax
from jaxtyping import Array, Float

from .._problem import AnyArray, Moments, Region, Rules, Scalar, Solution, allowed_gap
from .._solvers import Mix, with_loan
from ._optimum import optimum
from ._program import Hinges, Program, Root, root_of


def tail_of(
    centred: Float[Array, "scenarios n"], chances: Float[Array, " scenarios"], alpha: Scalar
) -> Hinges:
    """The mean of the worst α of scenarios from which the mean has been taken."""
    return Hinges(centred[:, None], 0 * chances, chances / alpha, 0 * chances, 1 + 0 * alpha)


def trading_costs(cost: AnyArray, start: AnyArray) -> Hinges:
    """Trading costs as hinge penalties, for a cost by period and asset, in NumPy or JAX. A cost on
    |trade| equals that cost on the trade, plus twice it on the trade's negative part.
    """
    xp, (periods, n), flat = cost.__array_namespace__(), cost.shape, cost.ravel()
    trades = xp.eye(flat.size, dtype=cost.dtype) - xp.eye(flat.size, k=-n, dtype=cost.dtype)
    before, no_level = xp.pad(start, (0, flat.size - n)), xp.zeros((), dtype=cost.dtype)
    return Hinges(trades.reshape(-1, periods, n), -before, 2 * flat, -flat, no_level)


def for_periods(rules: Rules, periods: int) -> Rules:
    """The same rules in each period of a plan. A limit on turnover is for the first only."""
    xp = rules.lower.__array_namespace__()
    each = jax.tree.map(lambda x: xp.stack([x] * periods), rules)
    if rules.previous is None:
        return each
    never = xp.sum(xp.abs(rules.previous) + rules.upper - rules.lower) + 1
    return each._replace(max_turnover=xp.stack([rules.max_turnover, *[never] * (periods - 1)]))


def solve_point(
    market: Moments, risk: Scalar | Hinges, region: Region, rules: Rules, tol: Scalar
) -> Solution:
    """`risk` is k, or the tail of the scenarios. With no caps, the mix is solved alone."""
    with jax.default_matmul_precision("highest"):
        root = Root(root_of(market.cov)[None])
    program = Program(market.mean[None], root, jax.tree.map(lambda x: x[None], rules))
    program = (
        program._replace(hinges=risk) if isinstance(risk, Hinges) else program._replace(k=risk)
    )
    if region.cap is None:
        found = optimum(program, market.scale, tol * market.scale)
        mix = Mix(found.value, found.expected_return, found.volatility, found.gap, found.weights[0])
        return with_loan(mix, region, tol, market.scale)
    found = optimum(
        program._replace(region=region), market.scale, allowed_gap(tol, market.scale, region.limit)
    )
    return Solution(found.value, found.weights[0], found.loan[0], *found[3:])
