"""Synthetic surveys whose missing answers are known. Each design is a function of a size and a seed."""

from collections.abc import Callable

from .gated import gated_panel
from .household import panel
from .sample import Sample, Seed
from .six import six_variables
from .wide import wide_survey

DESIGNS: dict[str, Callable[..., Sample]] = {
    "panel": panel,
    "gated-panel": gated_panel,
    "wide-survey": wide_survey,
    "six-variables": six_variables,
}

__all__ = ["DESIGNS", "Sample", "Seed", "gated_panel", "panel", "six_variables", "wide_survey"]
