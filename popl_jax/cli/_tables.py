"""Tables for people: percentages with their unit of time, within the terminal's width."""

import shutil
import textwrap
from typing import TYPE_CHECKING, Any
from unicodedata import east_asian_width

import numpy as np

from popl_jax._results import quantities
from popl_jax._results.quantities import Cell

from ._flags import with_flags

if TYPE_CHECKING:
    import pandas as pd

_KEYS = (
    *("market", "window", "estimator", "constraints", "choice"),
    *("max_assets", "period", "policy", "asset", "account", "alpha", "target", "risk_aversion"),
    *("share", "rate", "limit", "funding_rate", "maintenance"),
)
_GAP = "  "


def width(text: str) -> int:
    return sum(1 + (east_asian_width(c) in "WF") for c in text)


def _terminal() -> int:
    return shutil.get_terminal_size((100, 24)).columns


def prose(text: str, indent: int = 0) -> str:
    """Wrapped to the terminal, with an `indent` for the lines after the first."""
    return textwrap.fill(with_flags(text), _terminal(), subsequent_indent=" " * indent)


def _unit(name: str, period: str) -> str:
    return f"/{period}" if period and quantities.is_timed(name) else ""


def _column(name: str, values: Any, unit: str, lines: int) -> list[str]:
    """Cells of one width, under a title that takes a line for each word."""
    is_text = all(isinstance(x, str) and not isinstance(x, Cell) for x in values)
    words = quantities.cell("", name).replace("no_loan", "no-loan").split("_")
    cells = [
        *[""] * (lines - len(words)),
        *words,
        unit,
        *(quantities.cell(name, x) for x in values),
    ]
    widest = max(map(width, cells))
    pads = (" " * (widest - width(cell)) for cell in cells)
    return [cell + pad if is_text else pad + cell for cell, pad in zip(cells, pads, strict=True)]


def _columns(table: "dict[str, Any] | pd.DataFrame", period: str) -> tuple[list[list[str]], int]:
    """The columns as cells, and how many of the first name the row."""
    given = {str(name): values for name, values in table.items()}
    lines = max(name.replace("no_loan", "").count("_") + 1 for name in given)
    leading = next((i for i, name in enumerate(given) if name not in _KEYS), 1)
    return [_column(name, x, _unit(name, period), lines) for name, x in given.items()], leading or 1


def width_beside_keys(table: dict[str, Any], period: str) -> int:
    """The width of the widest column that a block could still take."""
    columns, leading = _columns(table, period)
    return _terminal() - sum(width(cells[0] + _GAP) for cells in columns[:leading])


def text_table(table: "dict[str, Any] | pd.DataFrame", period: str = "") -> str:
    """Columns that do not fit go in further blocks, each led by those that name the row."""
    columns, leading = _columns(table, period)
    keys = columns[:leading]
    blocks = [[*keys]]
    for column in columns[len(keys) :]:
        needed = width(_GAP.join(cells[0] for cells in [*blocks[-1], column]))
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
            Cell(quantities.cell(name, float(getattr(x, way)()) if x.size else np.nan))
            for name, x in known.items()
        ]
        for title, way in (("least", "min"), ("average", "mean"), ("most", "max"))
    }
    units = [_unit(name, period) for name in fields]
    table = text_table({"": list(fields), **columns, "unit": units})
    return f"{table}\nFor every row, add --format csv or --output FILE."
