"""`gerbil init`: a commented config, inferred from a file."""

from .proposing import propose_config

__all__ = ["propose_config"]
