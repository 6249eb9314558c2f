"""Errors, argument checks, labels, files and threads. Modules such as `checks` are used whole."""

from .checks import MAX_ASSETS, Floats
from .errors import (
    DataWarning,
    InputError,
    UncertifiedWarning,
    UnreachableWarning,
    collected,
    listed,
    missing_extra,
    warn,
    warned_once,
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
from .threads import Item, load_lapack, serial_blas, thread_map, workers
