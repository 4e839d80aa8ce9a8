"""`gerbil sensitivity`: a pooled analysis under several shifts of one item, from the saved chains."""

from .page import write_page
from .shifting import vary_shift

__all__ = ["vary_shift", "write_page"]
