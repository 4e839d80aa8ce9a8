"""Whether to trust the imputations: `tally` each chunk, `combine` the tallies, then `diagnose` once."""

from .sample import REPLICATES
from .summary import Diagnostics, diagnose
from .tallies import combine, tally

__all__ = ["REPLICATES", "Diagnostics", "combine", "diagnose", "tally"]
