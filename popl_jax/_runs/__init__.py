"""Running a chunked job: in memory or into a store, here or on a Dask cluster."""
