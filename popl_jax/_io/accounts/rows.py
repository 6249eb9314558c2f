"""What each row of a table of positions is, and what it is worth.

One account and a lender's whole book both go through `rows_of`, so it works on whole columns.
"""

import numpy as np

from .columns import Columns
from .row_gaps import fill_gaps, realign
from .row_kinds import classify, find_bare_sums, find_lots
from .row_values import apply_signs, set_values
from .sections import Section
from .table import PositionTable, Rows, Wishes
from .vocabulary import BrokerLayout


def rows_of(
    section: Section, columns: Columns, wishes: Wishes, layout: BrokerLayout, owners: np.ndarray
) -> Rows:
    """`owners` has a number for each row's account. It neither warns nor refuses: see `Rows`."""
    table = PositionTable(section, columns, wishes)
    if columns.weight is not None and not section.has_signs(columns.weight):
        table.found.values /= 100 if np.nanmax(np.abs(table.found.values)) > 3 else 1
    realign(table)
    classify(table)
    set_values(table, layout)
    fill_gaps(table)
    apply_signs(table)
    find_lots(table, owners)
    find_bare_sums(table)
    return table.found
