"""A panel with the shape of a national one: hundreds of items, with gates at every wave.

Every tenth item is a binary gate, open half the time, and the next three are its follow-ups. Answers follow a trait of
the respondent, one of their section and one of their own, which all persist. People drop out and leave items blank
completely at random.
"""

import numpy as np
import polars as pl

from ...errors import InputError
from .household import Grid, persistent
from .sample import Sample, Seed, grade, punch

KINDS = ("binary", "ordinal", "ordinal", "continuous", "categorical")
SECTION, FOLLOW_UPS = 10, 3  # items from one gate to the next, and those behind each
DROP_OUT, BLANK = 0.05, 0.03  # at each wave


def answers(kind: str, signal: Grid, rng: np.random.Generator) -> Grid:
    def latent() -> Grid:
        return 0.6 * signal + 0.8 * persistent(rng, signal.shape)

    if kind == "continuous":
        return np.round(50 + 10 * latent(), 1)
    if kind == "categorical":
        return np.argmax([latent() + 0.3, -latent(), 0.5 * latent(), 0.5 * latent() - 0.2], 0).astype(np.int8) + 1
    return grade(latent(), [1, 1]) if kind == "binary" else grade(latent(), [1, 2, 3, 2, 1]) + 1


def gated_panel(respondents: int = 10_000, seed: Seed = 1, *, waves: int = 10, items: int = 100) -> Sample:
    """Items q001, q002... are coded as numbers, with 1 for "yes". After drop-out, a wave is a row of blanks."""
    if items < 3 or waves < 2:
        raise InputError(f"The gated panel needs at least 3 items and 2 waves, not {items} and {waves}.")
    rng, shape = np.random.default_rng(seed), (respondents, waves)
    trait = persistent(rng, shape)
    gone = np.maximum.accumulate((rng.random(shape) < DROP_OUT) & (np.arange(waves) > 0), axis=1)
    columns = {
        "person": pl.Series(np.arange(1, respondents + 1).repeat(waves)),
        "wave": pl.Series(np.tile(np.arange(1, waves + 1, dtype=np.int16), respondents)),
    }
    variables, holes = {}, {}
    for k in range(items):
        name, kind, place = f"q{k + 1:03}", KINDS[k % len(KINDS)], k % SECTION
        if place == 0:
            gate, signal = name, (trait + persistent(rng, shape)) / np.sqrt(2)
        columns[name], variables[name] = pl.Series(answers(kind, signal, rng).ravel()), {"type": kind}
        holes[name] = gone | (rng.random(shape) < BLANK)
        if 0 < place <= FOLLOW_UPS:
            columns[name] = columns[name].set(columns[gate] == 0, None)
            variables[name]["asked_if"] = f"{gate} = 1"
            holes[name] |= holes[gate]
    full = pl.DataFrame(columns)
    return Sample(full, punch(full, holes), variables, "person", "wave")
