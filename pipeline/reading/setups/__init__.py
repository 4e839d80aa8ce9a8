"""Set-up files: the programs and codebooks that say where the columns of fixed-width text lie. None is ever run."""

from .finding import SETUP_SUFFIXES, namesakes, read_setup
from .setup import Field, Setup

__all__ = ["SETUP_SUFFIXES", "Field", "Setup", "namesakes", "read_setup"]
