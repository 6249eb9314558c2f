"""The ways to the best mix at each α: one file each, behind the interface `Route`."""

from .._options import RunOptions
from .._problem import Problem
from ._capped import CappedRoute
from ._direct import DirectRoute
from ._frontier import FrontierRoute
from ._route import Route
from ._stack import each_batch


def route_for(problem: Problem, options: RunOptions) -> Route:
    if options.method != "auto":
        return DirectRoute(problem, options, options.method)
    if problem.cap is not None:
        return CappedRoute(problem, options, "gradient")
    return FrontierRoute(problem, options)
