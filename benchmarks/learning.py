"""What learning rules costs, and how often it learns one that is false.

`time` gives the CPU time of a run on the wide table, and the part of it that learning takes.
`false` counts the tables in which a rule is found though none holds: their items are unrelated, or share one trait.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import polars as pl
from scipy.special import expit

import gerbil
from gerbil.discovery.learning import learn_model
from gerbil.simulation.designs import wide_survey
from gerbil.simulation.designs.sample import grade, punch
from gerbil.spec.parsing import parse_survey
from gerbil.spec.survey import Settings
from gerbil.table.chunking import split
from gerbil.table.preparing import InMemory, plan_model

from .markdown import print_table

DESIGNS = {
    "unrelated": (0, 1),
    "unrelated, 5 waves": (0, 5),
    "correlated at 0.5": (0.5, 1),
    "correlated at 0.8": (0.8, 1),
}


def free_table(rng: np.random.Generator, correlation: float, waves: int) -> tuple[pl.DataFrame, dict[str, str]]:
    """200 to 5,000 respondents by 5 to 30 items of every type, missing at random. Waves correlate at 0.9."""
    people, items = int(np.exp(rng.uniform(np.log(200), np.log(5000)))), rng.integers(5, 31)

    def normal() -> Any:
        return (
            np.sqrt(0.9) * rng.standard_normal((people, 1)) + np.sqrt(0.1) * rng.standard_normal((people, waves))
        ).ravel()

    trait, driver, columns = normal(), normal(), {}
    for k in range(items):
        latent = np.sqrt(correlation) * trait + np.sqrt(1 - correlation) * normal()
        yes, shares = rng.uniform(0.01, 0.5), rng.dirichlet(np.full(rng.integers(3, 9), 1.5))
        columns[f"q{k}"] = (
            grade(latent, [1 - yes, yes]),
            grade(latent, shares),
            rng.permutation(list("abcdefgh"))[grade(latent, shares)],
            np.round(rng.uniform(20, 80) + rng.uniform(2, 15) * latent),
            np.round(np.exp(rng.uniform(2, 5) + latent) * (latent > 0), 2),
        )[rng.integers(5)]
    holes = {name: rng.random(len(driver)) < expit(rng.normal(-1.5, 0.5) + rng.normal() * driver) for name in columns}
    table = punch(pl.DataFrame(columns), holes).with_columns(driver=driver)
    if waves == 1:
        return table, {}
    person, wave = np.divmod(np.arange(people * waves), waves)
    return table.with_columns(id=person, wave=wave), {"id": "id", "wave": "wave"}


def false_rules(replications: int, seed: int) -> Iterator[tuple[object, ...]]:
    for name, (correlation, waves) in DESIGNS.items():
        found = []
        for replication in range(replications):
            table, keys = free_table(np.random.default_rng([seed, replication]), correlation, waves)
            survey = parse_survey(keys, None)
            rules = learn_model(InMemory(split(table, survey)), survey, Settings()).discovered
            found.append({"skip" if rule.kind != "edit" else "edit" if rule.applied else "doubt" for rule in rules})
        yield name, replications, *(sum(kind in kinds for kinds in found) for kind in ("skip", "edit", "doubt"))


def cpu_seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def cost(options: argparse.Namespace) -> tuple[float, float, str]:
    sample = wide_survey(options.rows, options.seed, items=options.items)
    survey = parse_survey({}, sample.variables)
    chunks = InMemory(split(sample.holed, survey))
    warnings.simplefilter("ignore", RuntimeWarning)
    gerbil.impute(sample.holed.head(500), sample.variables, imputations=1, iterations=2)  # compiles
    run = cpu_seconds(lambda: gerbil.impute(sample.holed, sample.variables, iterations=options.iterations))
    learning = cpu_seconds(lambda: learn_model(chunks, survey, Settings()))
    learning -= cpu_seconds(lambda: plan_model(chunks, survey, Settings()))
    return run, learning, f"{learning / (run - learning):.1%}"


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    arguments.add_argument("measure", choices=("time", "false"))
    arguments.add_argument("--rows", type=int, default=33_641)
    arguments.add_argument("--items", type=int, default=284)
    arguments.add_argument("--iterations", type=lambda text: text if text == "auto" else int(text), default="auto")
    arguments.add_argument("--replications", type=int, default=100)
    arguments.add_argument("--seed", type=int, default=1)
    options = arguments.parse_args()
    if options.measure == "time":
        print_table(("run, CPU seconds", "learning, CPU seconds", "added"), [cost(options)], digits=1)
    else:
        header = ("items", "tables", "with a skip rule", "with a learnt edit", "with a suspected edit")
        print_table(header, false_rules(options.replications, options.seed))


if __name__ == "__main__":
    main()
