"""Is `apply` on one half of a real table, fitted on the other half, as accurate as a fit on that half itself?"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import gerbil

from .fidelity import score
from .imputing import FORMS, parser
from .markdown import print_table
from .real_tables import CASES


def main() -> None:
    arguments = parser(__doc__, imputations=5)
    arguments.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = arguments.parse_args()
    settings = {"imputations": options.imputations, "iterations": options.iterations, "seed": options.seed}

    def rows() -> Iterator[tuple[object, ...]]:
        for name in options.cases:
            case = CASES[name]()
            respondent = case.full[case.id].rank("dense").to_numpy() if case.id else np.arange(len(case.full))
            new = respondent % 2 == 1
            # `apply` refuses a level that the fit never saw, so the few who give one join the fitted half.
            for item in (item for item, entry in case.variables.items() if entry["type"] in ("ordinal", "categorical")):
                seen = case.holed[item].is_in(case.holed[item].filter(~new).drop_nulls().implode()).fill_null(True)
                new &= ~np.isin(respondent, respondent[~seen.to_numpy()])
            half = replace(case, full=case.full.filter(new), holed=case.holed.filter(new))
            for form in options.method:
                own, other = (
                    gerbil.impute(case.holed.filter(part), **case.arguments, **FORMS[form], **settings)
                    for part in (new, ~new)
                )
                errors = (
                    score(half, [result.completed(k + 1) for k in range(options.imputations)]).correlations
                    for result in (own, other.apply(half.holed))
                )
                yield name, form, *errors

    print_table(("case", "method", "correlation error, own fit", "applied"), rows(), digits=2)


if __name__ == "__main__":
    main()
