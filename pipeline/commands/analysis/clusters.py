"""Totals by cluster, for clusters that are scattered over the rows and too many to hold."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from gerbil.analysis.regression import Doubles


def cluster_totals(batches: Iterable[tuple[pl.Series, Doubles]], buckets: int, scratch: Path) -> Iterator[Doubles]:
    """Sum the rows of each cluster. Yields every cluster once, holding one of `buckets` shares at a time."""
    with TemporaryDirectory(dir=scratch) as folder:
        files: dict[int, list[Path]] = {}
        for at, (clusters, values) in enumerate(batches):
            totals = _sum(pl.DataFrame(values, orient="row").with_columns(cluster=clusters))
            for (bucket,), share in totals.group_by(bucket=pl.col("cluster").hash() % buckets):
                files.setdefault(bucket, []).append(Path(folder, f"{bucket}-{at}"))
                share.write_ipc(files[bucket][-1])
        for bucket in sorted(files):
            yield _sum(pl.concat(pl.read_ipc(file.read_bytes()) for file in files[bucket])).drop("cluster").to_numpy()


def _sum(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.group_by("cluster", maintain_order=True).sum()
