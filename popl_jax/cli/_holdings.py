"""The command that shows how a broker's export is read."""

from typing import TYPE_CHECKING, Any

import click

from popl_jax._util import DataWarning, InputError, warn
from popl_jax._util.argument_types import DecimalMark

from . import _accounts, _options as opt

if TYPE_CHECKING:
    import pandas as pd

_LONGEST_NAME = 40


def _text(rows: "pd.DataFrame", read: str, reconciliation: str) -> str:
    """The table of roles, with each remark once, under the rows that it is about."""
    import numpy as np

    from popl_jax._results.quantities import Cell

    from ._tables import prose, text_table

    shown = rows.drop(columns="note").assign(name=rows["name"].str[:_LONGEST_NAME])
    amounts = [Cell("" if np.isnan(x) else f"{x + 0:,.2f}") for x in rows["amount"]]
    notes = [
        prose(f"Row {', '.join(map(str, own.unique()))}: {note.removesuffix('.')}.")
        for note, own in rows["row"].groupby(rows["note"], sort=False)
        if note
    ]
    table = text_table(dict(shown.items()) | {"amount": amounts})
    ending = "\n".join(map(prose, filter(None, [f"Read with {read}.", reconciliation])))
    return "\n\n".join(filter(None, [table, "\n".join(notes), ending]))


@click.command()
@click.argument("file")
@click.option("--prices", metavar="MARKET", help="A price history, for rows that have only shares.")
@_accounts.how_to_read
@click.option("--decimal", type=opt.choice(DecimalMark), help="The decimal mark.")
@click.option(
    "--format",
    "form",
    type=click.Choice(["table", "csv", "json"]),
    help="The format in which the rows' roles are printed.",
)
@click.option("--output", "-o", metavar="FILE", help="Write a plain asset,value file to correct.")
def holdings(
    file: str, prices: str | None, form: str | None, output: str | None, **options: Any
) -> None:
    """Show how each row of a broker's export is read, and whether the account adds up."""
    from popl_jax import _io
    from popl_jax._io.accounts.account import named_account, rows_frame, statement_in
    from popl_jax._io.accounts.cells import first_file
    from popl_jax._io.accounts.plain_file import blank_table, plain_table
    from popl_jax._io.accounts.statement import reading_of
    from popl_jax._io.holdings import unknown_assets

    from ._setup import checked_report, note, refuse_overwriting

    refuse_overwriting((file, prices or ""), output)
    shown, plain = checked_report(form, None, None), checked_report(None, output, None)
    if plain.form == "json":
        raise InputError(f"--output {output} could not be read back. End it in .csv or .xlsx.")
    wishes, choice = _accounts.wishes_and_choice(
        prices, options["decimal"], _accounts.take_reading(options, has_file=True)
    )

    def write(table: "pd.DataFrame") -> None:
        if output is not None:
            to_do = " Fill in the values that have a note." * ("note" in table)
            plain.show([table], lambda: "")
            note(f"wrote {output}. Check it, and pass it as --holdings.{to_do}")

    with _io.about(file):
        statement = statement_in(first_file(file), wishes)
        try:
            reading = reading_of(statement, wishes)
        except InputError:
            write(blank_table(statement))
            raise
        account = named_account(reading, wishes, choice)
        rows = rows_frame(account.entries)
        shown.show([rows], lambda: _text(rows, account.read, account.reconciliation))
        write(plain_table(account))
        held = account.checked(
            "" if output else " Add -o plain.csv to get a file that you can correct."
        )
    if output and held.exchange_rates:
        note(
            "note: pass --exchange-rates with that file too, if your history is in another "
            "currency."
        )
    if not held.cash_is_known:
        warn("It does not say whether there is a loan. Give --loan, or --cash.", DataWarning)
    if wishes.prices and (said := unknown_assets(held, wishes.prices)):
        warn(said, DataWarning)
