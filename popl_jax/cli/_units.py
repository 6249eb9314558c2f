"""Fractions that were likely typed in percent, and would pass in silence."""

from typing import Any

import numpy as np

from popl_jax._util import DataWarning, warn

_DEAREST_TRADE = 0.05


def _numbers(typed: Any) -> np.ndarray:
    return np.array([*typed.values()] if isinstance(typed, dict) else typed, float, ndmin=1)


def warn_of_percentages(options: dict[str, Any]) -> None:
    """Warn of a cost or a cap that was likely meant as a percentage."""
    if _DEAREST_TRADE <= (cost := _numbers(options.get("cost", 0)).max()) <= 1:
        warn(
            f"--cost {cost:g} is {cost:.0%} of each trade. For {cost:g}%, add the sign.",
            DataWarning,
        )
    if options.get("max_weight") is not None:
        cap = _numbers(options["max_weight"]).min()
        if max(4, 1 + np.max(options["limit"])) < cap <= 100:
            warn(
                f"--max-weight {cap:g} is {cap:g} times own capital, and caps nothing. For "
                f"{cap:g}%, add the sign.",
                DataWarning,
            )
