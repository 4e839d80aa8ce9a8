"""Counting a table's answers, chunk by chunk."""
