"""Multiple imputation of surveys and panels that fit in memory."""

from .amputation import ampute
from .errors import InputError
from .imputing import impute
from .pooling import pool
from .result import Result

__all__ = ["InputError", "Result", "ampute", "impute", "pool"]
