"""A backtest's mixes when γ is the mean of the worst α of each window's own scenarios."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._base import Floats
from ..._base.outcomes import worst_share
from ..._running import Fields, MixRules, Problem, RunOptions, progress_bar, route_for
from ...market import Market
from .._charge import Law, law_for
from ._loans import EACH, Schedule, Variables


@dataclass(frozen=True)
class TailWalk:
    frame: pd.DataFrame
    when: Schedule

    def market(self, period: int) -> Market:
        """Made again when it is needed, since all of them might not fit in memory."""
        when, end = self.when, self.when.start(period)
        facts = {"names": self.frame.columns, "periods_per_year": when.per_year}
        return Market.from_scenarios(
            when.returns[end - when.window : end], horizon=when.horizon, **facts
        )  # type: ignore[arg-type]

    def law(self, walk: Fields, period: int) -> Law:
        mixes = {x: walk[x][period] for x in ("weights", "expected_return", "volatility")}
        return law_for(None, self.market(period)._outcomes, mixes)

    def walk(self, alpha: Floats, options: RunOptions, rules: MixRules | None) -> Fields:
        found, quiet = list[Fields](), replace(options, progress=False)
        with progress_bar(self.when.periods, "windows", options.progress) as advance:
            for period, outcome in enumerate(self.when.outcomes):
                market = self.market(period)
                problem = replace(Problem.of(market, None, "cvar"), rules=rules)
                if not period:
                    problem.doubt_tail(alpha)
                mixes = route_for(problem, quiet).mixes(alpha)
                listed = market._outcomes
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
