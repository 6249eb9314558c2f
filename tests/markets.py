"""Seeded random markets of each degenerate kind, as (mean, factor) with cov = factor·factorᵀ."""

import numpy as np


def _plain(rng, n):
    factor = rng.normal(size=(n, n + 3)) + rng.uniform(0, 1.5) * rng.normal(size=n + 3)
    factor *= rng.uniform(0.05, 0.3, (n, 1)) / np.sqrt(n + 3)
    return rng.normal(0.06, 0.04, n), factor


def _tied_means(rng, n):
    mean, factor = _plain(rng, n)
    return rng.choice(mean[: rng.integers(1, 4)], n), factor


def _nearly_tied_means(rng, n):
    mean, factor = _tied_means(rng, n)
    return mean * (1 + 10.0 ** rng.uniform(-16, -6) * rng.normal(size=n)), factor


def _duplicates(rng, n):
    mean, factor = _plain(rng, n)
    copies = rng.integers(0, n // 2, n)
    return mean[copies] + rng.choice([0, 0, 0.01], n), factor[copies]


def _near_duplicates(rng, n):
    mean, factor = _duplicates(rng, n)
    return mean, factor + 10.0 ** rng.uniform(-9, -3) * rng.normal(size=factor.shape)


def _funds_of_the_others(rng, n):
    mean, factor = _plain(rng, n)
    shares = rng.dirichlet(np.ones(n - 2), 2)
    mean[:2], factor[:2] = shares @ mean[2:], shares @ factor[2:]
    return mean, factor


def _riskless(rng, n):
    mean, factor = _plain(rng, n)
    factor[: rng.integers(1, 4)] = 0
    return mean, factor


def _hedged(rng, n):
    mean, factor = _plain(rng, n)
    for pair in range(rng.integers(1, 3)):
        factor[2 * pair] = -rng.uniform(0.3, 3) * factor[2 * pair + 1]
    return mean, factor


def _nearly_hedged(rng, n):
    mean, factor = _hedged(rng, n)
    return mean, factor + 10.0 ** rng.uniform(-6, -3) * rng.normal(size=factor.shape)


def _low_rank(rng, n):
    mean, factor = _plain(rng, n)
    factor[:, rng.integers(1, n) :] = 0
    return mean, factor


def _few_periods(rng, n):
    periods = rng.integers(2, n)
    returns = rng.normal(0.01, 0.05, (n, periods))
    mean = returns.mean(axis=1)
    return mean, (returns - mean[:, None]) / np.sqrt(periods - 1)


def _unlike_volatilities(rng, n):
    mean, factor = _plain(rng, n)
    return mean, factor * 10.0 ** rng.uniform(-4, 1, (n, 1))


def _extreme_scale(rng, n):
    mean, factor = _plain(rng, n)
    return mean * 10.0 ** rng.uniform(-7, 3), factor * 10.0 ** rng.uniform(-4, 3)


def _symmetric(rng, n):
    common = np.full((n, 1), rng.choice([0, 0.1]))
    return rng.choice([0.03, 0.05, 0.07], n), np.hstack([0.2 * np.eye(n), common])


KINDS = {
    kind.__name__.strip("_"): kind
    for kind in (
        _plain,
        _tied_means,
        _nearly_tied_means,
        _duplicates,
        _near_duplicates,
        _funds_of_the_others,
        _riskless,
        _hedged,
        _nearly_hedged,
        _low_rank,
        _few_periods,
        _unlike_volatilities,
        _extreme_scale,
        _symmetric,
    )
}


def factored(n, factors=5):
    rng = np.random.default_rng(0)
    loadings = np.c_[rng.uniform(0.01, 0.03, n), rng.normal(0, 0.005, (n, factors - 1))]
    return rng.normal(0.002, 0.002, n), loadings, rng.uniform(0.02, 0.05, n) ** 2
