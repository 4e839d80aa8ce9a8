"""The simulation of Robbins's preprint (section 4 and appendix A.2): coverage of 95% intervals, and rMSE.

The truth is the complete-data estimate over four million rows, whose own error is 2% of one replication's.
"""

from functools import partial

import numpy as np
from scipy.special import bdtr

from gerbil.simulation.designs import six_variables

from .imputing import impute, parser
from .markdown import print_table
from .replications import Record, add_options, coverage, pooled_intervals, replicate, root_mean_square
from .six_analyses import PARAMETERS, TERMS, analyse

RESPONDENTS = 2000
# The preprint's rMSE for GERBIL, times 10,000, in the order of PARAMETERS (tables A.1, A.3, A.6 and A.8).
PUBLISHED = {
    "MCAR": [
        117, 119, 118, 115, 271, 131, 197, 138, 4281, 1118, 1317, 2410, 1730, 2170, 4104, 1071, 1261,
        2402, 1686, 2100, 4524, 1133, 1352, 2541, 1812, 2236, 966, 695, 670, 702, 274, 550, 382, 481,
        1158, 810, 783, 834, 283, 644, 442, 572, 3916, 2440, 2446, 2572, 927, 1094, 1441, 1818, 529,
        607, 590, 636, 220, 246, 495, 439, 3225, 2161, 2091, 2232, 804, 969, 1784, 1269,
    ],
    "MAR": [
        115, 117, 116, 116, 291, 139, 203, 143, 4441, 1152, 1391, 2535, 1803, 2258, 4158, 1117, 1376,
        2471, 1741, 2124, 4707, 1195, 1467, 2607, 1877, 2331, 1031, 715, 697, 738, 294, 619, 412, 500,
        1188, 853, 854, 899, 308, 709, 439, 605, 4013, 2565, 2505, 2639, 1039, 1213, 1497, 1878, 564,
        633, 608, 657, 236, 247, 512, 462, 3437, 2248, 2116, 2326, 838, 1025, 1840, 1333,
    ],
}  # fmt: skip
SUMMARY = (
    "method", "mechanism", "replications", "mean coverage", "lowest coverage", "clearly below 0.93",
    "mean rMSE / published", "highest rMSE / published", "rMSE of the means of X3 to X6", "seconds each",
)  # fmt: skip


def main() -> None:
    arguments = parser(__doc__, imputations=40)
    add_options(arguments, replications=1000)
    arguments.add_argument("--mechanism", nargs="+", choices=PUBLISHED, default=list(PUBLISHED))
    arguments.add_argument("--each", action="store_true", help="list every parameter too")
    options = arguments.parse_args()

    def run(form: str, mechanism: str, number: int) -> Record:
        sample = six_variables(RESPONDENTS, [options.seed, number], mechanism=mechanism)
        fits = [analyse(table) for table in impute(sample, form, options, number)]
        return pooled_intervals(fits, RESPONDENTS - len(TERMS))

    truth = np.mean([analyse(six_variables(100_000, [0, 0, k + 1]).full)[0] for k in range(40)], axis=0)
    summary = []
    for form in options.method:
        for mechanism in options.mechanism:
            results = replicate(f"six-variables-{form}-{mechanism}", options, partial(run, form, mechanism))
            if not results:
                continue
            count = len(results["estimate"])
            covered, errors = coverage(results, truth), results["estimate"] - truth
            rmse = root_mean_square(errors)
            ratio = rmse / PUBLISHED[mechanism] * 10_000
            below = bdtr(np.round(covered * count).astype(int), count, 0.93) < 0.025
            summary.append((
                form, mechanism, count, covered.mean(), f"{covered.min():.3f} ({PARAMETERS[covered.argmin()]})",
                below.sum(), ratio.mean(), f"{ratio.max():.3f} ({PARAMETERS[ratio.argmax()]})",
                ", ".join(f"{value:.4f}" for value in rmse[4:8]), results["seconds"].mean(),
            ))  # fmt: skip
            if options.each:
                header = (f"{form}, {mechanism}", "truth", "bias", "coverage", "rMSE", "rMSE / published")
                print_table(header, zip(PARAMETERS, truth, errors.mean(0), covered, rmse, ratio, strict=True), 4)
    print_table(SUMMARY, summary)
    print("Clearly below: by a one-sided binomial test at 2.5%.")
    print("Over R replications, one rMSE is uncertain by 1 / sqrt(2 R) of itself: 2.2% at 1,000.")


if __name__ == "__main__":
    main()
