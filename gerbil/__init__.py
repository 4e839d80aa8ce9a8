"""Multiple imputation of surveys and panels that fit in memory."""

from .errors import InputError
from .pooling import pool

__all__ = ["InputError", "pool"]
