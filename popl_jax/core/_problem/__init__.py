"""The problem and its proof: the feasible set, the objective and the certificate."""

from ._beyond import Spread, judged_whole, scores
from ._certificate import (
    Candidate,
    Solution,
    Witness,
    allowed_gap,
    certify,
    default_tolerance,
    plain_rounding,
    rounding_allowance,
    upper_bound,
)
from ._objective import (
    Moments,
    gamma,
    is_covariance,
    resolved_volatility,
    safe_sqrt,
    variance,
    variance_noise,
    volatility,
)
from ._region import PriceSearch, Region, best_loan, quick_sum
from ._rules import PerRow, Rules, most_short
from ._types import AnyArray, Flag, Index, Mask, Matrix, Scalar, Vector
