"""The usual figures of a series of returns. Periods that a setting lacks are skipped."""

import numpy as np
import xarray as xr


def funding_of(result: xr.Dataset) -> xr.DataArray | float:
    """The funding rate in each period of a backtest, which is also its riskless rate."""
    return result.get("funding_rate", result.attrs["funding_rate"])


def performance(result: xr.Dataset, returns: xr.DataArray) -> xr.Dataset:
    """Performance figures over a backtest.

    Yearly ones are left out if a year's length is unknown.
    """
    returns = returns.astype(float).compute()
    with np.errstate(divide="ignore"):
        path = np.log(np.maximum(1 + returns.transpose(..., "period").fillna(0).values, 0))
    path, one = path.cumsum(axis=-1), returns.isel(period=0, drop=True)
    peak, count = np.maximum(np.maximum.accumulate(path, axis=-1), 0), returns.count("period")
    growth = np.expm1(one.copy(data=path[..., -1]) / count.where(count > 0))
    mean = returns.mean("period")
    volatility = (((returns - mean) ** 2).sum("period") / (count - 1).where(count > 1)) ** 0.5
    excess, per_year = (
        (returns - funding_of(result)).mean("period"),
        result.attrs.get("periods_per_year"),
    )
    found = {
        "growth": growth,
        "drawdown": one.copy(data=-np.expm1((path - peak).min(axis=-1))),
        "volatility": volatility,
        "sharpe_ratio": excess / volatility.where(volatility > 0) * (per_year or 1) ** 0.5,
    }
    if per_year is not None:
        found["annual_return"] = (1 + growth) ** per_year - 1
        found["annual_volatility"] = volatility * per_year**0.5
    return xr.Dataset(found).reset_coords(drop=True)
