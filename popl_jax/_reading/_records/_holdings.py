"""What is held today: an asset and an amount in each row."""

import math
import re

from ..._base import InputError, PathLike, listed
from .._history import _titles
from .._source import about
from ._cells import Cells, read_cells, words

_TOTAL_ROUNDING = 0.005  # of a total, whose parts were rounded
_COUNT = re.compile(r"\b(shares|quantity|qty|units|stuck|anzahl|aantal|quantite|cantidad)\b")


def _role(title: str) -> str | None:
    return said if (said := words(title)) in ("asset", "holding") else None


def _columns(cells: Cells) -> tuple[int, int]:
    roles = [_role(title) for title in cells.titles or ()]
    filled = [i for i in range(cells.body.shape[1]) if (cells.texts(i) != "").any()]
    if "asset" in roles and "holding" in roles:
        return roles.index("asset"), roles.index("holding")
    if filled != [0, 1] or not cells.has_numbers(1):
        raise InputError("It must have the columns asset,holding, and a row with numbers.")
    if _COUNT.search(words(cells.title(1))):
        raise InputError(
            f"Column {listed([cells.title(1)])} counts shares. Give what they are worth, under the "
            "title 'holding'."
        )
    return 0, 1


def read_holdings(path: PathLike, names: list[str]) -> dict[str, float]:
    """An asset may have several lots. A last row that sums the others is checked, and left out."""
    with about(path):
        assets, amounts = _columns(cells := read_cells(path, _role, names))
        rows = list(zip(cells.texts(assets), cells.numbers(amounts)[0].tolist(), strict=True))
        (last, stated), held = rows[-1], dict[str, float]()
        has_total = len(rows) > 1 and last not in names and _titles.says_total(last)
        for asset, amount in rows[:-1] if has_total else rows:
            if math.isnan(amount):
                raise InputError(f"{asset!r} has no holding. Write 0 if none is held.")
            held[asset] = held.get(asset, 0) + amount
        if has_total and abs(stated - (total := sum(held.values()))) > _TOTAL_ROUNDING * abs(total):
            raise InputError(
                f"the row {last!r} says {stated:,.6g}, but the holdings sum to {total:,.6g}. "
                "Add what is missing, or remove that row."
            )
    return held
