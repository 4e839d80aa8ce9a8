"""Imputation programs as black boxes, each run in a process of its own. `benchmarks.peers` compares them."""
