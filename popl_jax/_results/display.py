"""Results as a notebook shows them: in percent with their unit of time, and never long.

There are no scripts and no colours, so that any theme and any viewer of notebooks can show them.
"""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from . import quantities

_MOST_ROWS = 20


def shown_rows(count: int) -> np.ndarray:
    """The rows to show: all of them, or the first few and the last few."""
    if count <= _MOST_ROWS:
        return np.arange(count)
    return np.r_[: _MOST_ROWS // 2, count - _MOST_ROWS // 2 : count]


def _heading(name: str, period: str) -> str:
    """A column's heading in HTML, with its unit and its meaning as a tooltip."""
    meaning, unit = quantities.described(name)
    under = "× own capital" if unit == quantities.MULTIPLE else ""
    under = f"per {period}" if period and quantities.is_timed(name) else under
    tip = f' title="{escape(meaning)}"' * bool(meaning)
    under = f"<br><small>{escape(under)}</small>" * bool(under)
    return f"<th{tip}>{escape(name.replace('_', ' '))}{under}</th>"


def _row(names: Sequence[str], values: Sequence[Any]) -> str:
    cells = (escape(quantities.cell(*each)) for each in zip(names, values, strict=True))
    return f"<tr>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"


def table(
    columns: Mapping[str, Any], period: str = "", count: int | None = None, whole: bool = False
) -> str:
    """An HTML table.

    If `count` is given, the columns hold only the `shown_rows` of that many. A list that the reader
    will act on is shown `whole`.
    """
    if count is None:
        count = len(next(iter(columns.values())))
        kept = range(count) if whole else shown_rows(count)
        columns = {name: [x[i] for i in kept] for name, x in columns.items()}
    rows = [_row(list(columns), row) for row in zip(*columns.values(), strict=True)]
    if left_out := count - len(rows):
        gap = f'<tr><td colspan="{len(columns)}" style="text-align:center">… {left_out:,} more'
        rows.insert(len(rows) // 2, f"{gap} …</td></tr>")
    head = "".join(_heading(name, period) for name in columns)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{''.join(rows)}</tbody></table>"


def paragraph(text: str, lead: str = "") -> str:
    strong = f"<strong>{escape(lead)}</strong> " * bool(lead)
    return f"<p>{strong}{escape(text)}</p>" * bool(text or lead)


def page(lead: str, text: str, *parts: str) -> str:
    # The classes keep a name such as $A$ from being typeset.
    opening = '<div class="tex2jax_ignore mathjax_ignore" style="overflow-x:auto">'
    return f"{opening}{paragraph(text, lead)}{''.join(parts)}</div>"
