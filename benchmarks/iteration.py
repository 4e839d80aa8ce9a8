"""The default method on one core: an iteration against its products, the cost of gates and waves, and a small call.

The products are `W @ Z` and `Z @ Z.T` in float32, for the latents alone and for all the rows that the model has. What
is compared is timed in turn, again and again, and each figure is a median.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import gerbil
from gerbil.mcmc.chains import advance, start_chain
from gerbil.methods.latent import LatentNormal
from gerbil.simulation.designs import Sample, gated_panel, panel, six_variables, wide_survey
from gerbil.spec.parsing import parse_variables
from gerbil.spec.survey import Settings, Survey
from gerbil.table.preparing import prepare

from .markdown import print_table

Work = Callable[[], object]


def medians(repeats: int, *works: Work) -> list[float]:
    def seconds(work: Work) -> float:
        began = time.perf_counter()
        work()
        return time.perf_counter() - began

    return list(np.median([[seconds(work) for work in works] for _ in range(repeats)], axis=0))


def products(rows: int, respondents: int) -> Work:
    z = np.random.default_rng(1).standard_normal((rows, respondents), np.float32)
    w, out = z[:, :rows].copy(), np.empty_like(z)
    return lambda: (np.matmul(w, z, out=out), z @ z.T)


def iteration(sample: Sample, **settings: Any) -> tuple[LatentNormal, Work]:
    survey = Survey(sample.id, sample.wave, variables=parse_variables(sample.variables))
    model, _, chunks, _ = prepare(sample.holed, survey, Settings(**settings))
    method = LatentNormal(model.plan)
    chain = advance(method, chunks, start_chain(method, chunks, 0), 3)
    return method, lambda: advance(method, chunks, chain, 4)


def against_products(options: argparse.Namespace) -> Iterator[tuple[object, ...]]:
    sample = wide_survey(options.rows, items=options.items)
    for form in ("indicators", "latents"):
        method, work = iteration(sample, categories_as=form)
        sizes = len(method.system.equations), method.system.size
        seconds, least, whole = medians(options.repeats, work, *(products(size, options.rows) for size in sizes))
        yield form, *sizes, seconds, seconds / least, seconds / whole


def by_cell(options: argparse.Namespace) -> Iterator[tuple[object, ...]]:
    """A cell is one respondent's item at one wave."""
    samples = {f"cross-section of {options.items} items": wide_survey(options.rows, items=options.items)}
    samples |= {
        f"gated panel of {items} items": gated_panel(options.people // 2, items=items) for items in options.gated
    }
    seconds = medians(options.repeats, *(iteration(sample)[1] for sample in samples.values()))
    costs = [
        each / len(sample.holed) / len(sample.variables) for each, sample in zip(seconds, samples.values(), strict=True)
    ]
    return ((name, 1e9 * cost, cost / costs[0]) for name, cost in zip(samples, costs, strict=True))


def by_wave(options: argparse.Namespace) -> Iterator[tuple[object, ...]]:
    samples = [panel(options.people, waves=waves) for waves in (10, 40)]
    for lag in (2, None):
        short, long = medians(options.repeats, *(iteration(sample, max_series_lag=lag)[1] for sample in samples))
        yield lag or "none", 1e6 * short / 10 / options.people, 1e6 * long / 40 / options.people, long / short / 4


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for flag, default in {"rows": 33_641, "items": 284, "people": 20_000, "repeats": 11}.items():
        parser.add_argument(f"--{flag}", type=int, default=default)
    parser.add_argument("--gated", type=int, nargs="*", default=[50, 100, 200], help="items of the gated panels")
    options = parser.parse_args()
    small = six_variables(2000)

    def call() -> object:
        result = gerbil.impute(small.holed, small.variables)
        return [result.completed(k + 1) for k in range(5)]

    with threadpool_limits(1):
        header = ("categories_as", "latents", "all rows", "seconds", "over the latents' products", "over all rows'")
        print_table(header, against_products(options), digits=2)
        print_table(("table", "nanoseconds for a cell", "over the cross-section's"), by_cell(options), digits=1)
        header = ("max_series_lag", "microseconds for a person and wave, at 10 waves", "at 40", "ratio")
        print_table(header, by_wave(options), digits=2)
        print(f"gerbil.impute on 2,000 rows by 6 items: {medians(options.repeats, call)[0]:.2f} seconds")


if __name__ == "__main__":
    main()
