"""The options that the statistical benchmarks share, and the call that they measure."""

import argparse
from typing import Any

import polars as pl

import gerbil
from gerbil.simulation.designs import Sample
from gerbil.spec.options import METHODS

# The methods at their defaults, and the published forms of two of them.
FORMS: dict[str, dict[str, Any]] = {name: {"method": name} for name in METHODS} | {
    "gerbil-latents": {"method": "gerbil", "categories_as": "latents"},
    "hotdeck-published": {"method": "hotdeck", "bootstrap": False},
}


def parser(description: str | None, imputations: int) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    made.add_argument("--method", nargs="+", choices=FORMS, default=["gerbil"])
    made.add_argument("--imputations", type=int, default=imputations)
    made.add_argument("--iterations", type=lambda text: text if text == "auto" else int(text), default="auto")
    made.add_argument("--seed", type=int, default=1)
    return made


def impute(sample: Sample, form: str, options: argparse.Namespace, replication: int = 0) -> list[pl.DataFrame]:
    result = gerbil.impute(
        sample.holed,
        **sample.arguments,
        **FORMS[form],
        imputations=options.imputations,
        iterations=options.iterations,
        seed=options.seed + 1000 * replication,
    )
    return [result.completed(k + 1) for k in range(options.imputations)]
