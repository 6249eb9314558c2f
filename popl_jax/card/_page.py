"""Findings as one HTML page, which needs no network and no scripts."""

import base64
import io
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any

import jinja2
from matplotlib import rc_context
from matplotlib.figure import Figure

from .. import plots
from .._base import quantities, results
from .._version import __version__
from . import _findings, _words
from ._findings import Findings


def _picture(plot: Callable[..., Any], result: Any, **labels: str) -> str:
    figure, svg = Figure(figsize=(6.4, 3.5), layout="constrained"), io.BytesIO()
    plot(result, figure.add_subplot()).set(**labels)
    with rc_context({"svg.hashsalt": "popl"}):  # so that the same inputs give the same page
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _pictures(found: Findings) -> dict[str, str]:
    decision, years = found.decision, found.market._period.years or 1
    rates = {x: getattr(decision, x) for x in ("ceiling", "floor", "model_ceiling")}
    scaled: dict[str, Any] = {name: x / years for name, x in rates.items() if x is not None}
    label = f"interest rate, {_words.unit(found)}"
    made = {"rates": _picture(plots.ceiling, replace(decision, **scaled), ylabel=label)}
    if found.walk is not None:
        made["walk"] = _picture(plots.breaches, found.walk)
    if found.life is not None:
        made["calls"] = _picture(plots.calls, found.life)
    return made


def _rules(found: Findings) -> list[str]:
    rules = found.terms.constraints
    if rules is None:
        return []
    given = {x.name: getattr(rules, x.name) for x in fields(rules) if x.name != "time_limit"}
    given["sectors"] = None  # the map may be long, and its bounds say that there is one
    return [f"{name.replace('_', ' ')} {x}" for name, x in given.items() if x is not None]


def page(found: Findings, answer: list[str], source: str, command: str, warned: list[str]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "percent": quantities.percent,
        "risk": quantities.risk,
        "estimate": quantities.estimate,
        "yearly": partial(_words.yearly, found),
        "multiple": lambda x: f"{x:.3g}×" if x > 0 else "-",
    }
    mix, life = found.decision.weights[found.featured], found.life
    calls = None if life is None else life.drop_dims(["path", "time"]).to_dataframe().reset_index()
    return environment.get_template("card.html.jinja").render(
        vars(found),
        answer=answer,
        unit=_words.unit(found),
        term=_words.term(found),
        featured=found.featured,
        void=bool(_words.doubted_holdings(found)),
        too_often=_words.too_often(found),
        holdings=[(found.market.names[i], mix[i]) for i in results.held(mix)],
        calls=calls,
        pictures=_pictures(found),
        rules=_rules(found),
        tail_df=_findings.TAIL_DF,
        source=source,
        command=command,
        warned=warned,
        version=__version__,
    )
