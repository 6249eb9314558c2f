"""Running `core` from the host: padding, batches, devices and working sets.

`jobs` adds stores and clusters.
"""

from .batching import Fields, allocate, box_shape, boxes, field_types, spans
from .compiling import kernel
from .general_plans import fill_general_plans
from .leverage import expand, levered
from .many_markets import each_batch, on_scenarios
from .options import RunOptions
from .placement import DeviceLike, Placement
from .plans import Calendar, fill_plans
from .problem import Caps, Problem
from .progress import Advance, progress_bar, stages
from .replay import ReplayWindows
from .routes.choice import frontier_route, route_for, scenario_route
from .routes.cvar import Lanes
from .routes.general import GeneralRoute
from .routes.route import Route
from .simulation import summed_paths
