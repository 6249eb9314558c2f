"""Which route a problem takes."""

from ..._base import InputError
from .._options import RunOptions
from .._problem import Problem
from ._capped import CappedRoute
from ._direct import DirectRoute
from ._frontier import FrontierRoute
from ._route import Route
from ._search import SearchRoute
from ._working_set import WorkingSetRoute

_MOST_TRACED_WHOLE = 512  # assets


def frontier_route(problem: Problem, options: RunOptions) -> FrontierRoute:
    if problem.rules is not None and problem.rules.needs_search:
        raise InputError("This model takes bounds and groups, but not max_assets or min_position.")
    return (WorkingSetRoute if problem.n > _MOST_TRACED_WHOLE else FrontierRoute)(problem, options)


def route_for(problem: Problem, options: RunOptions) -> Route:
    if options.method != "auto":
        if problem.rules is not None:
            raise InputError(f"method={options.method!r} takes no constraints. Use method='auto'.")
        return DirectRoute(problem, options, options.method)
    if problem.cap is not None:
        return CappedRoute(problem, options, "gradient")
    if problem.rules is not None and problem.rules.needs_search:
        return SearchRoute(problem, options, frontier_route)
    return frontier_route(problem, options)
