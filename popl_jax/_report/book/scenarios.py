"""What a book earns and loses in stress scenarios."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import pandas as pd
import xarray as xr

from popl_jax._lending.margin.scenario import StressScenario
from popl_jax._lending.stress.summary import summarize
from popl_jax._results.quantities import count, risk

from .text import (
    TextColumns,
    Tile,
    exact,
    later,
    of_lent,
    rough,
    share,
    short_name,
    text_columns,
    two_places,
)


@dataclass(frozen=True)
class Stressed:
    """The first rule, policy and delay of `result` are the book's own, and others are compared."""

    result: xr.Dataset
    scenarios: Mapping[str, StressScenario]
    per_year: float | None

    def summary(self, *varied: str) -> pd.DataFrame:
        """A row for each scenario, and for each case of the `varied` dimensions."""
        fixed = {dim: 0 for dim in ("rule", "policy", "delay") if dim not in varied}
        return summarize(self.result.isel(fixed, missing_dims="ignore")).reset_index()

    @cached_property
    def _own(self) -> pd.DataFrame:
        return self.summary()

    @property
    def _tail(self) -> str:
        return f"the worst {risk(self.result.attrs['tail'])} of the paths"

    def tiles(self) -> list[Tile]:
        return [
            Tile(
                f"Loss in the scenario {short_name(row['scenario'])}",
                rough(row["expected_shortfall"]),
                f"in {self._tail}; {rough(row['loss'])} on average",
            )
            for _, row in self._own.iterrows()
        ]

    def sentences(self) -> list[str]:
        said, lent = [], float(self.result["lent"].values.flat[0])
        for _, row in self._own.iterrows():
            lowest = self.scenarios[row["scenario"]].index.min()
            move = f"the index falls by {1 - lowest:.0%}, and " * bool(lowest < 1)
            loses = "No path ends in a loss."
            if row["loss"]:
                loses = (
                    f"Over its {row['years']:.3g} years the book loses {rough(row['loss'])} on "
                    f"average, and {rough(row['expected_shortfall'])} in {self._tail}, which is "
                    f"{of_lent(row['expected_shortfall'], lent)} of the amount lent."
                )
            said.append(
                f"In the scenario {row['scenario']!r}, "
                f"{move}{share(row['liquidated'] / (lent or 1))} of the loans, by value, are "
                f"liquidated. {loses}"
            )
        return said

    def _names(self, found: pd.DataFrame, has_other_key: bool) -> TextColumns:
        is_needed = len(self.scenarios) > 1 or not has_other_key
        return text_columns(found, scenario=short_name) if is_needed else {}

    def _losses(self) -> TextColumns:
        varied = [dim for dim in ("rule", "delay") if self.result.sizes.get(dim, 1) > 1]
        found = self.summary(*varied)
        table = self._names(found, bool(varied))
        table |= text_columns(found, rule=str) if "rule" in varied else {}
        if "delay" in varied:
            table["sold"] = [later(rows, self.per_year) for rows in found["delay"]]
        table |= text_columns(found, liquidated=exact, calls="{:,.0f}".format)
        table["mean_loss"] = [*map(rough, found["loss"])]
        table["standard_error"] = [*map(rough, found["loss_error"])]
        table |= text_columns(found, expected_shortfall=rough)
        return table | {"worst_path": [*map(rough, found["worst_loss"])]}

    def _income(self) -> TextColumns:
        found = self.summary("policy")
        table = self._names(found, True) | text_columns(found, policy=short_name)
        table |= text_columns(found, interest=exact, funding_cost=exact, loss=rough, profit=exact)
        return table | text_columns(found, net_margin=two_places, losing_paths=share)

    def _accounts(self, top: int) -> TextColumns | None:
        own = self.result.isel(rule=0, policy=0, delay=0, missing_dims="ignore", drop=True)
        names = ["debt", "call_probability", "default_probability", "expected_loss"]
        found = own[names].to_dataframe(["scenario", "account"]).reset_index()
        found = found[found["expected_loss"] > 0].sort_values("expected_loss", ascending=False)
        found = (
            found.groupby("scenario", sort=False).head(top).sort_values("scenario", kind="stable")
        )
        table = self._names(found, True)
        table |= text_columns(found, account=short_name, debt=exact, call_probability=share)
        table |= text_columns(found, default_probability=share, expected_loss=rough)
        return None if found.empty else table

    def tables(self, top: int) -> Iterable[tuple[str, TextColumns]]:
        paths = count(self.result.sizes["path"], "random path")
        each = "each" if len(self.scenarios) > 1 else "the"
        yield f"Losses in {each} scenario, over {paths}", self._losses()
        if self.result["interest"].any():
            yield f"Mean income over {each} whole scenario", self._income()
        if accounts := self._accounts(top):
            yield f"The riskiest loans in {each} scenario", accounts

    def notes(self) -> list[str]:
        attrs = self.result.attrs
        index = "the average of the history's assets"
        index = index if attrs["index"] == "average" else repr(attrs["index"])
        said = [f"{name}: {scenario}." for name, scenario in self.scenarios.items()]
        said.append(
            "Every path passes through the scenario's levels, with random moves between them. Each "
            f"asset follows the index by its beta to {index}. The expected shortfall is the mean "
            f"loss in {self._tail}."
        )
        if (factor := attrs["volatility_factor"]) != 1:
            said.append(f"The scenario's volatility was multiplied by {factor:g}.")
        if self.result["interest"].any():
            said.append(
                "Funding and floating rates follow the scenario's rate, and fixed rates stay as "
                "they are. The net margin is the yearly profit over today's balances. A liquidated "
                "loan earns no more, and no new loan is made."
            )
        return said
