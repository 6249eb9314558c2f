"""A backtest's mixes when γ is the mean of the worst α of each window's own scenarios."""

from dataclasses import dataclass, replace

import numpy as np

from popl_jax._engine import Advance, Fields, Problem, RunOptions, route_for
from popl_jax._lending.pricing.losses import ReturnDistribution, distribution_for
from popl_jax._market.empirical import worst_share
from popl_jax._market.market import Market, data_of
from popl_jax._util import Floats

from .backtest_loans import EACH, Variables
from .schedule import Schedule, Universe


@dataclass(frozen=True)
class TailWalk:
    when: Schedule
    universe: Universe

    def market(self, period: int) -> Market:
        """Made again when it is needed, since all of them might not fit in memory."""
        when, end, frame = self.when, self.when.start(period), self.universe.frame
        rows = frame.to_numpy()[end - when.window : end]
        return Market.from_scenarios(
            rows, names=frame.columns, horizon=when.horizon, periods_per_year=when.per_year
        )

    def distribution(self, walk: Fields, period: int) -> ReturnDistribution:
        mixes = {x: walk[x][period] for x in ("weights", "expected_return", "volatility")}
        mixes["weights"] = mixes["weights"][:, self.universe.assets]
        return distribution_for(None, data_of(self.market(period)).scenarios, mixes)

    def walk(self, alpha: Floats, options: RunOptions, advance: Advance) -> Fields:
        """For each period and α: the best mix, its quantile, and what it then returned."""
        found, quiet = list[Fields](), replace(options, progress=False)
        for period in self.universe.periods:
            market, outcome = self.market(period), self.when.outcomes[period, self.universe.assets]
            problem = replace(Problem.of(market, None, "cvar"), rules=self.universe.rules)
            if not period:
                problem.warn_if_few_in_tail(alpha)
            mixes = route_for(problem, quiet).mixes(alpha)
            listed = data_of(market).scenarios
            assert listed is not None
            each = zip(mixes["weights"] @ listed.by_asset, alpha, strict=True)
            levels = np.array([worst_share(x, listed.chances, share)[0] for x, share in each])
            mixes |= {"mix_return": mixes["weights"] @ outcome, "scale": np.array(market.scale)}
            found.append(mixes | {"value_at_risk": levels})
            advance(1)
        return {name: np.array([mixes[name] for mixes in found]) for name in found[0]}


def kept(walk: Fields, alpha: Floats) -> Variables:
    """The quantile that each mix implied, and the tail that the mixes really had."""
    chances = np.full(len(earned := walk["mix_return"]), 1 / len(earned))
    tails = [worst_share(x, chances, share)[1] for x, share in zip(earned.T, alpha, strict=True)]
    return {"value_at_risk": (EACH, walk["value_at_risk"]), "tail_return": ("alpha", tails)}
