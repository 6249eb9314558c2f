"""Helpers for every room. Those not named here, such as `checks`, are used as modules."""

from .amounts import Yardstick
from .checks import MAX_ASSETS, Floats
from .errors import (
    DataWarning,
    InputError,
    UncertifiedWarning,
    UnreachableWarning,
    listed,
    missing_extra,
    warn,
)
from .estimators import Estimator
from .files import (
    PICTURE_ENDINGS,
    TABLE_ENDINGS,
    PathLike,
    cache_folder,
    ending,
    flush,
    local_path,
    replacing,
    sibling,
    writable,
)
from .naming import default_names
from .normal import risk_multiple
from .period import Period
from .threads import Item, load_lapack, serial_blas, spread, workers
