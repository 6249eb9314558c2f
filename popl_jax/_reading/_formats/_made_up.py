"""A price history that is made up, so that there is something to try with no download."""

import numpy as np

NAME = "made-up-prices"

# A yearly mean, a loading on the common factor, and a yearly volatility of its own.
_ASSETS = {
    "made-up bonds": (0.05, -0.1, 0.04),
    "made-up gold": (0.07, 0.0, 0.15),
    "made-up property": (0.10, 0.6, 0.10),
    "made-up utilities": (0.10, 0.5, 0.09),
    "made-up health": (0.13, 0.7, 0.12),
    "made-up industry": (0.11, 1.0, 0.10),
    "made-up banks": (0.11, 1.2, 0.15),
    "made-up tech": (0.16, 1.3, 0.18),
}
_WEEKS = 30 * 52


def prices_as_csv() -> str:
    """Thirty years of weeks, with fat tails and spells of high volatility."""
    draw = np.random.RandomState(0)  # NumPy promises never to change this stream
    mean, loading, own = np.array(list(_ASSETS.values())).T
    spell = np.exp(np.convolve(draw.normal(0, 0.08, _WEEKS + 25), np.ones(26), "valid") - 0.15)
    shocks = draw.standard_t(6, (_WEEKS, 1 + mean.size)) * (4 / 6 / 52) ** 0.5 * spell[:, None]
    returns = mean / 52 + 0.14 * shocks[:, :1] * loading + shocks[:, 1:] * own
    prices = 100 * np.cumprod(1 + returns, axis=0)
    dates = np.datetime64("1995-01-06") + 7 * np.arange(_WEEKS)
    rows = (
        ",".join([str(date), *map("{:.4f}".format, row)])
        for date, row in zip(dates, prices, strict=True)
    )
    return "\n".join([",".join(["date", *_ASSETS]), *rows])
