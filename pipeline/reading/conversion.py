"""From the user's files to one long table."""

from pathlib import Path

import polars as pl

from gerbil.survey import Survey

from .codebook import Codebook, Item
from .source import Source, data_files, fetch
from .table import Table


def convert(source: Source, survey: Survey, folder: Path) -> Table:
    """Read the source once, in bounded memory, into long Parquet parts under `folder`."""
    folder = folder.absolute()
    folder.mkdir(parents=True, exist_ok=True)
    parts = []
    for number, (_, file) in enumerate(data_files(source)):
        path = fetch(file, folder / f"file-{number}")
        if path.suffix.lower() != ".parquet":
            text = pl.scan_csv(path, infer_schema_length=None, glob=False)
            path = folder / f"part-{number}.parquet"
            text.sink_parquet(path)
        parts.append(path)
    frame = pl.scan_parquet(parts, glob=False)
    items = dict.fromkeys(frame.collect_schema(), Item())
    rows = frame.select(pl.len()).collect().item()
    return Table(folder, tuple(parts), rows, survey, Codebook(items=items, long_items=items))
