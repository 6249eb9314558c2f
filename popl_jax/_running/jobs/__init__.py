"""Running a chunked job: in memory or into a store, here or on a Dask cluster."""

from ._cluster import connect
from ._folder import check_target, open_store
from ._job import Chunk, Job, Variable, fingerprint
from ._run import run
