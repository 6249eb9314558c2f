"""The ways to the best mix at each α: one file each, behind the interface `Route`."""

from ._choice import frontier_route, route_for, scenario_route
from ._cvar import Lanes
from ._direct import DirectRoute
from ._leverage import levered
from ._plans import Calendar, fill_plans
from ._route import Route
from ._stack import each_batch
