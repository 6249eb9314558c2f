"""Running a chunked job: in memory or into a store, here or on a Dask cluster."""

from .cluster import connect
from .folder import open_store, started_in_version
from .inputs import fingerprint
from .job import Chunk, Job, Variable
from .runner import run
from .store import finished
