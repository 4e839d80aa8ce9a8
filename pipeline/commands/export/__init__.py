"""`gerbil export`: a run's imputations as one file that a statistical package can open."""

from .exporting import export

__all__ = ["export"]
