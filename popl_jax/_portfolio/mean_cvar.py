"""The best mean of the worst α, for a least mean: on a normal market, and on scenarios."""

import jax
import numpy as np

from popl_jax._engine import (
    Fields,
    GeneralRoute,
    Lanes,
    Problem,
    RunOptions,
    route_for,
    scenario_route,
)
from popl_jax._market import factors
from popl_jax._market.constraints.mix_rules import MixRules
from popl_jax._market.normal import quantile_like_tail, risk_multiple
from popl_jax._util import Floats
from popl_jax.core._problem import Rules

_DUST = 1e-11  # what an interior point leaves of no loan


def _programs(
    problem: Problem, width: int, points: Fields, start: Floats
) -> tuple[Floats, Floats, Rules]:
    """The loan is one more holding, which returns nothing and costs its rate."""
    n, (target, rate, limit) = problem.n, (points[x] for x in ("target", "rate", "limit"))
    limit = limit * (rate < problem.mean.max())  # a higher rate lowers both the mean and γ
    rate = rate * (limit > 0)
    rules, count = problem.rules or MixRules.simplex(n), target.size
    cone = rules.cone()
    rows = np.zeros((count, 2 + len(cone), width))
    rows[:, 0, :n], rows[:, 0, n], rows[:, 2:, :n] = 1, -1, cone
    # The mean is measured from the best mix's. Otherwise, at a target near that, the rows of the
    # budget and of the target are almost one row, and the solver cannot meet both to rounding.
    mix = None if problem.rules is None else rules.some_mix(problem.mean)
    best = problem.mean.max() if mix is None else problem.mean @ mix
    rows[:, 1, :n] = (problem.mean - best) / problem.scale
    rows[:, 1, n] = (best - rate) * (limit > 0) / problem.scale
    least, upper, bonus = (
        np.zeros(rows.shape[:2]),
        np.zeros((count, width)),
        np.zeros((count, width)),
    )
    # No holdings can reach this, so it binds nothing.
    most = np.repeat(2 * (1 + limit)[:, None], rows.shape[1], axis=1)
    most[:, 1] *= 2 + rate / problem.scale
    least[:, 0], most[:, 0], least[:, 1] = (
        1,
        1,
        np.maximum((target - best) / problem.scale, -most[:, 1]),
    )
    upper[:, :n], upper[:, n], bonus[:, n] = 2 + limit[:, None], limit, -rate
    start = np.pad(np.column_stack([start, start.sum(axis=1) - 1]), ((0, 0), (0, width - n - 1)))
    return start.clip(0, upper), bonus, Rules(0 * upper, upper, rows, least, most)  # type: ignore[arg-type]


def _on_scenarios(problem: Problem, options: RunOptions, points: Fields, start: Floats) -> Fields:
    """The best CVaR for each target that binds, by a linear program."""
    route, (alpha, limit) = (
        scenario_route(problem, options, spare=1),
        (points["alpha"], points["limit"]),
    )
    allowed = min(options.tol, 1e-8) * problem.scale * (1 + limit)
    programs = _programs(problem, route.width, points, start)
    found = route.solve_lanes(Lanes(alpha, *programs, np.full(alpha.size, problem.scale), allowed))
    weights, loan = found["weights"][:, : problem.n], found["weights"][:, problem.n]
    loan = loan * (loan > _DUST)
    return found | {
        "weights": weights,
        "loan": loan,
        "expected_return": weights @ problem.mean - loan * points["rate"],
        "volatility": np.sqrt(np.maximum(factors.variances(problem.risk, weights), 0)),
    }


def _on_normal(points: Fields, least_variance: Fields) -> Fields:
    k = risk_multiple(quantile_like_tail(points["alpha"]))
    mean, risk, gap = (least_variance[x] for x in ("expected_return", "volatility", "gap"))
    could_fall = gap / np.maximum(risk + np.sqrt(np.maximum(risk**2 - gap, 0)), gap**0.5 + 1e-300)
    return least_variance | {"gamma": mean - k * risk, "gap": k * could_fall}


def fill(problem: Problem, options: RunOptions, inputs: Fields, out: Fields) -> None:
    """`out` comes with the least variance for each target, and is left with the best γ.

    γ is concave, so a target either leaves the free optimum alone or is met exactly.
    """
    can = out["reachable"]
    points = {name: np.broadcast_to(x, can.shape)[can] for name, x in inputs.items()}
    if not can.any():
        return
    route = route_for(problem, options)
    found = route.points(points["alpha"].shape, *(points[x] for x in ("alpha", "rate", "limit")))
    if (binds := found["expected_return"] < points["target"]).any():
        bound = jax.tree.map(lambda x: x[binds], points)
        known = {name: x[can][binds] for name, x in out.items()}
        if problem.outcomes is None:
            better = _on_normal(bound, known)
        elif isinstance(route, GeneralRoute):
            # The least variance has found the highest mean, if the target is that to rounding.
            target = np.minimum(bound["target"], known["expected_return"] + 1e-9 * problem.scale)
            better = route.best(
                bound["alpha"], {"rate": bound["rate"], "limit": bound["limit"], "target": target}
            )
        else:
            better = _on_scenarios(problem, options, bound, known["weights"])
            better["converged"] = better["gap"] <= options.tol * problem.scale * (
                1 + bound["limit"]
            )
        for name, values in found.items():
            values[binds] = better[name]
    for name, values in found.items():
        out[name][can] = values
