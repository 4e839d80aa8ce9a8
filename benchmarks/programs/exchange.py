"""A table on its way to a program and back.

A program finds `task.json` and the table in a folder. It writes its version to `started` once it has loaded, then
`completed-K` for each imputation, then `seconds`. Peers get a CSV of numbers with one row per respondent, so that
the waves of a panel predict each other for them too. A cluster is one more number.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from gerbil.simulation.designs import Sample


def wide_columns(sample: Sample) -> Iterator[tuple[str, list[str]]]:
    """Each item, and its columns in the peers' table."""
    waves = sample.full[sample.wave].n_unique() if sample.wave else 1
    for k, (name, entry) in enumerate(sample.variables.items()):
        yield name, [f"v{k}w{wave}" for wave in range(1 if entry.get("constant") else waves)]


def scale(answers: pl.Series) -> tuple[pl.Series, pl.Series]:
    """The distinct answers in order, and the numbers that stand for them."""
    levels = answers.drop_nulls().unique().sort()
    return levels, (levels if levels.dtype.is_numeric() else pl.int_range(len(levels), eager=True)).cast(pl.Float64)


def send(sample: Sample, folder: Path, **task: Any) -> None:
    respondents = sample.full[sample.id].n_unique() if sample.id else len(sample.full)
    columns, kinds = {}, []
    for name, wide in wide_columns(sample):
        numbers = sample.holed[name].replace_strict(*scale(sample.holed[name]), default=None)
        columns |= {c: numbers.gather_every(len(numbers) // respondents, wave) for wave, c in enumerate(wide)}
        kinds += [sample.variables[name]["type"]] * len(wide)
    if cluster := sample.arguments.get("cluster"):
        columns[cluster], kinds = sample.holed[cluster], [*kinds, "cluster"]
    pl.DataFrame(columns).write_csv(folder / "holed.csv")
    sample.holed.write_parquet(folder / "holed.parquet")
    (folder / "task.json").write_text(json.dumps(task | {"kinds": kinds, "arguments": sample.arguments}))


def receive(sample: Sample, path: Path) -> pl.DataFrame:
    """A peer's draws are moved to the nearest observed answer, which rounds codes and restores a mass at zero."""
    if path.suffix == ".parquet":
        return pl.read_parquet(path)
    table, filled = pl.read_csv(path, infer_schema=False).cast(pl.Float64), []
    for name, wide in wide_columns(sample):
        if sample.holed[name].has_nulls():
            drawn = table.select(wide).to_numpy().ravel()
            if np.isnan(drawn).any():
                raise ValueError(f"left {np.isnan(drawn).sum()} cells of {name} empty")
            levels, numbers = scale(sample.holed[name])
            nearest = np.searchsorted(numbers.rolling_mean(2).to_numpy()[1:], drawn)
            filled.append(sample.holed[name].fill_null(levels.gather(nearest.repeat(len(sample.full) // len(drawn)))))
    return sample.holed.with_columns(filled)
