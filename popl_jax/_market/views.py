"""Black and Litterman's blend of prior means π with views P·μ = q.

A view held with confidence c has the variance τ·pᵀCp·(1 − c)/c (Idzorek 2005, in closed form), so
alone it moves its own figure the share c of the way. Then τ cancels from the means:

    μ = π + CPᵀ·G⁻¹·(q − Pπ),    G = PCPᵀ + diag(PCPᵀ)·(1 − c)/c,

and their uncertainty, τ·(C − CPᵀ·G⁻¹·PC), is what may be added to the covariance.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from popl_jax._util import Floats, InputError, checks, picking

from . import factors
from .data import MarketData
from .empirical import EmpiricalDistribution


def picks(views: Mapping[Any, Any], names: list[str]) -> Floats:
    """P: an asset, or a pair of which the first beats the second."""
    rows = np.zeros((len(views), len(names)))
    for row, key in zip(rows, views, strict=True):
        places = picking.places_of("views", key if isinstance(key, tuple) else [key], names)
        if len(places) not in (1, 2) or len(set(places)) < len(places):
            raise InputError(f"The view on {key!r} must name one asset, or a pair of two.")
        row[places] = (1, -1)[: len(places)]
    return rows


def confidences(given: Any, views: Mapping[Any, Any]) -> Floats:
    """One for each view, from a number, a list or a mapping."""
    if hasattr(given, "items"):
        if set(given.keys()) != set(views):
            raise InputError("confidence must have the same keys as the views.")
        given = [given[key] for key in views]
    if (values := checks.within_unit("confidence", given)).shape not in ((), (len(views),)):
        raise InputError(f"confidence must be one number, or one for each of {len(views)} views.")
    return np.broadcast_to(values, len(views))


def implied_means(
    mean: Floats, risk: factors.Risk, weights: Floats, risk_aversion: Any, riskless: float
) -> Floats:
    """The means at which `weights` are optimal. By default that portfolio keeps its own mean."""
    if weights.sum() <= 0:
        raise InputError("weights must sum to more than 0. Give each asset's market value.")
    shares = weights / weights.sum()
    exposure = factors.times(risk, shares[:, None])[:, 0]
    if risk_aversion is not None:
        return riskless + checks.positive("risk_aversion", risk_aversion) * exposure
    if (premium := shares @ mean - riskless) <= 0 or shares @ exposure <= 0:
        raise InputError(
            "In this market those weights earn no premium for risk, so they imply no means. Give "
            "risk_aversion=, such as 2.5."
        )
    return riskless + premium / (shares @ exposure) * exposure


def blended(
    prior: Floats, risk: factors.Risk, rows: Floats, values: Floats, confidence: Floats, tau: float
) -> tuple[Floats, factors.Risk]:
    """The posterior mean and covariance, given the views' `rows` and `values`."""
    held = confidence > 0
    rows, surprise, confidence = rows[held], (values - rows @ prior)[held], confidence[held]
    exposure = factors.times(risk, rows.T)
    among = rows @ exposure
    if ((variance := np.diagonal(among)) <= 1e-14 * risk.diagonal().max()).any():
        raise InputError(
            "A view is on a riskless asset or position, whose mean is known. Remove it."
        )
    scale = np.sqrt(confidence / variance)  # which gives G a diagonal of 1
    scaled = among * np.outer(scale, scale) + np.diag(1 - confidence)
    inverse = np.linalg.pinv(scaled, 1e-12, hermitian=True) * np.outer(scale, scale)
    mean = prior + exposure @ (inverse @ surprise)
    missed = np.abs(rows @ (mean - prior) - surprise)[confidence == 1]
    if (missed > 1e-6 * np.abs(surprise).max(initial=0)).any():
        raise InputError("The views that are certain contradict each other. Lower confidence.")
    if not tau:
        return mean, risk
    return mean, (1 + tau) * factors.whole(risk) - tau * exposure @ inverse @ exposure.T


def with_views(
    market: MarketData,
    views: Any,
    confidence: Any,
    tau: Any,
    weights: Any,
    risk_aversion: Any,
    riskless_rate: Any,
) -> MarketData:
    """Check the arguments of `Market.with_views`, and blend the views in."""
    if not hasattr(views, "items"):
        raise InputError("views must be a mapping, as in {'A': 0.08, ('A', 'B'): 0.02}.")
    views, prior = dict(views.items()), market.mean
    values = market.converter.amount("view", list(views.values()))
    if weights is not None:
        held = checks.finite("weights", picking.by_asset("weights", weights, market.names, 0))
        riskless = market.converter.one_amount("riskless_rate", riskless_rate)
        prior = implied_means(prior, market.risk, held, risk_aversion, riskless)
    elif risk_aversion is not None or riskless_rate:
        raise InputError(
            "risk_aversion and riskless_rate apply only together with weights. Give weights, or "
            "leave them out."
        )
    held_views = picks(views, market.names), values, confidences(confidence, views)
    tau = checks.scalar("tau", checks.non_negative("tau", tau))
    moved = market.with_moments(*blended(prior, market.risk, *held_views, tau), market.names)
    if market.scenarios is None:
        return moved
    if tau:
        raise InputError("A view shifts the scenarios, but tau cannot widen them. Leave tau out.")
    rows = market.scenarios.by_asset.T + (moved.mean - market.mean)
    return replace(moved, scenarios=EmpiricalDistribution.of(rows, market.scenarios.chances))
