"""Multiple imputation of surveys and panels that fit in memory."""

from .analysis.pooling import pool
from .api.imputing import impute
from .api.result import Result
from .errors import InputError
from .simulation.amputation import ampute

__all__ = ["InputError", "Result", "ampute", "impute", "pool"]
