"""C = Q + diag(d), with Q positive definite and d large where it tightens the bound most."""

import time

import numpy as np

from ...._base import Floats, covariance

_SINGULAR = 1e-5  # a least eigenvalue of the correlations under this leaves d too small to use
_BARRIERS = 0.3 ** np.arange(6)
_STEPS = 6


def even_split(cov: Floats) -> Floats | None:
    """The same share of each variance; None for a singular covariance."""
    least = np.linalg.eigvalsh(covariance.correlation(cov))[0]
    return None if least < _SINGULAR else 0.99 * least * np.diagonal(cov)


def weighted_split(cov: Floats, worth: Floats, start: Floats, deadline: float) -> Floats:
    """Maximise worth·d/σ², by Newton's method on a log-det barrier, from a valid `start`."""
    correlation, worth = covariance.correlation(cov), worth / worth.mean()
    share = 0.7 * start / np.diagonal(cov)

    def value(share: Floats, barrier: float) -> float:
        try:
            root = np.linalg.cholesky(correlation - np.diag(share))
        except np.linalg.LinAlgError:
            return -np.inf
        return worth @ share + barrier * (2 * np.log(np.diagonal(root)).sum() + np.log(share).sum())

    for barrier in 0.3 * _BARRIERS:
        for _ in range(_STEPS if time.monotonic() < deadline else 0):
            inverse = np.linalg.inv(correlation - np.diag(share))
            slope = worth / barrier - np.diagonal(inverse) + 1 / share
            move = np.linalg.solve(inverse**2 + np.diag(share**-2), slope)
            if slope @ move < 0.3:
                break
            length, before = min(1, 0.9 / max(np.max(-move / share), 1e-9)), value(share, barrier)
            while length > 1e-9 and not value(share + length * move, barrier) > before:
                length /= 2
            share = share + length * move * (length > 1e-9)
    return share * np.diagonal(cov)
