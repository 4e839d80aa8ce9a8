"""Multiple imputation of surveys and panels that fit in memory."""

from .amputation import ampute
from .errors import InputError
from .pooling import pool

__all__ = ["InputError", "ampute", "pool"]
