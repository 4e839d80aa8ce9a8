"""The Python interface to tables in memory."""
