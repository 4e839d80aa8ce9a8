"""Do imputed series stay the same, rise and jump as often as the complete ones?

A wage moves with a covariate `x`, in six waves. After the first, a fifth of its cells go at random, and people drop out
sooner if they are in `group` 1. Each figure is the complete panel's, and then the mean over the imputations.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

import gerbil
from gerbil.simulation.designs.sample import Sample, punch

from .imputing import impute, parser
from .markdown import print_table

WAVES = 6
LARGE = 0.5  # a change of the log wage


class Case(NamedTuple):
    stay: tuple[float, float] = (0.77, 0.77)  # by group
    jumps: float = 0.0  # the share of moves that are six times as large
    form: str = "amount"


CASES = {
    "stayers": Case(),
    "stayers by group": Case((0.9, 0.4)),
    "jumps": Case((0, 0), 0.06),
    "stayers and jumps": Case((0.6, 0.6), 0.1),
    "never falling": Case(form="rising"),
    "behind a gate": Case(form="gated"),
    "with a mass at 0": Case(form="mass"),
    "ordinal": Case((0.5, 0.5), form="ordinal"),
    "neither": Case((0, 0)),
}
FIGURES = ("unchanged", "unchanged in group 1", "rises", "large changes", "slope of change", "last mean")


def design(case: Case, people: int, seed: int) -> Sample:
    rng, shape = np.random.default_rng(seed), (people, WAVES)
    group, x = rng.integers(2, size=(people, 1)), rng.standard_normal(shape)
    size = (0.8 if case.form == "ordinal" else 0.2) * np.where(rng.random(shape) < case.jumps, 6, 1)
    moves = 0.05 + 0.1 * x + size * rng.standard_normal(shape)
    moves = (np.abs(moves) if case.form == "rising" else moves) * (rng.random(shape) >= np.take(case.stay, group))
    level = 0.3 * group + 0.6 * rng.standard_normal((people, 1)) + moves.cumsum(1)
    wage = np.exp(level.round().clip(-2, 2)) if case.form == "ordinal" else np.exp(level)
    works = rng.standard_normal((people, 1)) + 0.6 * rng.standard_normal(shape) > -0.8
    columns = {
        "person": np.arange(people)[:, None],
        "wave": np.arange(WAVES),
        "group": group,
        "x": x,
        "wage": (3000 * wage * (works | (case.form != "mass"))).round(2),
    }
    kind = {"ordinal": "ordinal", "mass": "semicontinuous"}.get(case.form, "continuous")
    variables: dict[str, dict[str, object]] = {"wage": {"type": kind}}
    if case.form == "gated":
        columns["works"], variables["wage"]["asked_if"] = works * 1, "works = 1"
    full = pl.DataFrame({name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()})
    full = punch(full, {"wage": ~works}) if case.form == "gated" else full
    later = np.arange(WAVES) > 0
    gone = np.logical_or.accumulate((rng.random(shape) < 0.02 + 0.05 * group) & later, axis=1)
    holes = {"wage": gone | (rng.random(shape) < 0.2) & later, "x": gone}
    return Sample(full, punch(full, holes), variables, "person", "wave")


def figures(table: pl.DataFrame) -> np.ndarray:
    """[figure, (estimate, variance)], over the pairs of successive wages above 0. Errors allow for the person."""
    group, x, wage = (table[name].cast(float).to_numpy().reshape(-1, WAVES) for name in ("group", "x", "wage"))
    logs = np.log(np.where(wage > 0, wage, np.nan))
    change, x = np.diff(logs), x[:, 1:]
    known = ~np.isnan(change)
    ratios = [
        (change == 0, known),
        ((change == 0) * group[:, 1:], known * group[:, 1:]),
        (change > 0, known),
        (np.abs(change) > LARGE, known),
        (change * x, known * x**2),
        (logs[:, -1:], ~np.isnan(logs[:, -1:])),
    ]
    above, below = np.array([[np.nansum(each, axis=1) for each in ratio] for ratio in ratios]).transpose(1, 0, 2)
    estimates = above.sum(1) / below.sum(1)
    return np.c_[estimates, ((above - estimates[:, None] * below) ** 2).sum(1) / below.sum(1) ** 2]


def main() -> None:
    arguments = parser(__doc__, imputations=5)
    arguments.add_argument("--people", type=int, default=1500)
    arguments.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    arguments.add_argument("--replications", type=int, default=0, help="gives the coverage of 95%% intervals instead")
    options = arguments.parse_args()

    def imputed(case: Case, replication: int) -> tuple[Sample, np.ndarray]:
        sample = design(case, options.people, options.seed + replication)
        return sample, np.array([figures(table) for table in impute(sample, options.method[0], options, replication)])

    def rows() -> Iterator[tuple[object, ...]]:
        for name, case in ((name, CASES[name]) for name in options.cases):
            if not options.replications:
                sample, found = imputed(case, 0)
                pairs = zip(figures(sample.full)[:, 0], found[:, :, 0].mean(0), strict=True)
                yield name, *(f"{true:.3f}, {made:.3f}" for true, made in pairs)
                continue
            truth, covered = figures(design(case, 500_000, 0).full)[:, 0], []
            for found in (imputed(case, k)[1] for k in range(options.replications)):
                lower, upper = gerbil.pool(found[:, :, 0], found[:, :, 1] + 1e-12).interval()
                covered.append((lower <= truth) & (truth <= upper))
            yield name, *np.mean(covered, axis=0)

    print_table(("case", *FIGURES), rows())


if __name__ == "__main__":
    main()
