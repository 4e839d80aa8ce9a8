"""Do imputations of a real table keep its interactions, its clusters and its changes between waves?

Like `benchmarks.fidelity`, each score is a root mean square error against the complete table, in that table's own
standard errors. An imputer that has the right model scores about 1 or less.

triples     third moments of three items' features, or of one's square and another
clusters    the product of a feature with the mean of a feature over the rest of the cluster
changes     the shares of successive answers that are equal, higher and lower
impossible  a count: rows in 1,000 with two levels that the complete table never pairs, though 20 rows should by chance
"""

import time
from collections.abc import Iterator, Sequence
from itertools import combinations, combinations_with_replacement

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gerbil.simulation.designs import Sample

from . import fidelity
from .imputing import impute, parser
from .markdown import print_table
from .real_tables import CASES, SET_ASIDE, Clustered

Doubles = NDArray[np.float64]
SCORES = ("means", "correlations", "triples", "clusters", "changes", "impossible")
FEW_LEVELS, EXPECTED = 12, 20


def _root_mean_square(errors: Doubles) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def triples(truth: Doubles, tables: Sequence[Doubles], items: NDArray[np.str_]) -> float:
    """Features are [feature, row], centred, and in the complete table's standard deviations."""
    errors = []
    for a, b in combinations_with_replacement(range(len(items)), 2):
        if (a == b and len(np.unique(truth[a])) <= 2) or (a != b and items[a] == items[b]):
            continue
        third = np.flatnonzero(~np.isin(items, items[[a, b]]) & ((np.arange(len(items)) > b) | (a == b)))
        terms = truth[third] * truth[a] * truth[b]
        made = np.mean([table[third] @ (table[a] * table[b]) for table in tables], axis=0) / truth.shape[1]
        errors.append((made - terms.mean(1)) / np.sqrt(terms.var(1).clip(1e-12) / truth.shape[1]))
    return _root_mean_square(np.concatenate(errors))


def clusters(truth: Doubles, tables: Sequence[Doubles], cluster: NDArray[np.intp]) -> float:
    def by_cluster(features: Doubles) -> Doubles:
        totals = np.array([np.bincount(cluster, each)[cluster] for each in features])
        rest = (totals - features) / np.maximum(np.bincount(cluster)[cluster] - 1, 1)
        pairs = zip(*np.triu_indices(len(features)), strict=True)
        return np.array([np.bincount(cluster, features[a] * rest[b]) for a, b in pairs])

    true, made = by_cluster(truth), np.mean([by_cluster(table).sum(1) for table in tables], axis=0)
    return _root_mean_square((made - true.sum(1)) / (true.std(1) * np.sqrt(true.shape[1])))


def changes(case: Sample, completed: Sequence[pl.DataFrame]) -> float:
    waves, errors = case.full[case.wave].n_unique(), []
    for name, variable in ((name, each) for name, each in case.variables.items() if not each.get("constant")):
        series = np.array([table[name].to_numpy().reshape(-1, waves) for table in (case.full, *completed)])
        ordered = variable["type"] not in ("binary", "categorical")
        for compare in (np.equal, *(np.greater, np.less) * ordered):
            shares = compare(series[:, :, 1:], series[:, :, :-1]).mean(2)
            people = shares.shape[1]
            # By the rule of three, a change that nobody made still has an error.
            error = max(shares[0].std() / np.sqrt(people), 3 / (people * (waves - 1)))
            errors.append((shares[1:].mean() - shares[0].mean()) / error)
    return _root_mean_square(np.array(errors))


def impossible(case: Sample, completed: Sequence[pl.DataFrame]) -> float:
    stacked, found = pl.concat(completed).cast(case.full.schema).with_row_index("row"), set()
    for pair in combinations((name for name in case.variables if case.full[name].n_unique() <= FEW_LEVELS), 2):
        first, second = (case.full.group_by(name).len() for name in pair)
        by_chance = pl.col("len") / len(case.full) * pl.col("len_right")
        expected = first.join(second, how="cross").filter(by_chance >= EXPECTED)
        found |= set(stacked.join(expected.join(case.full, on=pair, how="anti"), on=pair, how="semi")["row"])
    return 1000 * len(found) / len(stacked)


def scores(case: Sample, completed: Sequence[pl.DataFrame]) -> dict[str, float | str]:
    """Each of SCORES; an empty text where it does not apply."""
    items = np.array([feature.item for feature in fidelity.features(case, case.full)])
    raw = [np.array([each.values for each in fidelity.features(case, table)]) for table in (case.full, *completed)]
    truth, *tables = ((each - each.mean(1, keepdims=True)) / raw[0].std(1, keepdims=True) for each in raw)
    is_clustered = isinstance(case, Clustered)
    found = (
        *fidelity.score(case, completed)[:2],
        triples(truth, tables, items),
        clusters(truth, tables, case.full["cluster"].to_numpy()) if is_clustered else "",
        changes(case, completed) if case.wave else "",
        impossible(case, completed),
    )
    return dict(zip(SCORES, found, strict=True))


def main() -> None:
    arguments = parser(__doc__, imputations=5)
    arguments.add_argument("--cases", nargs="+", choices=CASES | SET_ASIDE, default=list(CASES))
    options = arguments.parse_args()

    def rows() -> Iterator[tuple[object, ...]]:
        for name in options.cases:
            case = (CASES | SET_ASIDE)[name]()
            for form in options.method:
                began = time.process_time()
                completed = impute(case, form, options)
                yield name, form, time.process_time() - began, *scores(case, completed).values()

    print_table(("case", "method", "CPU seconds", *SCORES), rows(), digits=2)


if __name__ == "__main__":
    main()
