"""How much is read at most. Sizes are checked from headers, before anything is allocated."""

from ..._base import MAX_ASSETS, InputError

MAX_FILE_BYTES = 3 * 2**30  # a saved market of MAX_ASSETS assets fits
MAX_CELLS = 200_000_000
MAX_COLUMNS = 10 * MAX_ASSETS  # room for every field of every ticker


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
