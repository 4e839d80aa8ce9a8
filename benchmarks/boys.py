"""Van Buuren's interaction (Flexible Imputation of Missing Data, section 6.4). It needs R with mice.

The population is the 681 rows of `mice::boys` with age, height, weight, head circumference and region. Each replication
deletes a quarter of the weights and of the circumferences completely at random, and fits

    hgt ~ wgt + hc + (wgt - 40) (hc - 50)

The imputation sees the three columns of the analysis, and then all five. `--smcfcs` runs that R package too, which is
told the analysis.
"""

import subprocess
from functools import partial

import numpy as np
import polars as pl

import gerbil
from gerbil.simulation.designs.sample import punch

from .imputing import FORMS, parser
from .markdown import print_table
from .replications import Record, add_options, replicate

COLUMNS = {"three": ["hgt", "wgt", "hc"], "five": ["age", "hgt", "wgt", "hc", "reg"]}
SCRIPT = "write.csv(na.omit(mice::boys[c('age', 'hgt', 'wgt', 'hc', 'reg')]), row.names = FALSE)"
SMCFCS = """
given <- as.integer(commandArgs(TRUE)); set.seed(given[2])
holed <- read.csv(file('stdin'), stringsAsFactors = TRUE)
methods <- ifelse(sapply(holed, anyNA), 'norm', '')
log <- capture.output(fit <- smcfcs::smcfcs(holed, 'lm', 'hgt ~ wgt * hc', methods, m = given[1]))
write.csv(do.call(rbind, fit$impDatasets), row.names = FALSE)
"""


def interaction(table: pl.DataFrame) -> float:
    hgt, wgt, hc = table.select(COLUMNS["three"]).to_numpy().T
    return float(np.linalg.lstsq(np.c_[np.ones(len(table)), wgt, hc, (wgt - 40) * (hc - 50)], hgt)[0][-1])


def by_smcfcs(holed: pl.DataFrame, imputations: int, seed: int) -> list[pl.DataFrame]:
    command = ["Rscript", "-e", SMCFCS, str(imputations), str(seed)]
    printed = subprocess.run(command, input=holed.write_csv().encode(), capture_output=True, check=True).stdout
    return list(pl.read_csv(printed, infer_schema_length=None).iter_slices(len(holed)))


def run(boys: pl.DataFrame, method: str, settings: dict[str, int], number: int) -> Record:
    rng = np.random.default_rng([settings["seed"], number])
    holed = punch(boys, {name: rng.random(len(boys)) < 0.25 for name in ("wgt", "hc")})
    if method == "smcfcs":
        tables = by_smcfcs(holed, settings["imputations"], settings["seed"] + number)
    else:
        result = gerbil.impute(holed, **FORMS[method], **settings | {"seed": settings["seed"] + number})
        tables = [result.completed(k + 1) for k in range(result.imputations)]
    return {"estimate": np.mean([interaction(table) for table in tables])}


def main() -> None:
    arguments = parser(__doc__, imputations=5)
    add_options(arguments, replications=100)
    arguments.add_argument("--smcfcs", action="store_true")
    options, rows = arguments.parse_args(), []
    settings = {name: getattr(options, name) for name in ("imputations", "iterations", "seed")}
    boys = pl.read_csv(subprocess.run(["Rscript", "-e", SCRIPT], capture_output=True, check=True).stdout)
    for name, columns in COLUMNS.items():
        for method in options.method + ["smcfcs"] * options.smcfcs:
            found = replicate(f"boys-{name}-{method}", options, partial(run, boys[columns], method, settings))
            errors = 100 * (found["estimate"] / interaction(boys) - 1)
            rows.append((name, method, len(errors), errors.mean(), errors.std() / np.sqrt(len(errors))))
    print_table(("columns", "method", "replications", "bias of the interaction, %", "its error"), rows, digits=1)


if __name__ == "__main__":
    main()
