"""Are rare answers imputed as often as they were given? Binary items under 1.2% "yes" in the wide survey.

The ratio is imputed "yes" over true "yes", in the deleted cells. One item has too few of those to judge it by, so
items are pooled by rarity; the standard error comes from the spread between them.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from gerbil.simulation.designs import Sample, wide_survey

from .imputing import impute, parser
from .markdown import print_table

BANDS = {"under 1.2%": (0, 0.012), "under 0.5%": (0, 0.005), "0.5% to 1.2%": (0.005, 0.012), "others": (0.012, 1)}


def compare(sample: Sample, completed: Sequence[pl.DataFrame]) -> Iterator[tuple[object, ...]]:
    holes = {
        name: sample.holed[name].is_null() for name, entry in sample.variables.items() if entry["type"] == "binary"
    }
    for band, (low, high) in BANDS.items():
        names = [name for name in holes if holes[name].any() and low <= sample.full[name].mean() < high]
        true, *drawn = np.array(
            [[table[name].filter(holes[name]).sum() for name in names] for table in (sample.full, *completed)]
        )
        if true.sum():
            imputed = np.mean(drawn, axis=0)
            ratio = imputed.sum() / true.sum()
            yield band, len(names), true.sum(), ratio, np.linalg.norm(imputed - ratio * true) / true.sum()


def main() -> None:
    arguments = parser(__doc__, imputations=5)
    arguments.add_argument("--rows", type=int, default=33_641)
    arguments.add_argument("--items", type=int, default=284)
    options = arguments.parse_args()
    sample = wide_survey(options.rows, options.seed, items=options.items)
    print_table(
        ("method", 'share of "yes"', "items", 'deleted "yes"', "imputed / true", "standard error"),
        ((form, *row) for form in options.method for row in compare(sample, impute(sample, form, options))),
    )


if __name__ == "__main__":
    main()
