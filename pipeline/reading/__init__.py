"""Files as surveys ship them, converted once into long Parquet."""

from .codebook import Codebook, Metadata
from .conversion import convert
from .source import SOURCE_KEYS, Source, input_files, parse_source
from .table import Table

__all__ = ["SOURCE_KEYS", "Codebook", "Metadata", "Source", "Table", "convert", "input_files", "parse_source"]
