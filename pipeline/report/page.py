"""The page."""

from collections.abc import Mapping
from typing import Any

from gerbil.diagnostics import Diagnostics


def render(diagnostics: Diagnostics, record: Mapping[str, Any]) -> str:
    """The page for a run's diagnostics and its JSON record."""
    return diagnostics._repr_html_()
