"""How close do the imputations of a real table come to the answers that were deleted?

Every mean and every correlation between two items (in a panel, at the previous wave too) is averaged over the
imputations and set against the complete table's. Errors are in units of 1 / sqrt(rows), about one standard error
of the complete table. Numbers enter by rank and categories by indicator. Lower is better.
"""

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gerbil.simulation.designs import Sample

from .imputing import impute, parser
from .markdown import print_table
from .real_tables import CASES


class Score(NamedTuple):
    means: float  # root mean square error
    correlations: float  # root mean square error
    worst: float  # the largest error of a correlation


class Feature(NamedTuple):
    item: str
    label: str
    values: NDArray[np.float64]


def item_features(name: str, kind: str, answers: pl.Series, complete: pl.Series) -> Iterator[Feature]:
    if kind in ("binary", "categorical"):
        levels = complete.unique().sort()
        for level in levels[1:] if kind == "binary" else levels:
            yield Feature(name, f"{name}={level}", (answers == level).to_numpy().astype(float))
        return
    values, scale = answers.cast(float).to_numpy(), complete.cast(float).sort().to_numpy()
    yield Feature(name, name, (scale.searchsorted(values, "left") + scale.searchsorted(values, "right")) / 2)
    if kind == "semicontinuous":
        yield Feature(name, f"{name}<>0", (values != 0).astype(float))


def features(case: Sample, table: pl.DataFrame) -> list[Feature]:
    made = [
        feature
        for name, variable in case.variables.items()
        for feature in item_features(name, variable["type"], table[name], case.full[name])
    ]
    if case.wave is None:
        return made
    rows = (case.full[case.wave] > case.full[case.wave].min()).arg_true().to_numpy()
    return [Feature(item, label, values[rows]) for item, label, values in made] + [
        Feature(f"lag {item}", f"lag {label}", values[rows - 1])
        for item, label, values in made
        if not case.variables[item].get("constant")
    ]


def errors(case: Sample, completed: Sequence[pl.DataFrame]) -> tuple[dict[str, float], dict[str, float]]:
    """The signed error of each mean and of each correlation, by name. Rows must be in the order of `case.holed`."""
    items, labels, columns = zip(*features(case, case.full), strict=True)
    truth = np.array(columns)
    tables = [np.array([feature.values for feature in features(case, table)]) for table in completed]
    unit = 1 / np.sqrt(truth.shape[1])
    means = (np.mean([table.mean(1) for table in tables], 0) - truth.mean(1)) / (truth.std(1) * unit)
    gaps = (np.mean([np.corrcoef(table) for table in tables], 0) - np.corrcoef(truth)) / unit
    pairs = ((j, k) for k in range(len(items)) for j in range(k) if items[j] != items[k])
    return dict(zip(labels, means, strict=True)), {f"{labels[j]} with {labels[k]}": gaps[j, k] for j, k in pairs}


def score(case: Sample, completed: Sequence[pl.DataFrame]) -> Score:
    means, gaps = (np.array(list(part.values())) for part in errors(case, completed))
    return Score(float(np.sqrt(np.mean(means**2))), float(np.sqrt(np.mean(gaps**2))), float(abs(gaps).max()))


def main() -> None:
    arguments = parser(__doc__, imputations=5)
    arguments.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    arguments.add_argument("--largest", type=int, default=0, metavar="N", help="name the N largest errors")
    options = arguments.parse_args()

    def rows() -> Iterator[tuple[object, ...]]:
        for name in options.cases:
            case = CASES[name]()
            for form in options.method:
                began = time.perf_counter()
                completed = impute(case, form, options)
                row = (name, form, time.perf_counter() - began, *score(case, completed))
                if options.largest:
                    means, gaps = errors(case, completed)
                    largest = sorted((means | gaps).items(), key=lambda error: -abs(error[1]))[: options.largest]
                    row += ("; ".join(f"{label} {error:+.1f}" for label, error in largest),)
                yield row

    header = ["case", "method", "seconds", "means", "correlations", "worst correlation"]
    print_table(header + ["largest errors"] * bool(options.largest), rows(), digits=2)


if __name__ == "__main__":
    main()
