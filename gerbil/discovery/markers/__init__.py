"""Finding the markers of a table: suspects come from a bounded sample, and are confirmed by counts over all chunks."""

from .finding import with_markers

__all__ = ["with_markers"]
