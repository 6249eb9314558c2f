"""From T out-of-sample returns, with mean m and deviation s, to the return met over h periods.

The next period is like today. Its quantile q is that of the returns over their exponentially
weighted volatility, times the latest volatility.

Later periods may be in any regime, and T rows have seen few. Their volatility is as uncertain as if
it came from a handful of observations, which makes the quantile Student's, t. The error of m adds
h/T of the variance. With a share 1/h for the first period,

    ceiling = h·m + √h·[(q − m)·√(1 + (h − 1)/T)/h + (1 − 1/h)·t·s·√(1 + h/T)],

which is q at h = 1. The constants are in rows, and the same for all data.
"""

from functools import partial

import numpy as np

from popl_jax._engine import Fields, RunOptions
from popl_jax._util import DataWarning, Floats, InputError, listed, warn

from .folds import BLOCKS, EstimationWindows, judged

LEAST_ROWS = 2 * BLOCKS
_DECAY = 0.94  # RiskMetrics'
_FREEDOM = 5  # from 4 to 6 changes little
_HORIZONS_NEEDED = 4


def _student(alpha: Floats | float) -> Floats:
    from scipy.special import stdtrit  # here, since a rate with no history need not wait for it

    return stdtrit(_FREEDOM, alpha)


def _next_period(unseen: Floats, alpha: Floats) -> Floats:
    """The α-quantile of the next return, by filtered historical simulation."""
    rows = unseen.shape[-1]
    variance, scaled = np.mean(unseen**2, axis=-1), np.empty_like(unseen)
    for row in range(rows):
        scaled[..., row] = unseen[..., row] / np.sqrt(np.where(variance > 0, variance, np.inf))
        variance = _DECAY * variance + (1 - _DECAY) * unseen[..., row] ** 2
    scaled.sort(axis=-1)
    place = np.maximum(alpha * (rows + 1) - 1, 0)
    low, each = place.astype(int), np.arange(alpha.size)
    quantile = scaled[:, each, low] + (place - low) * (
        scaled[:, each, low + 1] - scaled[:, each, low]
    )
    # Beyond the worst that was seen, the tail is taken to be Student's.
    beyond = np.maximum(_student(alpha) / _student(1 / (rows + 1)), 1)
    middle = scaled[..., rows // 2]
    return (quantile + (beyond - 1) * (quantile - middle)) * np.sqrt(variance)


def _promise(alpha: Floats, horizon: float, unseen: Floats) -> Fields:
    """The calibrated ceiling, mean and volatility, from out-of-sample returns."""
    rows, mean, deviation = unseen.shape[-1], unseen.mean(axis=-1), unseen.std(axis=-1, ddof=1)
    first = (_next_period(unseen, alpha) - mean) * np.sqrt(1 + (horizon - 1) / rows)
    later = _student(alpha) * deviation * np.sqrt(1 + horizon / rows)
    share = min(1 / horizon, 1)
    return {
        "ceiling": horizon * mean + np.sqrt(horizon) * (share * first + (1 - share) * later),
        "expected_return": horizon * mean,
        "volatility": np.sqrt(horizon) * deviation,
    }


def check_length(rows: int, alpha: Floats, horizon: float, what: str) -> None:
    """Refuse, or warn of, a history too short for this α and horizon."""
    if rows < LEAST_ROWS:
        raise InputError(
            f"{what} of {rows} returns is too short to calibrate; give {LEAST_ROWS} or more."
        )
    if (rare := np.unique(alpha[alpha * (rows + 1) < 1])).size:
        warn(
            f"{what} of {rows:,} returns is too short for alpha {listed(rare, '{:g}'.format)}: "
            f"that calibrated ceiling is extrapolated. Give {np.ceil(1 / rare[0]) - 1:,.0f} "
            "returns or more.",
            DataWarning,
        )
    if rows < _HORIZONS_NEEDED * horizon:
        warn(
            f"{what} of {rows:,} returns is too short for a horizon of {horizon:g} rows, so the "
            f"calibrated ceiling is rough. Give {np.ceil(_HORIZONS_NEEDED * horizon):,.0f} "
            "returns or more.",
            DataWarning,
        )


def promises(windows: EstimationWindows, alpha: Floats, options: RunOptions) -> Fields:
    """For each window and α: the ceiling, the mean and deviation behind it, and `converged`."""
    found = judged(windows, alpha, options, partial(_promise, alpha, windows.horizon))
    options.report(
        int(np.count_nonzero(~found["converged"])), found["converged"].size, windows.rules
    )
    return found
