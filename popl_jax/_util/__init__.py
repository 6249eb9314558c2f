"""Errors, argument checks, labels, files and threads. Modules such as `checks` are used whole."""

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
from .threads import Item, load_lapack, serial_blas, spread, workers
