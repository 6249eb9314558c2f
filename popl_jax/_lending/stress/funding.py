"""What the lender's money cost along a history."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from popl_jax._lending.pricing.dated_rates import DatedRates, date_ranges, is_series
from popl_jax._util import DataWarning, Floats, InputError, warn


class Funding(NamedTuple):
    """The funding rate of a holding period: as `known` at its start, and as paid in each row."""

    known: Floats  # by period
    by_row: Floats  # each row's part, from the first period on

    def paid(self, elapsed: Floats, horizon: int, least: float = -np.inf) -> Floats:
        """The funding cost of a loan that ran for the share `elapsed` of the term.

        The periods are on the second axis. No row costs less than its part of the rate `least` for
        a term.
        """
        so_far = np.append(0, np.maximum(self.by_row, least / horizon).cumsum())
        starts = horizon * np.arange(elapsed.shape[1]).reshape(-1, *[1] * (elapsed.ndim - 2))
        return so_far[starts + np.rint(elapsed * horizon).astype(int)] - so_far[starts]


def funding_along(
    given: Any, returns: pd.DataFrame, first: int, horizon: int, periods: int
) -> Funding:
    """The funding of each period, paid row by row at the last rate dated on or before the row.

    The loans begin at the row `first`. If the rates are averages, a policy knows only the previous
    one.
    """
    rows = len(returns) - first
    if not is_series(given):
        return Funding(np.full(periods, given), np.full(rows, given / horizon))
    dated, per_year = DatedRates.of("funding_rate", given), returns.attrs["periods_per_year"]
    if not isinstance(returns.index, pd.DatetimeIndex) or per_year is None:
        raise InputError("Dated funding rates need a history with dates. Give one number instead.")
    starts = returns.index[first - 1 : -1].tz_localize(None)
    beyond, in_hole = dated.missing(days := starts[: periods * horizon])
    if beyond.any():
        raise InputError(
            f"The funding rates {dated.span()}, and the loans from {days[0]:%Y-%m-%d} to "
            f"{days[-1]:%Y-%m-%d}. Give rates for all that time, or a shorter history."
        )
    if in_hole.any():
        warn(
            f"The funding rates lack {date_ranges(days, in_hole)}, so the last earlier rate is "
            "used. Add those dates.",
            DataWarning,
        )
    rates, places = dated.yearly / per_year, dated.places(starts)
    known = places[::horizon][:periods] - dated.are_averages
    if known[0] < 0:
        warn(
            f"The funding rates are averages, and none is known on {starts[0]:%Y-%m-%d}, so the "
            "first one is used. Add one more rate at the start.",
            DataWarning,
        )
    return Funding(horizon * rates[np.maximum(known, 0)], rates[places])
