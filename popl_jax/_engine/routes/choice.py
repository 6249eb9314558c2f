"""Which route a problem takes."""

from popl_jax._engine.options import RunOptions
from popl_jax._engine.problem import Problem
from popl_jax._engine.routes.search.route import SearchRoute
from popl_jax._util import InputError
from popl_jax.core._solvers import strategy_for

from .capped import CappedRoute
from .cvar import ScenarioRoute
from .direct import DirectRoute
from .frontier import FrontierRoute
from .large_market import linear_route
from .pilot import FrontierPilot
from .route import Route, SeparatedRoute


def frontier_route(problem: Problem, options: RunOptions) -> FrontierRoute:
    """For the models that read a frontier, and so cannot search over assets."""
    if problem.rules is not None and problem.rules.needs_search:
        raise InputError("This model takes bounds and groups, but not max_assets or min_position.")
    return linear_route(problem, options)


def mix_route(problem: Problem, options: RunOptions) -> SeparatedRoute:
    """For a normal market without caps."""
    if problem.rules is not None and problem.rules.needs_search:
        return SearchRoute(problem, options, linear_route)
    return linear_route(problem, options)


def scenario_route(problem: Problem, options: RunOptions, spare: int = 0) -> ScenarioRoute:
    """For CVaR on scenarios, with `spare` holdings that return nothing."""
    for name, given, hint in (
        (f"method={options.method!r}", options.method != "auto", "Use method='auto'"),
        ("max_weight", problem.cap is not None, "Cap the shares with max_share="),
        ("max_assets or min_position", problem.rules and problem.rules.needs_search, "Drop them"),
    ):
        if given:
            raise InputError(f"risk='cvar' on scenarios takes no {name}. {hint}.")
    normal = Problem(problem.mean, problem.risk, rules=problem.rules)
    return ScenarioRoute(problem, options, frontier_route(normal, options.in_float64()), spare)


def route_for(problem: Problem, options: RunOptions) -> Route:
    """The route for any problem. This is the only place where one is chosen."""
    if problem.outcomes is not None:
        return scenario_route(problem, options)
    solver = strategy_for(options.method, problem.cap is not None, problem.rules is not None).first
    if solver == "frontier":
        return mix_route(problem, options)
    route = CappedRoute if options.method == "auto" else DirectRoute
    return route(problem, options, solver, FrontierPilot(problem, options))
