"""What a book loses if a single security jumps."""

from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from popl_jax._results.quantities import count, risk

from .text import TextColumns, Tile, exact, share, short_name, text_columns


def _days(days: float) -> str:
    return "< 1" if days < 1 else f"{days:,.0f}"


@dataclass(frozen=True)
class Concentrated:
    """The two tables of `concentration`, for one size of jump."""

    by_asset: pd.DataFrame
    by_account: pd.DataFrame
    fall: float

    def _event(self) -> str:
        moves = "rises" if self.by_asset["move"].iloc[0] > 0 else "falls"
        return f"{short_name(self.by_asset.index[0])} {moves} by {risk(self.fall)}"

    def tile(self) -> Tile:
        loss = self.by_asset["loss"].iloc[0]
        caption = self._event() if loss else f"any one security jumps by {risk(self.fall)}"
        return Tile("Largest loss from one security", exact(loss), f"if {caption} at once")

    def sentences(self) -> list[str]:
        first = self.by_asset.iloc[0]
        if not first["loss"]:
            return [f"A jump of {risk(self.fall)} in any one security causes no loss."]
        said = (
            f"The largest concentration risk: if {self._event()} at once, the book loses "
            f"{exact(first['loss'])} on {count(first['defaults'], 'account')}."
        )
        if (days := first.get("days_to_sell", 0)) >= 2:
            said += f" Its holders would need {days:,.0f} trading days to sell it."
        return [said]

    def tables(self, top: int) -> Iterable[tuple[str, TextColumns]]:
        def slowness(found: pd.DataFrame) -> TextColumns:
            return text_columns(found, days_to_sell=_days) if "days_to_sell" in found else {}

        assets = self.by_asset.head(top).reset_index()
        table = text_columns(assets, asset=short_name, move="{:+.0%}".format, loss=exact)
        table |= text_columns(assets, calls="{:,}".format, defaults="{:,}".format)
        table |= text_columns(assets, long=exact, short=exact) | slowness(assets)
        yield "The book's loss if the price of one security jumps", table
        accounts = self.by_account[self.by_account["loss"] > 0].head(top).reset_index()
        if len(accounts):
            table = text_columns(accounts, account=short_name, asset=short_name, holding=exact)
            table["share_of_account"] = [*map(share, accounts["share"])]
            table |= text_columns(accounts, debt=exact, loss=exact) | slowness(accounts)
            yield "The accounts that lose the most if their own largest holding jumps", table

    def notes(self) -> list[str]:
        losing = self.by_account["loss"][self.by_account["loss"] > 0]
        said = [
            "In a jump all other prices stay as they are, and the accounts that fall below their "
            "maintenance margin are liquidated at the new price."
        ]
        if losing.size:
            said.append(
                f"If every account's largest holding moved {risk(self.fall)} against it, "
                f"{count(losing.size, 'account')} would lose {exact(losing.sum())} in all."
            )
        return said
