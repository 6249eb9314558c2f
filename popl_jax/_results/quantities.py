"""What each figure is called, its unit, and how it is written for people."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

TIMED, FRACTION, MULTIPLE = "fraction per period", "fraction", "multiple of own capital"
MONEY = "money"

_TITLES = {
    TIMED: {
        "gamma": "return γ, met with probability 1 − α",
        "value_at_risk": "return that is met with probability 1 − α",
        "tail_return": "mean return of the portfolio's worst α of periods",
        "rate": "interest rate L",
        "funding_rate": "lender's funding rate",
        "ceiling": "highest rate at which the loan is taken",
        "paid_rate": "mean floating rate that the loan paid",
        "floor_if_halved": "floor, with capital held against an immediate 50% price drop",
        "net_margin": "profit for each unit lent",
        "return_on_capital": "profit for each unit of the lender's capital",
        "floor": "rate at which the lender breaks even",
        "rival_rate": "competitor's rate",
        "best_rate": "rate that earns the lender most",
        "rate_alone": "rate that this α would get alone",
        "alpha_rates": "rate that this α would get alone",
        "alpha_rates_claim": "lender's apparent gain from a rate for each α",
        "alpha_rates_gain": "lender's gain once all claim the cheapest rate",
        "expected_return": "expected return",
        "volatility": "volatility",
        "mean": "mean return",
        "target": "target return",
        "mix_return": "return of the portfolio without a loan",
        "return": "return",
        "borrower_return": "borrower's return",
        "borrower_gain": "borrower's gain in γ",
        "lender_gain": "lender's gain",
        "lender_profit": "lender's profit",
        "informed_margin": "margin from borrowers who know the scenario",
        "expected_loss": "lender's expected loss",
        "loss": "lender's loss",
        "growth": "compounded growth",
        "trading_cost": "cost of trading",
        "mean_shift": "shift in the means",
        "gap": "duality gap: a bound on the distance from the optimal γ",
    },
    FRACTION: {
        "alpha": "risk tolerance α",
        "share": "lender's share of the gain",
        "maintenance": "maintenance margin",
        "offered": "share of borrowers with an offer",
        "uptake": "share of loans taken",
        "breach_rate": "share of periods with a return under γ",
        "breach_probability": "probability of a return under γ",
        "estimation_breach": "probability of a return under the estimated γ",
        "default_probability": "probability of default",
        "call_probability": "probability of a margin call",
        "call_rate": "share of loans with a margin call",
        "clients": "share of the clients",
        "haircut": "price drop that is seldom exceeded before liquidation",
        "lending_value": "maximum loan-to-value",
        "turnover": "half the sum of the changes from the drifted weights",
        "annual_return": "compound annual return",
        "annual_volatility": "annual volatility",
        "drawdown": "maximum drawdown",
        "cost": "cost of trading",
        "time": "share of the loan's term",
        "loan_to_value": "1 − equity/collateral",
        "fall_to_call": "move against every holding that brings a margin call",
        "on_margin": "share of the money lent that starts within 1% of a margin call",
        "break_even_attrition": "share of the balances that can leave before the baseline earns "
        "more",
        "losing_windows": "share of the windows with a negative profit",
        "loose_accounts": "share of the accounts whose terms are looser than US rules allow",
        "losing_paths": "share of the paths with a negative profit",
        "lowest_index": "lowest level of the index, starting from 1",
        "proxied": "share of the collateral that is priced by a proxy",
    },
    MONEY: {
        "debt": "debt",
        "lent": "total amount lent",
        "balance": "debt of the accounts that stay",
        "tier": "lowest balance of the account's tier",
        "interest": "interest earned",
        "funding_cost": "cost of funding",
        "profit": "interest less funding and loss",
        "net_interest": "interest less funding at the latest rates, if nobody is called or leaves",
        "profit_if_all_stay": "profit with no attrition",
        "liquidated": "opening debt of the accounts that are called",
        "lost_interest": "interest from the liquidations to the end of the term",
        "loss_if_halved": "loss if every holding moves against the account by half, at once",
        "risk_capital": "capital that the lender holds against losses",
        "tail_loss": "contribution to the book's expected shortfall",
        "episode_loss": "loss in the episode",
        "expected_loss_of_book": "book's mean loss",
        "worst_loss_of_book": "book's worst loss",
        "expected_shortfall": "book's expected shortfall",
    },
    MULTIPLE: {
        "limit": "loan limit M",
        "safe_limit": "limit at which the lender only breaks even on average",
        "lending_limit": "largest loan against the portfolio",
        "loan": "loan",
        "demand": "loan of a borrower who knows the scenario",
        "weights": "holding",
        "wealth": "compounded wealth",
    },
    "": {
        "converged": "certified optimal",
        "breach": "return under γ",
        "sharpe_ratio": "Sharpe ratio",
        "kupiec_statistic": "Kupiec's likelihood ratio",
        "kupiec_pvalue": "Kupiec's p-value",
        "volatility_factor": "factor on the volatilities",
        "correlation_shift": "shift in the correlations",
        "mix_value": "value of the portfolio, starting from 1",
        "under_margin": "below the maintenance margin on the first day",
        "looser_than_us": "looser than US rules allow",
        "days_to_sell": "trading days that the slowest position takes to sell",
        "years": "length of the scenario, in years",
        "beta": "beta to the index, in log returns",
        "assets": "assets that can be bought",
        "calls": "accounts that were called",
        "called": "liquidated after a margin call",
        "declined": "the rate is not under the borrower's ceiling",
        "call_unseen": "no path reached a call",
        "loss_unseen": "no window of the history had a loss",
        "episode_crash": "day of the margin calls with the largest loss",
        "default_unseen": "no path reached a default",
        "breach_unseen": "no path reached a breach",
    },
}
_KNOWN = {name: (text, unit) for unit, titles in _TITLES.items() for name, text in titles.items()}
_PREFIXES = {
    "mean_": "on average",
    "expected_": "on average",
    "model_": "by the model",
    "calibrated_": "calibrated",
    "base_": "in the base market",
    "no_loan_": "with no loan",
    "equal_weight_": "with equal weights",
    "known_": "as known at the start",
    "worst_": "at worst",
}


def described(name: str) -> tuple[str, str]:
    """A figure's title and unit; both empty if it is not known."""
    if name in _KNOWN:
        return _KNOWN[name]
    stem, _, last = name.rpartition("_")
    forms = [(name.removeprefix(x), text) for x, text in _PREFIXES.items() if name.startswith(x)]
    if last == "error":
        forms = [(stem, "standard error")]
    elif last[:1] == "q" and last[1:].isdigit():
        forms = [(stem, f"{last[1:]}% quantile")]
    for plain, text in forms:
        if (found := described(plain))[0]:
            return f"{found[0]}, {text}", found[1]
    return "", ""


def _shown_unit(name: str) -> str:
    """A gap is far too small to read as a percentage, and is shown bare."""
    return "" if name.endswith("gap") else described(name)[1]


def is_percentage(name: str) -> bool:
    return _shown_unit(name) in (TIMED, FRACTION)


def is_timed(name: str) -> bool:
    return _shown_unit(name) == TIMED


def attributes(name: str) -> dict[str, str]:
    """The `long_name` and `units` that xarray's plots show."""
    pairs = zip(("long_name", "units"), described(name), strict=True)
    return {key: text for key, text in pairs if text}


def labelled(dataset: "xr.Dataset") -> "xr.Dataset":
    """The dataset, with a title and a unit on every variable that is known."""
    for name, variable in dataset.variables.items():
        if variable.attrs.get("units") != MONEY:
            variable.attrs.update(attributes(str(name)))
    if dataset.attrs.get("risk") == "cvar" and "gamma" in dataset:
        dataset["gamma"].attrs["long_name"] = "return γ, the mean of the worst α"
    return dataset


def in_money(dataset: "xr.Dataset", *names: str) -> "xr.Dataset":
    """Mark these variables as money, although their names are fractions in other results."""
    for name in names:
        dataset[name].attrs["units"] = MONEY
    return dataset


def money(value: Any, digits: int | None = None) -> str:
    """An amount to `digits` significant digits; by default in whole units, unless it is small."""
    if not value or not math.isfinite(value):
        return "-" if value else "0"
    places = (digits or 3) - 1 - math.floor(math.log10(abs(value)))
    return f"{round(value, places) if digits else value:,.{max(places, 0)}f}"


def percent(value: Any) -> str:
    """A percentage to two decimals, or to two digits if two decimals would hide it."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else "none"
    return f"{100 * value:.2g}%" if 0 < abs(value) < 1e-3 else f"{value + 0:,.2%}"


def percent_down(value: Any) -> str:
    """A percentage rounded down, since a rate rounded up past a ceiling loses that client."""
    step = 1e-4 if not 0 < value < 1e-3 else 10.0 ** (math.floor(math.log10(value)) - 1)
    return percent(math.floor(value / step + 1e-9) * step)


def risk(alpha: Any) -> str:
    return f"{100 * alpha:.4g}%"


def estimate(value: Any, error: Any) -> str:
    """A simulated figure with its standard error; or its bound, if no path showed any."""
    if value == 0 and error > 0:
        return f"< {percent(error)}"
    return f"{percent(value)} ± {percent(error)}" if error > 0 else percent(value)


class Cell(str):
    """A number that is written already."""


def percents(values: Any) -> list[Cell]:
    return [Cell(percent(x)) for x in values]


def sums(amounts: Any) -> list[Cell]:
    return [Cell(f"{x:,.2f}") for x in amounts]


def priced(shares: np.ndarray, prices: np.ndarray) -> dict[str, list[Cell]]:
    """A column for each, if any price is known."""
    if np.isnan(prices).all():
        return {}
    return {
        "shares": [Cell("-" if np.isnan(x) else f"{round(x, 4):,.12g}") for x in shares],
        "price": [Cell("-" if np.isnan(x) else f"{x:,.6g}") for x in prices],
    }


def cell(name: str, value: Any) -> str:
    """The figure `name`, written for a table on screen."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "NO" if name == "converged" else "no"
    if not isinstance(value, float | np.floating):
        return "".join(c if c.isprintable() else " " for c in str(value))
    if np.isnan(value):
        return "-"
    if name in ("alpha", "share") or (name == "maintenance" and round(value, 4) == value):
        return risk(value)
    if name.endswith("pvalue"):
        return "< 0.001" if value < 0.001 else f"{value:.3f}"
    if is_percentage(name):
        return percent(value)
    if name.endswith("sharpe_ratio"):
        return f"{value:.2f}"
    if name.endswith("_limit"):
        return f"{value:.2f}" if value < 100 else "> 100"
    return f"{value + 0:.0e}" if name == "gap" else f"{value + 0:.4g}"


def count(number: Any, thing: str) -> str:
    return f"{int(number):,} {thing}{'s' * (int(number) != 1)}"
