"""Put respondents in a line on which the members of a cluster share a position, so that no cut parts them.

A cluster that is longer than a chunk gives way to the clusters inside it, and at last to its respondents. In a panel,
the clusters that are linked by those who move come before that, as one group.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..spec.survey import Survey
from .clusters import cluster_id
from .identifiers import joined

Counts = NDArray[np.int64]
STRIDE = 2**0.5 - 1  # irrational, so that its multiples, modulo 1, fill the unit interval evenly


def cluster_key(schema: pl.Schema, survey: Survey) -> pl.Expr:
    """The innermost cluster as one value, which sorts those of an outer cluster together."""
    ids = [cluster_id(name, schema, survey) for name in survey.cluster]
    return (ids[0] if len(ids) == 1 else joined([each.cast(pl.String).fill_null("") for each in ids])).alias("key")


def _positions(groups: Sequence[Counts], sizes: Counts, longest: int) -> tuple[Counts, Counts]:
    """Where each unit begins, and the length over which it is spread. `groups` are nested runs, outermost first."""
    ends = sizes.cumsum()
    starts, spreads = ends - sizes, sizes * (sizes > longest)
    for group in reversed(groups):
        is_first = np.r_[True, group[1:] != group[:-1]]
        begins, run = (ends - sizes)[is_first], is_first.cumsum() - 1
        starts = np.where((np.diff(begins, append=ends[-1]) <= longest)[run], begins[run], starts)
    return starts, spreads


def place_rows(table: pl.LazyFrame, survey: Survey, rows: int, chunks: int) -> pl.DataFrame:
    """Outside panels: the `first` key of each run of clusters that go together, with its `start` and `spread`."""
    schema = table.collect_schema()
    key = cluster_key(schema, survey)
    outer = [cluster_id(name, schema, survey).alias(str(k)) for k, name in enumerate(survey.cluster[:-1])]
    units = table.group_by(key, *outer).agg(size=pl.len()).collect(engine="streaming").sort("key", nulls_last=True)
    groups = [units.select(pl.struct(map(str, range(k + 1))).rle_id()).to_numpy()[:, 0] for k in range(len(outer))]
    starts, spreads = _positions(groups, units["size"].to_numpy().astype(np.int64), rows // chunks)
    kept = np.diff(starts * chunks // rows, prepend=-1).astype(bool) | (spreads > 0) | np.r_[False, spreads[:-1] > 0]
    kept[-1] = True  # the rows without a cluster, if there are any
    return pl.DataFrame({"first": units["key"].filter(kept), "start": starts[kept], "spread": spreads[kept]})


def chunk_of_rows(places: pl.DataFrame, rows: int, chunks: int, batch: pl.Series) -> pl.Series:
    """`batch` holds a struct of each row's cluster `key` and its number, `row`."""
    firsts, starts, spreads = places["first"].drop_nulls(), places["start"].to_numpy(), places["spread"].to_numpy()
    keys, row = batch.struct.field("key"), batch.struct.field("row").to_numpy()
    unit = np.where(keys.is_null(), len(starts), firsts.search_sorted(keys, "right")) - 1
    return pl.Series((starts[unit] + (row * STRIDE % 1 * spreads[unit]).astype(np.int64)) * chunks // rows)


def place_people(table: pl.LazyFrame, survey: Survey, person: pl.Expr, wave: pl.Expr, chunks: int) -> pl.DataFrame:
    """In a panel: the `first` id of each run of people, with its `chunk`.

    Where a linked group has to be cut, people go with their first cluster.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    schema, depths = table.collect_schema(), [str(k) for k in range(len(survey.cluster))]
    ids = [cluster_id(name, schema, survey).alias(k) for k, name in zip(depths, survey.cluster, strict=True)]
    stays = table.group_by(person.alias("id"), *ids).agg(wave.min().alias("wave"))
    found = stays.collect(engine="streaming").sort("id", "wave", *depths)
    member = found["id"].rle_id().to_numpy().astype(np.int64)
    people, first = int(member[-1]) + 1, np.flatnonzero(np.diff(member, prepend=-1))
    groups = []
    for k, depth in enumerate(depths):
        cluster = found.select(pl.struct(depths[: k + 1]).rank("dense")).to_numpy()[:, 0].astype(np.int64)
        known, nodes = found[depth].is_not_null().to_numpy(), people + int(cluster.max()) + 1
        links = coo_array((np.ones(known.sum(), bool), (member[known], people + cluster[known])), (nodes, nodes))
        groups += [
            connected_components(links, directed=False)[1][:people],
            np.where(known, cluster, -1 - member)[first],
        ]
    # A linked group that fits goes wholly with one of its people, even if they began in different outer clusters.
    leader = np.arange(people)
    for linked in groups[-2::-2]:
        _, firsts, number, sizes = np.unique(linked, return_index=True, return_inverse=True, return_counts=True)
        leader = np.where(sizes[number] <= people // chunks, firsts[number], leader)
    groups = [group[leader] for group in groups]
    order = np.lexsort(groups[::-1])
    changes = np.cumsum([np.diff(group[order], prepend=-1) != 0 for group in groups], axis=0) > 0
    starts = _positions(list(changes.cumsum(1)), np.ones(people, np.int64), people // chunks)[0]
    chunk = np.empty(people, np.int64)
    chunk[order] = starts * chunks // people
    kept = np.flatnonzero(np.diff(chunk, prepend=-1))
    return pl.DataFrame({"first": found["id"].gather(first[kept]), "chunk": chunk[kept]})


def chunk_of_people(places: pl.DataFrame, ids: pl.Series) -> pl.Series:
    return places["chunk"].gather(places["first"].search_sorted(ids, "right") - 1)
