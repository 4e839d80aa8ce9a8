"""Multiple imputation of surveys and panels that fit in memory."""

from typing import TYPE_CHECKING, Any

from .analysis.pooling import Pooled, pool
from .api.imputing import impute
from .api.result import Result
from .data.plan import Change
from .diagnostics import Diagnostics
from .errors import InputError
from .simulation.amputation import ampute

if TYPE_CHECKING:
    from .api.imputer import Imputer as Imputer

# Imputer is not listed, because `import *` must work without scikit-learn.
__all__ = ["Change", "Diagnostics", "InputError", "Pooled", "Result", "ampute", "impute", "pool"]


def __getattr__(name: str) -> Any:
    if name != "Imputer":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .api.imputer import Imputer

    return Imputer
