"""From what `Market.from_scenarios` is given to its scenarios."""

from typing import Any

import numpy as np

from . import _reading
from ._base import Floats, InputError, Period, checks, default_names, naming, outcomes
from ._base.outcomes import Outcomes

USUAL_COUNT, _MOST = 10_000, 10**9


def _rows(given: Any, names: Any, per_year: Any) -> tuple[Floats, list[str], Period, Any]:
    """A history is read as any other is. Simulated returns are taken as they are."""
    given = naming.as_pandas(given)
    if hasattr(given, "columns"):
        is_bare = given.index.dtype.kind in "iu" and all(x.kind in "fiu" for x in given.dtypes)
        if not is_bare or "kind" in given.attrs:
            hints = _reading.Hints(kind="returns", periods_per_year=per_year)
            clean = _reading.returns_of(given, hints, names)
            period = Period(per_year=clean.attrs["periods_per_year"])
            return clean.to_numpy(), list(clean.columns), period, clean
    values = checks.finite("returns", given)
    if values.ndim != 2 or not values.size:
        raise InputError(f"returns has shape {values.shape}; give a table of scenarios by assets.")
    if len(values) > 8 and values.min() > 0 and np.median(values[:1000]) > 0.5:
        raise InputError(
            "No return is under 0, so these look like prices or 1 + return. Give simple returns, "
            "as from load_returns."
        )
    labels = naming.given_names(names, values.shape[1]) or naming.labels_of(
        given, "columns", "returns"
    )
    per_year = None if per_year is None else checks.positive("periods_per_year", per_year)
    return values, labels or default_names(values.shape[1]), Period(per_year=per_year), None


def _in_order(probabilities: Any, given: Any, clean: Any) -> Any:
    """Reading may have sorted a history's rows."""
    index: Any = getattr(given if clean is None else clean, "index", None)
    if hasattr(probabilities, "reindex") and naming.labels_of(
        probabilities, "index", "probabilities"
    ):
        if hasattr(index, "isin") and not index.isin(probabilities.index).all():
            raise InputError("probabilities lacks some rows of the returns. Label them alike.")
        return probabilities.reindex(index) if hasattr(index, "isin") else probabilities
    if probabilities is not None and clean is not None:
        own = naming.as_pandas(given).select_dtypes("number").to_numpy()
        if own.shape != clean.shape or not np.array_equal(own, clean.to_numpy()):
            raise InputError(
                "Reading the history moved or dropped rows. Give the probabilities as a series by "
                "date, or the returns as an array."
            )
    return probabilities


def scenarios(
    returns: Any, probabilities: Any, names: Any, horizon: Any, per_year: Any, **draws: Any
) -> tuple[Outcomes, list[str], dict[str, Any]]:
    """And the assets' names, and what the market knows of its period."""
    values, labels, period, clean = _rows(returns, names, per_year)
    checks.asset_count(len(labels))
    rows = period.whole_rows("horizon", horizon)
    facts = {"horizon": rows, "periods_per_year": period.per_year}
    facts["observations"] = len(values) if len(values) > 1 else None
    if rows == 1:
        if any(x is not None for x in draws.values()):
            raise InputError("count, block and seed are for a horizon of several rows. Give one.")
        chances = outcomes.checked_chances(_in_order(probabilities, returns, clean), len(values))
        return Outcomes.of(values, chances), labels, facts
    if probabilities is not None:
        raise InputError("Rows that are compounded are drawn evenly. Leave out probabilities.")
    count = checks.whole(
        "count", USUAL_COUNT if draws["count"] is None else draws["count"], 1, _MOST
    )
    block = min(
        checks.block_length(draws["block"], len(values)), checks.whole("horizon", rows, 1, 10**6)
    )
    values = outcomes.compounded(values, rows, count, block, checks.seed(draws["seed"] or 0))
    return (
        Outcomes.of(checks.finite("The compounded returns", values), np.full(count, 1 / count)),
        labels,
        facts,
    )
