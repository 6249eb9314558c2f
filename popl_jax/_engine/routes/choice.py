"""Which route a problem takes."""

from dataclasses import replace

from popl_jax._engine.options import RunOptions
from popl_jax._engine.problem import Problem
from popl_jax._engine.routes.search.route import SearchRoute
from popl_jax._util import InputError

from .capped import CappedRoute
from .cvar import NormalTailRoute, ScenarioRoute
from .direct import DirectRoute
from .frontier import FrontierRoute
from .large_market import linear_route
from .pilot import FrontierPilot
from .route import Route, SeparatedRoute


def frontier_route(problem: Problem, options: RunOptions) -> FrontierRoute:
    if problem.rules is not None and problem.rules.needs_search:
        raise InputError("This model takes bounds and groups, but not max_assets or min_position.")
    return linear_route(problem, options)


def mix_route(problem: Problem, options: RunOptions) -> SeparatedRoute:
    if problem.rules is not None and problem.rules.needs_search:
        return SearchRoute(problem, options, linear_route)
    return linear_route(problem, options)


def scenario_route(problem: Problem, options: RunOptions, spare: int = 0) -> ScenarioRoute:
    for name, given, mend in (
        (f"method={options.method!r}", options.method != "auto", "Use method='auto'"),
        ("max_weight", problem.cap is not None, "Cap the shares with max_share (--max-share)"),
        ("max_assets or min_position", problem.rules and problem.rules.needs_search, "Drop them"),
    ):
        if given:
            raise InputError(f"risk='cvar' on scenarios takes no {name}. {mend}.")
    normal = Problem(problem.mean, problem.risk, rules=problem.rules)
    return ScenarioRoute(problem, options, frontier_route(normal, options.in_float64()), spare)


def route_for(problem: Problem, options: RunOptions) -> Route:
    if problem.outcomes is not None:
        return scenario_route(problem, options)
    if problem.is_cvar:
        return NormalTailRoute(route_for(replace(problem, is_cvar=False), options))
    if options.method != "auto":
        if problem.rules is not None:
            raise InputError(f"method={options.method!r} takes no constraints. Use method='auto'.")
        return DirectRoute(problem, options, options.method, FrontierPilot(problem, options))
    if problem.cap is not None:
        return CappedRoute(problem, options, "gradient", FrontierPilot(problem, options))
    return mix_route(problem, options)
