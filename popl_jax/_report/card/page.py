"""Findings as one HTML page, which needs no network and no scripts."""

import base64
import io
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any

import jinja2
import numpy as np
import xarray as xr
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from popl_jax._market.market import period_of
from popl_jax._report.book.text import later, of_lent
from popl_jax._report.plots import book, lending, periods, portfolio
from popl_jax._results import quantities
from popl_jax._version import __version__

from . import book_summary, tables, words
from .contract import TAIL_DF
from .findings import Findings


def _picture(plot: Callable[..., Any], result: Any, **labels: str) -> str:
    figure, svg = Figure(figsize=(6.4, 3.5), layout="constrained"), io.BytesIO()
    plot(result, figure.add_subplot()).set(**labels)
    with rc_context({"svg.hashsalt": "popl"}):  # so that the same inputs give the same page
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _rates(found: Findings) -> Callable[..., Any]:
    """A function that plots the ceilings and the floor as yearly rates."""
    years = period_of(found.market).years or 1

    def plot(decision: Any, ax: Axes) -> Any:
        rates = {x: getattr(decision, x) for x in ("ceiling", "floor", "model_ceiling")}
        scaled: dict[str, Any] = {name: x / years for name, x in rates.items() if x is not None}
        scaled["floor"] = np.where(found.loan > 0, scaled["floor"], np.inf)
        if found.contract is not None:
            label = f"posted: {words.yearly(found, found.contract.rate)}"
            ax.axhline(found.contract.rate / years, color="#009E73", label=label)
        return portfolio.ceiling(replace(decision, **scaled), ax)

    return plot


def _riskiest_simulation(found: Findings) -> Any:
    if found.outlook is None or found.contract is None:
        return None
    i = max(found.featured.values())
    simulated = found.outlook.simulated(i, found.terms.delay, False).sel(rate=[found.contract.rate])
    return simulated.isel(maintenance=[0]).drop_duplicates("limit").sortby("limit")


def _pictures(found: Findings, simulated: xr.Dataset | None) -> dict[str, str]:
    """Each plot that there is evidence for, as an inline image."""
    label = f"interest rate, {words.unit(found)}"
    made = {"rates": _picture(_rates(found), found.reasoning, ylabel=label)}
    if found.walk is not None:
        made["walk"] = _picture(lending.breaches, found.walk.result)
    if simulated is not None:
        made["calls"] = _picture(periods.calls, simulated)
    if (study := found.study) is not None:
        made["book"] = _picture(book.losses, study.review.result)
        if study.income is not None and study.income.compares:
            made["policies"] = _picture(book.profit_by_start, study.review.result)
        if study.stressed is not None:
            made["scenarios"] = _picture(book.losses, study.stressed.result)
    return made


def _sale(found: Findings, simulated: xr.Dataset | None) -> str:
    """When a called loan is liquidated, in words."""
    if simulated is None or not simulated.attrs["delay"]:
        return "at once, which is optimistic for the lender"
    period = period_of(found.market)
    is_rows = found.outlook is not None and found.outlook.rows is not None
    return later(
        simulated.attrs["delay"],
        period.per_year if is_rows else period.years and simulated.attrs["steps"] / period.years,
    )


def _rules(found: Findings) -> list[str]:
    """The constraints that were given, in words."""
    rules = found.terms.constraints
    if rules is None:
        return []
    given = {x.name: getattr(rules, x.name) for x in fields(rules) if x.name != "time_limit"}
    given["sectors"] = None  # the map may be long, and its bounds say that there is one
    return [f"{name.replace('_', ' ')} {x}" for name, x in given.items() if x is not None]


def opening(found: Findings) -> words.Answer:
    """The card's opening, which is about the book if there is one and the data are plausible."""
    if found.study is None or words.implausible_holdings(found):
        return words.answer(found)
    return book_summary.answer(found, found.study)


def page(found: Findings, source: str, command: str, warned: list[str]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "risk": quantities.risk,
        "of_lent": of_lent,
        "yearly": partial(words.yearly, found),
    }
    simulated = _riskiest_simulation(found)
    return environment.get_template("card.html.jinja").render(
        vars(found),
        found=found,
        tables=tables,
        opening=opening(found),
        model=words.answer(found),
        policies=found.study and book_summary.policies(found, found.study),
        unit=words.unit(found),
        term=words.term(found),
        void=bool(words.implausible_holdings(found)),
        even=np.ptp(found.clients) == 0,
        simulated=simulated,
        sale=_sale(found, simulated),
        pictures=_pictures(found, simulated),
        rules=_rules(found),
        tail_df=TAIL_DF,
        source=source,
        command=command,
        warned=warned,
        version=__version__,
    )
