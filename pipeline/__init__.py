"""The out-of-core host: config, reading, the store, Dask, publishing, export and the report."""
