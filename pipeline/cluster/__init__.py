"""Dask: local worker processes or an existing scheduler, behind one small interface."""
