"""Running a chunked job: in memory or into a store, here or on a Dask cluster."""

from ._cluster import connect
from ._folder import open_store, started_in_version
from ._inputs import fingerprint
from ._job import Chunk, Job, Variable
from ._run import run
from ._store import finished
