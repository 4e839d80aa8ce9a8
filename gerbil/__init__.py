"""Multiple imputation of surveys and panels that fit in memory."""

from .analysis.pooling import Pooled, pool
from .api.imputing import impute
from .api.result import Result
from .data.plan import Change
from .diagnostics import Diagnostics
from .errors import InputError
from .simulation.amputation import ampute

__all__ = ["Change", "Diagnostics", "InputError", "Pooled", "Result", "ampute", "impute", "pool"]
