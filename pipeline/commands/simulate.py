"""`gerbil simulate`: a synthetic survey of any size, written a batch at a time, with a config that imputes it."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow.parquet as pq
from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap

from gerbil.errors import InputError, nearest
from gerbil.simulation.designs import DESIGNS, Sample

from ..progress import Event, Progress

BATCH_CELLS = 2_000_000
HEADING = "# Written by `gerbil simulate`.\n"


def batches(draw: Callable[..., Sample], rows: int, seed: int, progress: Progress | None) -> Iterator[pl.DataFrame]:
    """Exactly `rows` rows. In a panel, the last respondent has fewer waves if they do not divide evenly."""
    example = draw(1)
    waves, width = example.holed.shape
    size = max(1, BATCH_CELLS // (waves * width))
    respondents = -(-rows // waves)
    for number, first in enumerate(range(0, respondents, size)):
        frame = draw(min(size, respondents - first), [seed, number]).holed.head(rows - first * waves)
        yield frame.with_columns(pl.col(example.id) + first) if example.id else frame
        if progress:
            progress(Event("simulate", "advanced", first * waves + len(frame), rows))


def write_csv(frames: Iterator[pl.DataFrame], path: Path) -> None:
    with path.open("wb") as file:
        for number, frame in enumerate(frames):
            frame.write_csv(file, include_header=number == 0)


def write_parquet(frames: Iterator[pl.DataFrame], path: Path) -> None:
    first = next(frames).to_arrow()
    with pq.ParquetWriter(path, first.schema, compression="zstd") as writer:
        writer.write_table(first)
        for frame in frames:
            writer.write_table(frame.to_arrow())


WRITERS = {".csv": write_csv, ".parquet": write_parquet}


def write_config(example: Sample, data: Path, path: Path) -> None:
    variables = {name: CommentedMap(declaration) for name, declaration in example.variables.items()}
    for declaration in variables.values():
        declaration.fa.set_flow_style()
    layout = {"id": example.id, "wave": example.wave} if example.id else {}
    config = {"input": {"path": data.name, **layout}, "variables": variables, "output": {"path": f"{data.stem}-out"}}
    yaml = YAML()
    yaml.width = 120
    yaml.representer.ignore_aliases = lambda _: True
    with path.open("w", encoding="utf-8") as file:
        file.write(HEADING)
        yaml.dump(config, file)


def simulate(
    design: str, rows: int, to: str | Path, seed: int = 1, progress: Progress | None = None, **shape: Any
) -> Path:
    """Write `rows` rows to `to`, and a config of the same name beside it, whose path is returned.

    `shape` goes to the design: `items`, `waves`. Only files from an earlier simulation are replaced.
    """
    data = Path(to)
    if design not in DESIGNS:
        raise InputError(f"There is no design {design!r}; choose from {', '.join(DESIGNS)}. {nearest(design, DESIGNS)}")
    if unknown := sorted(shape.keys() - signature(DESIGNS[design]).parameters):
        raise InputError(f"The design {design!r} has no choice of {' or '.join(unknown)}; leave that out.")
    if rows < 1:
        raise InputError(f"Cannot simulate {rows} rows; ask for at least 1.")
    if seed < 0:
        raise InputError(f"The seed is {seed}; give a whole number from 0 up.")
    if data.suffix.lower() not in WRITERS:
        raise InputError(f"Cannot tell the format of {data.name!r}; end the name in {' or '.join(WRITERS)}.")

    config = data.with_suffix(".yaml")
    draw = partial(DESIGNS[design], **shape)
    draft = data.with_name(f".{data.name}.{os.getpid()}.part")
    try:
        ours = config.is_file() and config.read_bytes().startswith(HEADING.encode())
        for path in (data, config):
            if path.exists() and not ours:
                raise InputError(f"{path} exists and is not from `gerbil simulate`; remove it or choose another name.")
        data.parent.mkdir(parents=True, exist_ok=True)
        try:
            WRITERS[data.suffix.lower()](batches(draw, rows, seed, progress), draft)
            write_config(draw(1), data, config)
            draft.replace(data)
        finally:
            draft.unlink(missing_ok=True)
    except (PermissionError, NotADirectoryError, FileExistsError, IsADirectoryError) as error:
        raise InputError(f"Cannot write {data}: {error.strerror}. Choose another place.") from error
    return config
