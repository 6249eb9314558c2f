"""The terms of the margin rule, as users give them."""

import math
from typing import Any

from popl_jax._market.period import Period
from popl_jax._util import Floats, checks

_LONGEST_DELAY = 1_000_000


def checked_maintenance(maintenance: Any) -> Floats:
    shares = checks.within_unit("maintenance", maintenance)
    checks.refuse("maintenance", shares, shares == 1, "allows no loan; it must be under 1.")
    return shares


def delay_in_steps(delay: int | str, steps_a_year: float | None) -> int:
    """A duration is rounded up, and its days are trading days."""
    if isinstance(delay, str):
        delay = math.ceil(Period(per_year=steps_a_year).trading_rows("delay", delay) - 0.05)
    return checks.whole("delay", delay, 0, _LONGEST_DELAY)
