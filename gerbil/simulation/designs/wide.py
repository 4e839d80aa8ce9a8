"""A long questionnaire with the shape of the health survey in Robbins's application.

Answers follow a few traits of the respondent and one more for each section. Respondents skip single items and break
off part-way, at random given two complete items.
"""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import expit

from ...errors import InputError
from .sample import Sample, Seed, grade, punch

MIX = {"continuous": 27, "binary": 186, "ordinal": 52, "categorical": 19}  # the application's 284 items
TRAITS = 6
SECTION = 12  # items
COMPLETE_SHARE = 14 / 284
RAREST, COMMONEST = 0.002, 0.5  # shares of "yes", spread evenly on a log scale: a third are under 1.2%


def kinds_of(items: int) -> list[str]:
    """The application's mix, interleaved so that a short questionnaire has every kind too."""
    slots = sorted((k / count, kind) for kind, count in MIX.items() for k in range(count))
    return [slots[k % len(slots)][1] for k in range(items)]


def answer(
    kind: str, signal: NDArray[np.float64], strength: float, form: np.random.Generator, rng: np.random.Generator
) -> NDArray[Any]:
    """One item. `signal` is standard normal; `form` draws the item's own features and `rng` the respondents'."""
    if kind == "categorical":
        levels = form.integers(4, 11)
        utility = form.normal(0, 0.6, (levels, 1)) + form.normal(0, strength, (levels, 1)) * signal
        return (utility + rng.gumbel(size=utility.shape)).argmax(0).astype(np.int8) + 1
    latent = strength * signal + np.sqrt(1 - strength**2) * rng.standard_normal(len(signal))
    if kind == "binary":
        yes = np.exp(form.uniform(np.log(RAREST), np.log(COMMONEST)))
        return grade(latent, [1 - yes, yes])
    if kind == "ordinal":
        return grade(latent, form.dirichlet(np.full(form.integers(3, 8), 3.0))) + 1
    return np.round(np.exp(3 + 0.6 * latent) if form.random() < 0.5 else 50 + 10 * latent, 1)


def wide_survey(respondents: int = 33_641, seed: Seed = 1, *, items: int = 284) -> Sample:
    """Items q001, q002... are coded as numbers, with 1 for "yes". The first twentieth (at least two) are complete."""
    if items < 3:
        raise InputError(f"The wide survey needs at least 3 items, not {items}.")
    rng = np.random.default_rng(seed)
    traits = rng.standard_normal((TRAITS, respondents))
    columns, variables = {}, {}
    for k, kind in enumerate(kinds_of(items)):
        # The questionnaire is the same for every seed, so that samples and batches share one population.
        form = np.random.default_rng(np.random.SeedSequence(0, spawn_key=[k]))
        if k % SECTION == 0:
            topic = rng.standard_normal(respondents)
        loadings = form.standard_normal(TRAITS) + np.eye(TRAITS)[0]
        signal = (loadings @ traits / np.linalg.norm(loadings) + topic) / np.sqrt(2)
        name = f"q{k + 1:03}"
        columns[name] = answer(kind, signal, form.uniform(0.5, 0.85), form, rng)
        variables[name] = {"type": kind}

    names = list(columns)
    complete = max(2, round(COMPLETE_SHARE * items))
    reluctance = 0.5 * columns[names[0]] + 0.8 * (columns[names[1]] % 2) - 0.4
    breaks_off = rng.random(respondents) < expit(reluctance - 1.4)
    stop = np.where(breaks_off, rng.integers(complete, items, respondents), items)
    skipping = expit(reluctance - 3)
    holes = {names[k]: (k >= stop) | (rng.random(respondents) < skipping) for k in range(complete, items)}
    full = pl.DataFrame(columns)
    return Sample(full, punch(full, holes), variables)
