"""The imputation methods, by the names that `model.method` takes."""

from importlib import import_module

from ..data.plan import Plan
from .interface import Method

# Imported on demand: each brings its own compiled kernels.
_CLASSES = {
    "gerbil": ("latent", "LatentNormal"),
    "chained": ("chained", "Chained"),
    "hotdeck": ("hotdeck", "HotDeck"),
    "hybrid": ("hybrid", "Hybrid"),
}


def build_method(plan: Plan) -> Method:
    package, name = _CLASSES[plan.settings.method]
    if plan.clusters and any(column.role == "imputed" for column in plan.columns):
        package, name = f"{package}.clustered", f"Clustered{name}"
    method: Method = getattr(import_module(f".{package}", __name__), name)(plan)
    return method
