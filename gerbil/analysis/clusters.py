"""Totals by cluster, for clusters that are scattered over the rows and too many to hold."""

from collections.abc import Iterable, Iterator

import polars as pl

from .regression import Doubles
from .source import Scratch, Stored


def cluster_totals(batches: Iterable[tuple[pl.Series, Doubles]], buckets: int, scratch: Scratch) -> Iterator[Doubles]:
    """Sum the rows of each cluster. Yields every cluster once, holding one of `buckets` shares at a time."""
    shares: dict[int, list[Stored]] = {}
    for clusters, values in batches:
        totals = _sum(pl.DataFrame(values, orient="row").with_columns(cluster=clusters))
        for (bucket,), share in totals.group_by(bucket=pl.col("cluster").hash() % buckets):
            shares.setdefault(bucket, []).append(scratch(share))
    for bucket in sorted(shares):
        yield _sum(pl.concat(share() for share in shares[bucket])).drop("cluster").to_numpy()


def _sum(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.group_by("cluster", maintain_order=True).sum()
