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
from .general import GeneralRoute
from .large_market import linear_route
from .pilot import FrontierPilot
from .route import Route, SeparatedRoute


def frontier_route(problem: Problem, options: RunOptions) -> FrontierRoute | GeneralRoute:
    """The route for the models that read a frontier, and so cannot search over assets."""
    if problem.rules is not None and problem.rules.needs_search:
        raise InputError("This model cannot take max_assets or min_position. Leave them out.")
    return (GeneralRoute if problem.needs_general_solver else linear_route)(problem, options)


def mix_route(problem: Problem, options: RunOptions) -> SeparatedRoute:
    """The route for a normal market without caps."""
    if problem.rules is not None and problem.rules.needs_search:
        return SearchRoute(problem, options, linear_route)
    return frontier_route(problem, options)


def scenario_route(problem: Problem, options: RunOptions, spare: int = 0) -> ScenarioRoute:
    """The route for CVaR on scenarios, with `spare` extra holdings that return nothing."""
    normal = Problem(problem.mean, problem.risk, rules=problem.rules)
    return ScenarioRoute(problem, options, linear_route(normal, options.in_float64()), spare)


def route_for(problem: Problem, options: RunOptions) -> Route:
    """The route for any problem. This is the only place where one is chosen."""
    rules, on_scenarios = problem.rules, problem.outcomes is not None
    if rules is not None and rules.needs_search and (on_scenarios or options.method != "auto"):
        other = "risk='cvar' on scenarios" if on_scenarios else f"method={options.method!r}"
        raise InputError(
            f"{other} cannot be combined with max_assets or min_position. Leave one out."
        )
    if on_scenarios and options.method == "gradient":
        raise InputError(
            "risk='cvar' on scenarios cannot be solved with method='gradient'. Use method='auto'."
        )
    shape = problem.cap is not None, rules is not None or on_scenarios, problem.needs_general_solver
    if (solver := strategy_for(options.method, *shape).first) == "general":
        return GeneralRoute(problem, options)
    if on_scenarios:
        return scenario_route(problem, options)
    if solver == "frontier":
        return mix_route(problem, options)
    route = CappedRoute if options.method == "auto" else DirectRoute
    return route(problem, options, solver, FrontierPilot(problem, options))
