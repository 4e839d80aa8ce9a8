"""Prefect flows and the command line."""

import os
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .flow import impute

__all__ = ["impute"]

# Survey data lives on closed networks. Prefect reads these when it is first imported, here and in child processes.
os.environ.setdefault("DO_NOT_TRACK", "1")
os.environ.setdefault("PREFECT_SERVER_ANALYTICS_ENABLED", "false")
os.environ.setdefault("PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY", "false")


def __getattr__(name: str) -> Any:
    """Prefect takes seconds to load, and most commands do without it."""
    if name != "impute":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .flow import impute

    return impute
