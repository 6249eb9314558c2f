"""From what `Market.from_scenarios` is given to its scenarios."""

from typing import Any

import numpy as np

from popl_jax import _io
from popl_jax._market import empirical
from popl_jax._market.data import MarketData
from popl_jax._market.empirical import EmpiricalDistribution
from popl_jax._market.period import Period
from popl_jax._util import DataWarning, Floats, InputError, checks, default_names, naming, warn

USUAL_COUNT, _MOST = 10_000, 10**9


def _with_own_probabilities(returns: Any, probabilities: Any) -> tuple[Any, Any]:
    """The returns without any column of probabilities, and the probabilities."""
    if not hasattr(frame := naming.as_pandas(returns), "select_dtypes"):
        return returns, probabilities
    numbers = frame.select_dtypes("number")
    place = _io.probability_column(list(map(str, numbers)), numbers.to_numpy(float))
    if place is None:
        return returns, probabilities
    own = numbers.iloc[:, place]
    if probabilities is not None:
        given = checks.numbers("probabilities", _by_row(probabilities, frame))
        if given.shape != own.shape or not np.allclose(given * own.sum(), own):
            raise InputError(
                f"Column {own.name!r} holds other probabilities than those given. Remove one."
            )
    return frame.drop(columns=own.name), own if probabilities is None else probabilities


def _rows(given: Any, names: Any, per_year: Any) -> tuple[Floats, list[str], Period, Any]:
    """A history is read as any other is. Simulated returns are taken as they are."""
    given = naming.as_pandas(given)
    if hasattr(given, "columns"):
        is_bare = given.index.dtype.kind in "iu" and all(x.kind in "fiu" for x in given.dtypes)
        if not is_bare or "kind" in given.attrs:
            hints = _io.Hints(kind="returns", periods_per_year=per_year, has_options=False)
            clean = _io.without_failed(_io.returns_of(given, hints, names))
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
    if (lowest := values.min()) < -1:
        warn(
            f"A scenario has a return of {lowest:g}, which is a loss of more than everything. If "
            "1.5 means 1.5%, divide the returns by 100.",
            DataWarning,
        )
    labels = naming.given_names(names, values.shape[1]) or naming.labels_of(
        given, "columns", "returns"
    )
    per_year = None if per_year is None else checks.positive("periods_per_year", per_year)
    return values, labels or default_names(values.shape[1]), Period(per_year=per_year), None


def _by_row(probabilities: Any, frame: Any) -> Any:
    """A series in the order of the frame's rows, if it has labels. 0, 1, 2… may be labels too."""
    if not hasattr(index := getattr(frame, "index", None), "isin"):
        return probabilities
    assert index is not None
    wanted = list(map(str, index)) if index.dtype.kind in "iu" else ()
    if not naming.labels_of(probabilities, "index", "probabilities", wanted):
        return probabilities
    if not index.isin(probabilities.index).all():
        raise InputError("probabilities lacks some rows of the returns. Give both the same labels.")
    return probabilities.reindex(index).to_numpy()


def _in_order(probabilities: Any, given: Any, clean: Any) -> Any:
    """Reading may have sorted a history's rows, and has numbered undated ones afresh."""
    given = naming.as_pandas(given)
    if (
        clean is not None
        and hasattr(probabilities, "reindex")
        and probabilities.index.dtype.kind not in "iu"
    ):
        return _by_row(probabilities, clean if clean.index.dtype.kind == "M" else given)
    probabilities = _by_row(probabilities, given)
    if probabilities is not None and clean is not None:
        own = given.select_dtypes("number").to_numpy()
        if own.shape != clean.shape or not np.array_equal(own, clean.to_numpy()):
            raise InputError(
                "Reading the history moved or dropped rows. Give the probabilities as a series by "
                "date, or the returns as an array."
            )
    return probabilities


def market_of_scenarios(
    returns: Any, probabilities: Any, names: Any, horizon: Any, per_year: Any, **draws: Any
) -> MarketData:
    """Check the arguments of `Market.from_scenarios`, and make its scenarios."""
    returns, probabilities = _with_own_probabilities(returns, probabilities)
    values, labels, period, clean = _rows(returns, names, per_year)
    implausible = {} if clean is None else _io.fact(clean, "doubts") or {}
    checks.asset_count(len(labels))
    rows = period.whole_rows("horizon", horizon)
    if rows == 1:
        if any(x is not None for x in draws.values()):
            raise InputError(
                "count, block and seed apply only to a horizon of several rows. Give such a "
                "horizon, or leave them out."
            )
        chances = empirical.checked_chances(_in_order(probabilities, returns, clean), len(values))
        scenarios = EmpiricalDistribution.of(values, chances)
    elif probabilities is not None:
        raise InputError(
            "Over a horizon, every row is drawn with equal probability. Leave out probabilities."
        )
    else:
        scenarios = _compounded(values, rows, **draws)
    return MarketData.checked(
        *scenarios.moments(),
        labels,
        scenarios,
        horizon=rows,
        observations=len(values) if len(values) > 1 else None,
        periods_per_year=period.per_year,
        implausible=implausible,
    )


def _compounded(
    returns: Floats, rows: int, count: Any, block: Any, seed: Any
) -> EmpiricalDistribution:
    """Equally likely scenarios that are each `rows` long, by the block bootstrap."""
    count = checks.whole("count", USUAL_COUNT if count is None else count, 1, _MOST)
    block = min(checks.block_length(block, len(returns)), checks.whole("horizon", rows, 1, 10**6))
    values = empirical.compounded(returns, rows, count, block, checks.seed(seed or 0))
    return EmpiricalDistribution.of(
        checks.finite("The compounded returns", values), np.full(count, 1 / count)
    )
