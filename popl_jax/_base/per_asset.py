"""Arguments that have a number for each asset: one for all, a list, or a mapping from names."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from . import checks, naming
from .checks import Floats
from .errors import InputError, listed


def places_of(what: str, assets: Any, names: list[str]) -> list[int]:
    by_name, places = {name: i for i, name in enumerate(names)}, []
    for asset in assets:
        is_position = isinstance(asset, Integral) and 0 <= int(asset) < len(names)
        if str(asset) not in by_name and not is_position:
            raise InputError(
                f"{what} names {asset!r}, which the market lacks. It has {listed(names)}."
            )
        places.append(by_name.get(str(asset), asset))
    return places


def by_asset(what: str, given: Any, names: list[str], default: float) -> Floats:
    """One number, one for each asset, or a mapping from some of them, as one for each."""
    given = naming.as_pandas(given)
    values = np.full(len(names), default, float)
    if isinstance(given, Mapping) or naming.labels_of(given, "index", what):
        naming.unique_names(given.keys(), what)
        places = places_of(what, given.keys(), names)
        values[places] = checks.numbers(what, [x for _, x in given.items()])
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
