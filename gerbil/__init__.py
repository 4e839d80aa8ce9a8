"""Multiple imputation of surveys and panels that fit in memory."""

from .errors import InputError

__all__ = ["InputError"]
