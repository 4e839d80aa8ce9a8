"""Effective draws a second on one core: the effective sample size of the traces, over the time that they took.

Four chains run. Their second halves are judged, against half of the time.
"""

import time
import warnings
from collections.abc import Iterator

import numpy as np

import gerbil

from .imputing import FORMS, parser
from .markdown import print_table
from .real_tables import CASES


def main() -> None:
    arguments = parser(__doc__, imputations=4)
    arguments.set_defaults(iterations=100)
    arguments.add_argument("--cases", nargs="+", choices=CASES, default=["hi", "wagepan"])
    options = arguments.parse_args()
    warnings.filterwarnings("ignore", "The chains have not converged")

    def rows() -> Iterator[tuple[object, ...]]:
        for case in options.cases:
            sample = CASES[case]()
            for form in options.method:
                settings = sample.arguments | FORMS[form] | {"seed": options.seed}
                gerbil.impute(sample.holed, **settings, imputations=1, iterations=1)  # loads the kernels
                began = time.perf_counter()
                result = gerbil.impute(
                    sample.holed, **settings, imputations=options.imputations, iterations=options.iterations
                )
                seconds = (time.perf_counter() - began) / 2
                sizes = result.diagnostics.convergence["ess"].drop_nulls().to_numpy()
                draws = options.imputations * result.iterations / 2
                yield case, form, draws / seconds, np.median(sizes) / seconds, sizes.min() / seconds

    print_table(("case", "method", "iterations a second", "effective: median trace", "slowest trace"), rows(), digits=1)


if __name__ == "__main__":
    main()
