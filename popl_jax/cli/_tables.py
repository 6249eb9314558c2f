"""Tables for people: percentages with their unit of time, within the terminal's width."""

import shutil
import textwrap
from typing import TYPE_CHECKING, Any
from unicodedata import east_asian_width

import numpy as np

from .._base import listed, quantities, results
from .._base.results import Rows

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

MOST_ROWS = 60
_KEYS = ("max_assets", "policy", "asset", "alpha", "target", "rate", "limit", "maintenance")
_GAP = "  "


class Cell(str):
    """A number that is written already."""


def _cell(name: str, value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "NO" if name == "converged" else "no"
    if not isinstance(value, float | np.floating):
        return "".join(c if c.isprintable() else " " for c in str(value))
    if np.isnan(value):
        return "-"
    if name in ("alpha", "share", "maintenance"):
        return quantities.risk(value)
    if quantities.is_percentage(name):
        return quantities.percent(value)
    return f"{value + 0:.0e}" if name == "gap" else f"{value + 0:.4g}"


def percents(values: Any) -> list[Cell]:
    return [Cell(quantities.percent(x)) for x in values]


def _width(text: str) -> int:
    return sum(1 + (east_asian_width(c) in "WF") for c in text)


def _terminal() -> int:
    return shutil.get_terminal_size((100, 24)).columns


def prose(text: str) -> str:
    return textwrap.fill(text, _terminal())


def _unit(name: str, period: str) -> str:
    is_timed = quantities.described(name)[1] == quantities.TIMED and name != "gap"
    return f"/{period}" if period and is_timed else ""


def _column(name: str, values: Any, unit: str, lines: int) -> list[str]:
    """Cells of one width, under a title that takes a line for each word."""
    is_text = all(isinstance(x, str) and not isinstance(x, Cell) for x in values)
    words = _cell("", name).replace("no_loan", "no-loan").split("_")
    cells = [*[""] * (lines - len(words)), *words, unit, *(_cell(name, x) for x in values)]
    width = max(map(_width, cells))
    pads = (" " * (width - _width(cell)) for cell in cells)
    return [cell + pad if is_text else pad + cell for cell, pad in zip(cells, pads, strict=True)]


def text_table(table: "dict[str, Any] | pd.DataFrame", period: str = "") -> str:
    """Columns that do not fit go in further blocks, each led by those that name the row."""
    given = {str(name): values for name, values in table.items()}
    lines = max(name.replace("no_loan", "").count("_") + 1 for name in given)
    columns = [_column(name, x, _unit(name, period), lines) for name, x in given.items()]
    leading = next((i for i, name in enumerate(given) if name not in _KEYS), 1)
    keys = columns[: max(leading, 1)]
    blocks = [[*keys]]
    for column in columns[len(keys) :]:
        needed = _width(_GAP.join(cells[0] for cells in [*blocks[-1], column]))
        if needed > _terminal() and len(blocks[-1]) > len(keys):
            blocks.append([*keys])
        blocks[-1].append(column)
    rows = ([_GAP.join(row).rstrip() for row in zip(*block, strict=True)] for block in blocks)
    return "\n\n".join("\n".join(filter(None, block)) for block in rows)


def ranges(fields: dict[str, Any], period: str) -> str:
    """The summary that stands in for a table too long to read. Fields may be lazy."""
    known = {
        name: x[~np.isnan(x)] if isinstance(x, np.ndarray) else x for name, x in fields.items()
    }
    columns = {
        title: [
            Cell(_cell(name, float(getattr(x, way)()) if x.size else np.nan))
            for name, x in known.items()
        ]
        for title, way in (("least", "min"), ("average", "mean"), ("most", "max"))
    }
    units = [_unit(name, period) for name in fields]
    table = text_table({"": list(fields), **columns, "unit": units})
    return f"{table}\nFor every row, add --format csv or --output FILE."


def certified(converged: Any) -> str:
    passed, total = int(converged.sum()), converged.size
    return f"{passed:,} of {total:,} certified optimal."


def _holdings(weights: np.ndarray, names: list[str]) -> str:
    """The largest that fit beside the keys."""
    held = results.held(weights)
    texts = (
        listed(held, lambda i: f"{names[i]} {weights[i]:.1%}", most) or "nothing"
        for most in range(min(len(held), 12) or 1, 0, -1)
    )
    for text in texts:
        if _width(text) <= _terminal() - 34:
            break
    return text


def readable(rows: Rows, period: str) -> str:
    """One point lists all its holdings, and several their largest; many give only their ranges."""
    shown: dict[str, Any] = {**rows.columns, **rows.later}
    if "max_assets" in shown:  # it names the row, though programs find it last
        shown = {"max_assets": shown.pop("max_assets"), **shown}
    if len(converged := shown["converged"]) > MOST_ROWS:
        numbers = {name: x for name, x in shown.items() if x.dtype.kind == "f"}
        return f"{ranges(numbers, period)}\n{certified(converged)}"
    if rows.weights is None:
        return text_table(shown, period)
    if len(converged) > 1:
        holdings = [_holdings(row, rows.names) for row in rows.weights]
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
    return table
