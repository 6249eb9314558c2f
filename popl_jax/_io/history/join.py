"""Tables of one asset or a few, joined on their dates."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from popl_jax._io.table import NONE_LEFT, RawTable
from popl_jax._util import InputError, checks, naming

from .trading_days import oldest_first


def joined(parts: list[tuple[str, RawTable]]) -> RawTable:
    """Join tables on their dates.

    A table with one asset takes the name of its part, if the titles do not tell the assets apart.
    """
    if not parts:
        raise InputError(NONE_LEFT)
    tables = [table for _, table in parts]
    if len({table.percent_signs for table in tables}) > 1:
        raise InputError(
            "Some have percent signs and others do not. Write all values the same way."
        )
    titles = Counter(name for table in tables for name in table.names)
    names, homes, indexes = [], [], list[Any]()
    for number, (own, table) in enumerate(parts):
        try:
            oldest_first(table)
        except InputError as error:
            raise InputError(f"{own}: {error}") from None
        names += [own] if len(table.names) == 1 < titles[table.names[0]] else table.names
        homes += [(number, asset) for asset in range(len(table.names))]
        zoned = getattr(table.dates, "tz", None) is not None
        indexes.append(table.dates.tz_localize(None) if zoned else table.dates)  # type: ignore[union-attr]
    if len({index.dtype.kind == "M" for index in indexes}) > 1:
        raise InputError("Some have dates and others only row numbers. Give dates to all.")
    dates = indexes[0].append(indexes[1:]).unique().sort_values()
    checks.fits_in_memory(48 * len(dates) * len(names), "Put all on the same dates.", "The table")
    aligned = [
        pd.DataFrame(t.values, i).reindex(dates) for t, i in zip(tables, indexes, strict=True)
    ]

    def locate(period: int, asset: int) -> str:
        number, column = homes[asset]
        row = indexes[number].get_loc(dates[period])
        return f"{parts[number][0]}: {tables[number].locate(row, column)}"

    kinds = {table.stated_kind for table in tables}
    return RawTable(
        np.hstack(aligned),
        naming.unique_names(names, "The list of assets"),
        dates,
        np.arange(1, len(dates) + 1),
        locate,
        tables[0].percent_signs,
        kinds.pop() if len(kinds) == 1 else None,
        offered=set().union(*(table.offered for table in tables)),
        by_asset=all(table.by_asset for table in tables),
    )
