"""`gerbil pool`: a regression on each imputation of a run, combined by Rubin's rules."""

from .fitting import pool_formula
from .summary import Analysis

__all__ = ["Analysis", "pool_formula"]
