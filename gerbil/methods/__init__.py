"""The imputation methods, by the names that `model.method` takes."""

from importlib import import_module

from ..plan import Plan
from .seam import Method

# Imported on demand: each brings its own compiled kernels.
METHODS = {
    "gerbil": ("latent", "LatentNormal"),
    "chained": ("chained", "Chained"),
    "hotdeck": ("hotdeck", "HotDeck"),
    "hybrid": ("hybrid", "Hybrid"),
}


def build_method(plan: Plan) -> Method:
    package, name = METHODS[plan.settings.method]
    method: Method = getattr(import_module(f".{package}", __name__), name)(plan)
    return method
