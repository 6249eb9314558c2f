"""What is inside `Scenarios`. The rest of the package works on this."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from popl_jax._market.constraints.mix_rules import MixRules
from popl_jax._util import checks, default_names

from .data import MarketData
from .market import Market, market_of, period_of
from .period import Period
from .scenario_sources import Source
from .stack import Stack

if TYPE_CHECKING:
    import pandas as pd

_MOST = 10**9  # scenarios


@dataclass(frozen=True, eq=False)
class ScenarioSet:
    """Markets that a source makes on demand, each from its number."""

    source: Source
    numbers: np.ndarray
    n: int  # assets
    names: list[str] | None
    period: Period | None = None  # unknown for explicit scenarios
    observations: int | None = None  # rows in each, if they are estimates
    horizon: float = 1.0  # the factor on what the source makes
    order: list[int] | None = None  # of the assets, where it is not the source's
    details: dict[str, np.ndarray] = field(default_factory=dict)  # labels, by scenario number

    @classmethod
    def of(
        cls, source: Source, count: int, base: Market | pd.DataFrame, rows: int | None = None
    ) -> ScenarioSet:
        """Scenarios with the assets and period of `base`. Estimates are from `rows` rows each."""
        names = base.names if isinstance(base, Market) else list(base.columns)
        count = checks.whole("count", count, most=_MOST)
        checks.fits_in_memory(8 * count, "Ask for fewer scenarios.", "The list of scenarios")
        return cls(source, np.arange(count), len(names), names, period_of(base), rows)

    def scaled(self, horizon: float | str) -> ScenarioSet:
        factor = (self.period or Period()).factor(horizon)
        period = self.period and self.period.times(factor)
        return replace(self, horizon=self.horizon * factor, period=period)

    def part(self, span: slice) -> ScenarioSet:
        """These scenarios alone, without the data of the others."""
        source, numbers = self.source.only(self.numbers[span])
        return replace(self, source=source, numbers=numbers, details={})

    def stack(self, span: slice = slice(None), rules: MixRules | None = None) -> Stack:
        """These scenarios as the engine takes them."""
        source, order = self.source, None if self.order is None else np.array(self.order)
        numbers = self.numbers[span]
        return Stack(source.recipe, source.own, numbers, self.n, order, self.horizon, rules)

    def market(self, position: int) -> Market:
        period, names = self.period or Period(), self.names or default_names(self.n)
        facts: dict[str, Any] = {"horizon": period.horizon, "periods_per_year": period.per_year}
        return market_of(MarketData.checked(*self.stack().market(position), names, **facts))

    def labels(self) -> dict[str, tuple[str, np.ndarray]]:
        """The `details`, as coordinates of a dataset."""
        return {name: ("scenario", x[self.numbers]) for name, x in self.details.items()}

    def identity(self) -> list[Any]:
        """The value by which a store tells whether it was started with these scenarios."""
        return [self.source.identity(), self.horizon, self.order, self.numbers]

    def __len__(self) -> int:
        return len(self.numbers)
