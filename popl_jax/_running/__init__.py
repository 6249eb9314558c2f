"""A checked problem → a route → batches → devices. `jobs` adds stores and clusters."""

from ._batching import Fields, allocate, box_shape, boxes, field_types, spans
from ._compiling import kernel
from ._feasible import checked_rules, constraints_among
from ._options import RunOptions
from ._paths import summed_paths
from ._placement import DeviceLike, Placement
from ._problem import Caps, Problem
from ._progress import Advance, progress_bar, stages
from ._routes import (
    Calendar,
    Lanes,
    Route,
    each_batch,
    fill_plans,
    frontier_route,
    levered,
    route_for,
    scenario_route,
)
from ._rules import MixRules
from ._stack import Estimates, Recipe, Stack, as_given
from ._windows import Windows
