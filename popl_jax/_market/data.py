"""What is inside a `Market`. The rest of the package works on this, and users see the `Market`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from popl_jax._util import DataWarning, Floats, checks, warn

from . import covariance, factors, plausibility
from .empirical import EmpiricalDistribution
from .period import Period
from .rates import RateConverter


@dataclass(frozen=True, eq=False)
class MarketData:
    mean: Floats
    risk: factors.Risk  # the covariance, whole or as factors
    names: list[str]
    period: Period
    observations: int | None  # the rows of data that it was estimated from
    scenarios: EmpiricalDistribution | None = None
    implausible: Mapping[str, str] = field(
        default_factory=dict
    )  # the assets that failed the checks

    @classmethod
    def checked(
        cls,
        mean: Floats,
        risk: factors.Risk,
        names: list[str],
        scenarios: EmpiricalDistribution | None = None,
        *,
        horizon: float = 1,
        observations: int | None = None,
        periods_per_year: float | None = None,
        implausible: Mapping[str, str] | None = None,
    ) -> MarketData:
        """Market data with read-only copies of the arrays, and a covariance that is checked."""
        if not isinstance(risk, factors.Factors):
            checks.asset_count(mean.size)
            risk = covariance.checked(checks.finite("cov", risk).copy())
            risk.flags.writeable = False
        mean = checks.finite("mean", mean).copy()
        mean.flags.writeable = False
        if periods_per_year is not None:
            periods_per_year = checks.positive("periods_per_year", periods_per_year)
        period = Period(checks.positive("horizon", horizon), periods_per_year)
        observations = observations and checks.whole("observations", observations, 2)
        return cls(mean, risk, names, period, observations, scenarios, implausible or {})

    @property
    def volatility(self) -> Floats:
        return np.sqrt(self.risk.diagonal())

    @property
    def converter(self) -> RateConverter:
        return RateConverter(self.period, lambda: (self.mean, self.volatility))

    def with_moments(self, mean: Floats, risk: factors.Risk, names: list[str]) -> MarketData:
        """A normal market of other moments, over the same period."""
        new = MarketData.checked(mean, risk, names)
        return replace(self, mean=new.mean, risk=new.risk, names=names, scenarios=None)

    def times(self, factor: float) -> MarketData:
        """The normal market over `factor` of these periods."""
        scaled = self.with_moments(self.mean * factor, self.risk * factor, self.names)
        return replace(scaled, period=self.period.times(factor))

    def only(self, assets: list[int]) -> MarketData:
        """The market of the assets at these positions."""
        risk, names = factors.only(self.risk, np.array(assets)), [self.names[i] for i in assets]
        every = self.scenarios
        scenarios = every and EmpiricalDistribution.of(every.by_asset[assets].T, every.chances)
        return replace(self.with_moments(self.mean[assets], risk, names), scenarios=scenarios)

    def implausible_assets(self) -> plausibility.Reasons:
        """The assets that are not like any investment, by these moments or by their history."""
        rows, per_year = self.period.horizon, self.period.per_year
        mean, volatility = self.mean / rows, self.volatility / rows**0.5
        found = plausibility.of_moments(self.names, mean, volatility, per_year, self.observations)
        return found | {x: self.implausible[x] for x in self.names if x in self.implausible}

    def warn_if_no_loan(self, is_none: Callable[[], object]) -> None:
        """Warn if no loan pays over a single day, since the user has probably forgotten the
        horizon.
        """
        if self.period.is_a_day and is_none():
            warn(f"No loan suits both sides. {self.period.hint(self.volatility)}", DataWarning)


def warn_of_scaling_again(period: Period, factor: float) -> None:
    warn(
        f"The market is already per {period}, and horizon={factor:g} makes it per "
        f"{period.times(factor)}. Leave horizon out, or give a duration such as '1y'.",
        DataWarning,
    )
