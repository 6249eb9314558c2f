"""A table of scenarios with a column of their probabilities, as the market that it states."""

from dataclasses import replace

import numpy as np

from popl_jax._io.table import Hints, RawTable, Stated
from popl_jax._market.empirical import EmpiricalDistribution, checked_chances
from popl_jax._util import InputError

from . import audit, value_kind


def stated_scenarios(table: RawTable, hints: Hints) -> Stated | None:
    """The market of scenarios in the table; None if no column holds probabilities."""
    place = audit.probability_column(table.names, table.values)
    if place is None or table.names[place] in (hints.columns or ()):
        return None
    if (blank := np.argwhere(np.isnan(table.values))).size:
        where = table.locate(*map(int, blank[0]))
        raise InputError(f"{where} is blank, and a scenario needs every number. Fill it in.")
    chances = table.values[:, place]
    chances = chances / 100 if abs(chances.sum() - 100) < 0.1 else chances
    table = table.only([i for i in range(len(table.names)) if i != place])
    if hints.kind not in (None, "returns"):
        raise InputError("Scenarios with probabilities must be simple returns. Leave out `kind`.")
    percent = value_kind.decide(table, replace(hints, kind="returns"), np.arange(chances.size))[1]
    returns, chances = (
        table.values / (100 if percent else 1),
        checked_chances(chances, chances.size),
    )
    return Stated(
        *EmpiricalDistribution.of(returns, chances).moments(),
        table.names,
        scenarios=(returns, chances),
    )
