"""How long a position takes to sell, and what that does to the horizon of its haircut."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from popl_jax import _io
from popl_jax._util import DataWarning, Floats, InputError, checks, listed, naming, warn

from .margins import places_of

PARTICIPATION = 0.2
LONGEST_SALE = 252  # trading days
_RECENT_DAYS = 63


def _typical(volumes: Any) -> dict[str, float]:
    """Each asset's median volume over the last quarter in which it traded, which ignores spikes."""
    volumes = volumes.sort_index() if volumes.index.dtype.kind == "M" else volumes
    found = {}
    for name, column in volumes.items():
        traded = checks.numbers(f"volume of {name!r}", column.dropna())
        traded = traded[traded != 0][-_RECENT_DAYS:]
        found[str(name)] = float(np.median(traded)) if traded.size else np.nan
    return found


def _by_asset(volume: Any, assets: list[str]) -> Floats:
    """The daily volume of each asset; NaN where it is not known."""
    if isinstance(volume, str | os.PathLike):
        volume = _io.read_volumes(volume)
    if hasattr(volume := naming.as_pandas(volume), "columns"):
        volume = (
            volume.iloc[:, 0] if set(map(str, volume.index)) & set(assets) else _typical(volume)
        )
    if not hasattr(volume, "items"):
        if (values := checks.numbers("volume", volume)).shape not in ((), (len(assets),)):
            raise InputError(
                f"volume has shape {values.shape}; give one number, {len(assets)} numbers, a "
                "mapping from assets, or a frame of dates by assets."
            )
        return np.broadcast_to(values, len(assets))
    names = [str(name) for name, _ in volume.items()]
    values, places = checks.numbers("volume", [x for _, x in volume.items()]), places_of(names)
    found = [places.get(name, places.get(name.casefold(), -1)) for name in assets]
    if max(found) < 0:
        raise InputError(
            f"volume is for {listed(names, most=3)}, and not for {listed(assets, most=3)}. Use the "
            "same asset names in both."
        )
    return np.append(values, np.nan)[found]


def sold_a_day(
    volume: Any, participation: float, assets: list[str], held: np.ndarray
) -> Floats | None:
    """The money of each asset that can be sold in a day; infinite where that is not known."""
    if volume is None:
        if participation != PARTICIPATION:
            raise InputError(
                "participation is a share of the volume. Add volume=, or leave it out."
            )
        return None
    if not 0 < checks.scalar("participation", participation) <= 1:
        raise InputError(f"participation = {participation:g} must be within (0, 1], as in 0.2.")
    traded = _by_asset(volume, assets)
    if wrong := [assets[i] for i in np.flatnonzero(held & (traded <= 0))]:
        raise InputError(
            f"The volume of {listed(wrong)} is not above 0. Give the value that is traded in a "
            "day. For an asset that hardly trades, give a small amount."
        )
    if unknown := [assets[i] for i in np.flatnonzero(held & np.isnan(traded))]:
        warn(
            f"volume lacks {listed(unknown)}, so any amount of it is assumed to sell without "
            "further delay.",
            DataWarning,
        )
    return participation * np.where(traded > 0, traded, np.inf)


def warn_of_slow_sales(days: Floats, assets: list[str], consequence: str = "") -> None:
    """`days` is the longest for each asset. A sale of years is often a mistake of units."""
    if (slow := np.flatnonzero(days > LONGEST_SALE)).size:
        each = listed(slow, lambda i: f"{assets[i]!r} ({days[i]:,.0f} trading days)", most=3)
        warn(
            f"Selling would take over a year for {each}.{consequence} Check that the volume is in "
            "money a day, and not in shares or thousands.",
            DataWarning,
        )


def horizon_in_days(
    days: float, mixes: Floats, days_to_sell: Floats, variances: Callable[[Floats], Floats]
) -> Floats:
    """The days over which each whole portfolio has the variance of its sale.

    All is held for `days`, and each position until it is sold. So one asset's horizon is its time
    to sell, and a hedge that is sold first protects the rest no longer.
    """
    ends = np.where(mixes != 0, days_to_sell, 0)
    added, so_far = np.zeros(len(mixes)), np.full(len(mixes), float(days))
    while (unsold := ends > so_far[:, None]).any():
        rows = np.flatnonzero(unsold.any(axis=1))
        until = ends[rows].min(axis=1, where=unsold[rows], initial=np.inf)
        added[rows] += (until - so_far[rows]) * variances(mixes[rows] * unsold[rows])
        so_far[rows] = until
    return days + added / np.maximum(variances(mixes), 1e-12 * added + 1e-300)


def variances_in(returns: Floats) -> Callable[[Floats], Floats]:
    """A function from portfolios to their variances in these returns."""
    cov = np.atleast_2d(np.cov(returns, rowvar=False))
    return lambda mixes: np.maximum(((mixes @ cov) * mixes).sum(axis=1), 0)
