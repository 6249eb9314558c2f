"""What the screen says of each kind of result."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import listed, quantities, results
from .._base.results import Rows
from ._tables import Cell, percents, prose, ranges, room_beside_keys, text_table, width

if TYPE_CHECKING:
    import xarray as xr

MOST_ROWS = 60


def certified(converged: Any) -> str:
    passed, total = int(converged.sum()), converged.size
    return f"{passed:,} of {total:,} certified optimal."


def _holdings(weights: np.ndarray, names: list[str], room: int) -> str:
    """The largest that fit."""
    held = results.held(weights)
    texts = (
        listed(held, lambda i: f"{names[i]} {weights[i]:.1%}", most) or "nothing"
        for most in range(min(len(held), 12) or 1, 0, -1)
    )
    for text in texts:
        if width(text) <= room:
            break
    return text


def readable(rows: Rows, period: str) -> str:
    """One point lists all its holdings, and several their largest; many give only their ranges."""
    shown: dict[str, Any] = {**rows.columns, **rows.later}
    # These two name the row, though programs find them last.
    if "max_assets" in shown:
        shown = {"max_assets": shown["max_assets"]} | shown
    if "funding_rate" in shown:
        shown = {name: shown[name] for name in ("alpha", "share", "limit", "funding_rate")} | shown
    if len(converged := shown["converged"]) > MOST_ROWS:
        numbers = {name: x for name, x in shown.items() if x.dtype.kind == "f"}
        return f"{ranges(numbers, period)}\n{certified(converged)}"
    if rows.weights is None:
        return text_table(shown, period)
    if len(converged) > 1:
        room = room_beside_keys(shown, period)
        holdings = [_holdings(row, rows.names, room) for row in rows.weights]
        return text_table(shown | {"holdings": holdings}, period)
    held = results.held(rows.weights[0])
    each = {
        "asset": [rows.names[i] for i in held],
        "of own capital": percents(rows.weights[0, held]),
    }
    return f"{text_table(shown, period)}\n\n{text_table(each) if held else 'It holds nothing.'}"


def margin_calls(result: "xr.Dataset") -> dict[str, Any]:
    """A simulation's cases, each figure with its error."""
    cases = result.to_dataframe(["alpha", "rate", "limit", "maintenance"]).reset_index()
    table = {x: cases[x] for x in ("alpha", "rate", "limit", "maintenance", "loan")}
    for name in ("call_probability", "default_probability", "expected_loss", "floor"):
        table[name] = list(map(Cell, map(quantities.estimate, cases[name], cases[f"{name}_error"])))
    for i in np.flatnonzero(cases["under_margin"] & (cases["loan"] > 0)):
        table["call_probability"][i] = Cell("under margin")
    for i in np.flatnonzero(cases["declined"] & (cases["loan"] < cases["limit"])):
        table["call_probability"][i] = Cell("declined")
        table["default_probability"][i] = table["expected_loss"][i] = Cell("-")
    return table


def plan(result: Any, period: str) -> str:
    if result.gamma.size > 1:
        columns = {x: getattr(result, x).ravel() for x in ("alpha", "rate", "limit", "gamma")}
        columns |= {"loan": result.loan[..., 0].ravel(), "cost": result.cost.sum(-1).ravel()}
        table = Rows(columns | {"converged": result.converged.ravel()})
        said = f"The rate is per {period}, and the loan is the first period's. Gamma is of all."
        return f"{readable(table, '')}\n{prose(said)}"
    weights, trades = (x.reshape(-1, len(result.names)) for x in (result.weights, result.trades))
    shown = ((weights[0] != 0) | (trades[0] != 0)).nonzero()[0]
    now = {
        "asset": [result.names[i] for i in shown],
        "today": percents((weights[0] - trades[0])[shown]),
        "trade": percents(trades[0, shown]),
        "holding": percents(weights[0, shown]),
    }
    later = {
        "period": range(1, len(weights) + 1),
        "loan": result.loan.ravel(),
        "traded": percents(abs(trades).sum(axis=1)),
        "cost": result.cost.ravel(),
    }
    total = f"Over the whole plan, after costs, gamma is {result.gamma.item():.3%}."
    tables = "\n\n".join(map(text_table, (now, later)))
    proved = certified(result.converged)
    return f"What to trade now, of own capital:\n{tables}\n{total} {proved}"


def orders(bought: Any, period: str) -> str:
    columns = {"asset": bought.names, "amount": [Cell(f"{x:,.2f}") for x in bought.amounts]}
    if not np.isnan(bought.prices).all():
        columns["shares"] = [Cell("-" if np.isnan(x) else f"{x:,.0f}") for x in bought.shares]
        columns["last price"] = [Cell(f"{x:,.6g}") for x in bought.prices]
    money = f"Capital {bought.capital:,.2f}, loan {bought.loan:,.2f}, cash {bought.cash:,.2f}."
    return f"{text_table(columns)}\n{money} As bought, gamma is {bought.gamma:.3%} per {period}."
