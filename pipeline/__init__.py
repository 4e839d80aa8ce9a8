"""The out-of-core runner: config, reading, the store, Dask, publishing, export and the report."""
