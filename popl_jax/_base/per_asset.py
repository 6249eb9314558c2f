"""Arguments that have a number for each asset: one for all, a list, or a mapping from names."""

from typing import Any

import numpy as np

from . import checks, naming, picking
from .checks import Floats
from .errors import InputError, listed


def by_asset(
    what: str, given: Any, names: list[str], default: float, wider: bool = False
) -> Floats:
    """One number, one for each asset, or a mapping from some of them, as one for each.

    A mapping that may be `wider` can have other assets too, as long as it has one of these.
    """
    given = naming.as_pandas(given)
    values = np.full(len(names), default, float)
    if picking.is_labelled(given, what, names):
        known = picking.entries(what, given, names, wider) or picking.entries(what, given, names)
        values[list(known)] = checks.numbers(what, list(known.values()))
    elif given is not None:
        if (numbers := checks.numbers(what, given)).shape not in ((), values.shape):
            raise InputError(
                f"{what} has shape {numbers.shape}; give one number, {len(names)} numbers, "
                "or a mapping from asset names."
            )
        values[:] = numbers
    return values


def trading_costs(cost: Any, names: list[str]) -> Floats:
    costs = by_asset("cost", cost, names, np.nan)
    if np.isnan(costs).any():
        lacking = listed(names[i] for i in np.flatnonzero(np.isnan(costs)))
        raise InputError(f"cost has no number for {lacking}. Give one for every asset.")
    return checks.within_unit("cost", costs)
