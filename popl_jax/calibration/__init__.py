"""A promise judged on data that the optimiser did not see."""

from ._calibrate import Calibration, calibrate
from ._folds import Windows
from ._promise import LEAST_ROWS, check_length, promises

__all__ = ["Calibration", "calibrate"]
