"""report.html: one self-contained page that shows whether to trust a run."""

from .page import render

__all__ = ["render"]
