"""How much is read at most, and damaged files. Sizes are checked before the data are parsed."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from popl_jax._io.table import Hints
from popl_jax._util import MAX_ASSETS, InputError, checks

MAX_FILE_BYTES = 3 * 2**30  # a saved market of MAX_ASSETS assets fits
BLOCK_BYTES = 2**23  # of text, for one of Arrow's threads
MAX_CELLS = 200_000_000
MAX_COLUMNS = 10 * MAX_ASSETS  # enough for every field of every ticker


def check_bytes(size: int, what: str = "The file") -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{what} is {size / 2**30:,.1f} GiB; the limit is {MAX_FILE_BYTES // 2**30} GiB. "
            "Keep fewer assets or periods."
        )


def check_table(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"The table has {rows:,} rows and {columns:,} columns; the limits are {MAX_CELLS:,} "
            f"cells and {MAX_ASSETS:,} assets. Keep fewer assets or periods."
        )


def check_width(width: int, opening: str, hints: Hints) -> None:
    """Refuse too many assets from the opening rows alone, if each column must be an asset."""
    if hints.columns is None and not re.search("close|price|px_last", opening, re.IGNORECASE):
        checks.asset_count(width - 2, "Dates and row numbers aside, the table", hints.wide)


@contextmanager
def unless_damaged(kind: str) -> Iterator[None]:
    """Turn any failure of a library's reader into an `InputError`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # these readers raise a dozen types for a damaged file
        raise InputError(f"Cannot read it as {kind} ({error}). Save it again.") from None
