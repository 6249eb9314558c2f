"""Plans with short positions, or with a limit on tracking error or turnover."""

from dataclasses import replace

import numpy as np

from popl_jax._market import covariance
from popl_jax._market.normal import risk_multiple
from popl_jax._util import Floats, checks
from popl_jax.core._general import Hinges, Program, Root, for_periods, trading_costs
from popl_jax.core._problem import Region, allowed_gap

from .batching import Fields
from .options import RunOptions
from .plans import Calendar
from .routes.general import GeneralRoute, solve_lanes

_NO_TRADE = 1e-8  # what an interior point leaves of one


def _costs(calendar: Calendar) -> Hinges | None:
    if not (has_cost := calendar.cost.ravel() > 0).any():
        return None
    checks.fits_in_memory(80 * has_cost.size**2, "Plan for fewer periods or assets.", "This plan")
    *each, has_level = trading_costs(calendar.cost, calendar.start)
    return Hinges._make([*(x[has_cost] for x in each), has_level])


def fill_general_plans(
    calendar: Calendar, points: list[Floats], options: RunOptions, out: Fields
) -> None:
    """Fill `out` as `fill_plans` does. The turnover limit applies to the first period."""
    first, (periods, n), (alpha, rate, limit) = calendar.problems[0], calendar.cost.shape, points
    assert first.rules is not None
    rules = for_periods(first.rules.padded(n, np.dtype(float)), periods)
    root = Root(calendar.each(lambda problem: covariance.root(problem.cov)))
    region = Region(calendar.period_rates, np.zeros(()), first.cap)  # type: ignore[arg-type]
    program = Program(calendar.mean, root, rules, region=region, hinges=_costs(calendar))  # type: ignore[arg-type]
    lanes = {"k": risk_multiple(alpha), "rate": rate, "limit": limit}
    lanes["allowed"] = allowed_gap(options.tol, calendar.scale, limit)
    found = solve_lanes(program, calendar.scale, lanes, options)._asdict()
    for problem in dict.fromkeys(calendar.problems) if not found["converged"].all() else ():
        GeneralRoute(replace(problem, rules=first.rules), options).best_mean()  # which may refuse
    trades = np.diff(
        found["weights"], axis=1, prepend=np.broadcast_to(calendar.start, (alpha.size, 1, n))
    )
    found |= {"gamma": found["value"], "trades": np.where(np.abs(trades) < _NO_TRADE, 0, trades)}
    found["cost"] = (np.abs(trades) * calendar.cost).sum(axis=-1)
    found["expected_return"] -= found["cost"].sum(axis=-1)
    for name, values in out.items():
        values[...] = found[name]
