"""Made-up histories, rates, a book and a scenario, which can be tried with no download."""

import numpy as np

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
_WEEKS, _DAYS, _ACCOUNTS = 30 * 52, 16 * 252, 500
# The common factor's crash: its first day, and the log fall of each day from then.
_CRASH_DAY = 7 * 252
_CRASH = np.array([-0.003] * 60 + [-0.04, -0.07, 0.01, -0.09, -0.06, -0.05] + [-0.015] * 15)


def _as_csv(dates: np.ndarray, returns: np.ndarray) -> str:
    rows = (
        ",".join([str(date), *map("{:.4f}".format, row)])
        for date, row in zip(dates, 100 * np.cumprod(1 + returns, axis=0), strict=True)
    )
    return "\n".join([",".join(["date", *_ASSETS]), *rows])


def _weekly_prices() -> str:
    """Thirty years of weeks, with fat tails and spells of high volatility."""
    draw = np.random.RandomState(0)  # NumPy promises never to change this stream
    mean, loading, own = np.array(list(_ASSETS.values())).T
    spell = np.exp(np.convolve(draw.normal(0, 0.08, _WEEKS + 25), np.ones(26), "valid") - 0.15)
    shocks = draw.standard_t(6, (_WEEKS, 1 + mean.size)) * (4 / 6 / 52) ** 0.5 * spell[:, None]
    returns = mean / 52 + 0.14 * shocks[:, :1] * loading + shocks[:, 1:] * own
    return _as_csv(np.datetime64("1995-01-06") + 7 * np.arange(_WEEKS), returns)


def _daily_prices() -> str:
    """Sixteen years of days, with a crash in the eighth that leaves volatility high for a while."""
    draw = np.random.RandomState(1)
    mean, loading, own = np.array(list(_ASSETS.values())).T
    since = np.arange(_DAYS) - _CRASH_DAY
    spell = 0.9 + 1.5 * np.exp(-np.abs(since - 65) / np.where(since < 65, 25, 90))
    shocks = draw.standard_t(6, (_DAYS, 1 + mean.size)) * (4 / 6 / 252) ** 0.5 * spell[:, None]
    common = 0.14 * shocks[:, :1]
    common[_CRASH_DAY : _CRASH_DAY + _CRASH.size, 0] += np.expm1(_CRASH)
    returns = (mean + 0.09 * loading) / 252 + common * loading + shocks[:, 1:] * own
    weekdays = np.busday_offset(np.datetime64("2009-01-02"), np.arange(_DAYS * 261 // 252 + 2))
    return _as_csv(weekdays[np.arange(weekdays.size) % 29 != 28][:_DAYS], returns)  # less holidays


def _rates() -> str:
    """A weekly overnight rate: cut to almost nothing in the crash, and raised fast in 2022."""
    dates = np.datetime64("2008-12-31") + 7 * np.arange(840)
    turns = {"2009-01": 2, "2013-01": 2, "2015-06": 3.5, "2016-04": 3.5, "2016-07": 0.25}
    turns |= {"2022-01": 0.25, "2023-03": 5.5, "2024-03": 5.5, "2025-01": 4.25}
    days = np.array([*turns], "datetime64[D]").astype(float)
    rates = np.round(4 * np.interp(dates.astype(float), days, [*turns.values()])) / 4
    rows = (f"{date},{rate:.2f}%" for date, rate in zip(dates, rates, strict=True))
    return "\n".join(["date,made-up rate", *rows])


def book_as_csv() -> str:
    """Accounts of one to five assets. A few are large, a few have a short, and a few owe much."""
    draw, names = np.random.RandomState(2), list(_ASSETS)
    rows = ["account,asset,value,debt,rate"]
    for number in range(1, _ACCOUNTS + 1):
        held = draw.permutation(len(names))[: draw.randint(1, 6)]
        values = draw.lognormal(11.5, 1.2) * draw.dirichlet(np.ones(held.size))
        if held.size > 2 and draw.rand() < 0.1:
            values[values.argmin()] *= -1
        debt = values.sum() - (1 - 0.7 * draw.beta(2, 2)) * np.abs(values).sum()
        rate = 5.5 if values.sum() > 250_000 else 7.5
        rows += [
            f"M{number:03},{names[i]},{value:.2f},{debt:.2f},{rate}%"
            for i, value in zip(held, values, strict=True)
        ]
    return "\n".join(rows)


SCENARIO_AS_CSV = """date,index,rate,volatility
2025 Q4,100,4%,18%
2026 Q1,75,3%,45%
2026 Q2,60,1%,55%
2026 Q3,55,0.25%,45%
2026 Q4,62,0.25%,35%
2027 Q1,70,0.25%,30%
2027 Q2,76,0.5%,25%
2027 Q3,80,1%,22%
2027 Q4,85,1.5%,20%
"""
BOOK, RATES, SCENARIO = "made-up-book", "made-up-rates", "made-up-scenario"
HISTORIES = {"made-up-prices": _weekly_prices, "made-up-daily": _daily_prices, RATES: _rates}
