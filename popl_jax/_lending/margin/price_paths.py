"""How prices move in one step of a simulation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from popl_jax._io.inputs import realised_returns
from popl_jax._lending.pricing.losses import ReturnDistribution
from popl_jax._market import covariance, factors
from popl_jax._market.market import Market, data_of
from popl_jax._util import Floats, InputError, checks, naming
from popl_jax.core._simulation import SCALE_GRID, Motion

STEPS, _MOST_STEPS = 252, 1_000_000


@dataclass(frozen=True)
class PriceModel:
    """The assets' returns over the term, and how they are cut into steps."""

    mean: Floats
    risk: factors.Risk
    steps: int
    tail_df: float | None
    returns: Floats | None  # a history to draw blocks of rows from
    block: int

    @classmethod
    def of(
        cls, market: Market, steps: int | None, tail_df: Any, given: Any, block: Any
    ) -> "PriceModel":
        """The model for the arguments of `simulate`, where `given` is its history."""
        steps = None if steps is None else checks.whole("steps", steps, most=_MOST_STEPS)
        df, moments = ReturnDistribution.of(tail_df).df, (market.mean, data_of(market).risk)
        if given is None:
            if block is not None:
                raise InputError("block applies only to a history. Give one, or leave block out.")
            return cls(*moments, steps or STEPS, df, None, 1)
        if df is not None:
            raise InputError("tail_df and history are two ways to get jumps. Give one of them.")
        frame, rows = realised_returns(given), market.horizon
        if market.periods_per_year and frame.attrs["periods_per_year"]:
            rows *= frame.attrs["periods_per_year"] / market.periods_per_year
        knows_rows = market.horizon != 1 or market.observations is not None
        if (steps is None and not knows_rows) or (steps and knows_rows and abs(steps - rows) >= 1):
            raise InputError(
                "Each step is a row of the history, so steps must be the rows in the market's "
                f"period. {f'Pass steps={rows:.0f}.' if knows_rows else 'Pass steps=.'}"
            )
        order = naming.order_by_name(market.names, list(frame.columns), "history")
        block = min(checks.block_length(block, len(frame)), _MOST_STEPS)
        steps = steps or checks.whole("steps", max(round(rows), 1), most=_MOST_STEPS)
        return cls(*moments, steps, None, frame.to_numpy()[:, order], block)

    @property
    def scale(self) -> float:
        return covariance.market_scale(self.mean, self.risk)

    @property
    def name(self) -> str:
        if self.returns is not None:
            return f"blocks of {self.block} rows of the history"
        if self.tail_df is None:
            return "lognormal"
        return f"Student-t, {self.tail_df:g} degrees of freedom"

    def of_assets(self, held: np.ndarray) -> Motion:
        """One step of the `held` assets, as `core` takes it."""
        root = covariance.root(factors.block(self.risk, held) / self.steps).T
        scales = None
        if (df := self.tail_df) is not None:
            chi_squared = special.chdtri(df, special.ndtr(np.linspace(*SCALE_GRID, 1025)))
            scales = np.sqrt((df - 2) / chi_squared)
        rows = None if self.returns is None else self.returns[:, held]
        return Motion._make([self.mean[held] / self.steps, root, scales, rows, self.block])
