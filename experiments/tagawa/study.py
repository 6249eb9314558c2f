"""The paper's experiments on one market.

Eq. 24 is solved point by point with `method="gradient"`, so that no verdict leans on the
separation that `auto` assumes.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

import popl_jax as pj

LIMITS = (2, 3)
TABLE_ALPHA = np.arange(1, 10) / 20
TABLE_4 = {
    "port0": (0.005, 0.010, 0.015, 0.020, 0.020, 0.025, 0.030, 0.035, 0.040),
    "port1": (np.nan, np.nan, 0.001, 0.001, 0.005, 0.005, 0.010, 0.015, 0.020),
    "port2": (0.001, 0.002, 0.004, 0.006, 0.008, 0.010, 0.010, 0.012, 0.015),
}
# The paper's text gives port0's rates, and of the others only port2's 0.03.
FIXED_RATES = {
    "port0": (0.03, 0.04, 0.05),
    "port1": (0.001, 0.01, 0.03),
    "port2": (0.001, 0.01, 0.03),
}


@dataclass(frozen=True)
class Study:
    name: str
    reading: str
    market: pj.Market
    fixed: xr.Dataset  # section 5.2
    decision: pj.RateDecision
    decided: pj.Solution  # section 5.3: limits by α

    @classmethod
    def run(cls, name: str, reading: str, market: pj.Market) -> "Study":
        alpha, limits = np.linspace(0.01, 0.49, 97), (0, *LIMITS)
        fixed = pj.sweep(market, alpha, FIXED_RATES[name], limits, weights=True, method="gradient")
        rate = np.array(TABLE_4[name])
        limit = np.outer(LIMITS, ~np.isnan(rate))  # a blank in the table is no offer
        decided = pj.solve(market, TABLE_ALPHA, np.nan_to_num(rate), limit, method="gradient")
        return cls(name, reading, market, fixed, pj.decide_rate(market, TABLE_ALPHA), decided)

    @property
    def title(self) -> str:
        return f"{self.name}, {self.reading}" if self.reading else self.name

    @property
    def rates(self) -> np.ndarray:
        return np.array(TABLE_4[self.name])
