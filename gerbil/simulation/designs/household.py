"""A household panel in long layout, with every type of item, skip logic, missed waves and drop-out.

Nonresponse is ignorable: it follows age and the last health that was reported, and whoever leaves a gate blank is
not asked its follow-up. A missed wave is a row of blanks.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count, islice
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import expit

from ...errors import InputError
from .sample import Sample, Seed, grade, punch

Grid = NDArray[Any]  # [respondent, wave]

HEALTH = ["poor", "fair", "good", "very good", "excellent"]
JOBS = ["none", "manual", "service", "office"]
TENURES = ["owner", "private rent", "social rent"]
ITEM_NONRESPONSE = 0.06
MISSED_WAVES = 0.04


@dataclass(frozen=True, eq=False)
class Question:
    name: str
    answers: pl.Series  # long
    declaration: dict[str, Any]
    gate: str | None = None


def text(codes: Grid, labels: list[str]) -> pl.Series:
    return pl.Series(labels).gather(codes.ravel().astype(np.uint32))


def numbers(values: Grid, dtype: type[np.number]) -> pl.Series:
    return pl.Series(values.ravel().astype(dtype))


def persistent(rng: np.random.Generator, shape: tuple[int, int]) -> Grid:
    """Standard normal series: half a lasting trait of the person, half a first-order autoregression."""
    drift = rng.standard_normal(shape[::-1])
    for wave in range(1, len(drift)):
        drift[wave] = 0.6 * drift[wave - 1] + 0.8 * drift[wave]
    return np.ascontiguousarray((drift + rng.standard_normal(shape[0])).T) / np.sqrt(2)


def questionnaire(latent: Callable[[float], Grid], age: Grid, female: Grid, tag: str) -> Iterator[Question]:
    """Ten questions, each gate before its follow-up. `latent(r)` is a new series, correlated r with good fortune."""
    older = (age - 50) / 15
    health = grade(latent(0.6) - 0.3 * older, [8, 17, 35, 27, 13])
    yield Question(f"health{tag}", text(health, HEALTH), {"type": "ordinal", "levels": HEALTH})

    job = np.argmax([latent(-0.5) + 0.4 * older, latent(-0.2) - 0.5 * female, latent(0), latent(0.6)], axis=0)
    yield Question(f"job{tag}", text(job, JOBS), {"type": "categorical"})

    hours = np.clip(np.round(37 + 10 * latent(0.3) - 4 * female), 1, 80)
    hours = np.where(abs(hours - 40) <= 2, 40, hours) * (job > 0)
    rule = {"type": "continuous", "asked_if": f"job{tag} <> 'none'", "otherwise": 0}
    yield Question(f"hours{tag}", numbers(hours, np.int16), rule, f"job{tag}")

    income = np.round(np.exp(9.4 + 0.5 * latent(0.7) + 0.02 * hours), -1) * (latent(0.3) > np.where(job, -2, 0))
    yield Question(f"income{tag}", numbers(income, np.int32), {"type": "semicontinuous", "mass": 0})

    smoker = grade(latent(-0.4), [75, 25])
    yield Question(f"smoker{tag}", text(smoker, ["no", "yes"]), {"type": "binary"})

    cigarettes = numbers(np.clip(np.round(np.exp(2.2 + 0.6 * latent(-0.4))), 1, 80), np.int16)
    rule = {"type": "continuous", "asked_if": f"smoker{tag} = 'yes'"}
    yield Question(f"cigarettes{tag}", cigarettes.set(pl.Series(smoker.ravel() == 0), None), rule, f"smoker{tag}")

    yield Question(f"wellbeing{tag}", pl.Series(np.round(50 + 10 * latent(0.7), 1).ravel()), {"type": "continuous"})

    diagnosed = np.maximum.accumulate(latent(-0.4) + 0.4 * older > 1.6, axis=1)
    yield Question(f"diagnosed{tag}", text(diagnosed, ["no", "yes"]), {"type": "binary", "absorbing": "yes"})

    tenure = np.argmax([latent(0.5) + 0.8 + 0.4 * older, latent(0), latent(-0.5) - 0.3], axis=0)
    yield Question(f"tenure{tag}", text(tenure, TENURES), {"type": "categorical"})

    yield Question(f"married{tag}", text(latent(0.3) + 0.2 * older > -0.1, ["no", "yes"]), {"type": "binary"})


def absences(rng: np.random.Generator, age: Grid, poorly: Grid, refuses_health: Grid) -> Grid:
    """Waves that are missed, once or for good. Everybody takes part in the first."""
    respondents, waves = age.shape
    absent = np.zeros(age.shape, bool)
    gone, said_poorly = np.zeros((2, respondents), bool)
    for wave in range(1, waves):
        heard = ~absent[:, wave - 1] & ~refuses_health[:, wave - 1]
        said_poorly = np.where(heard, poorly[:, wave - 1], said_poorly)
        # A long panel loses people more slowly, so that it still ends with most of them.
        hazard = expit(-3.5 + 0.9 * said_poorly - 0.015 * (age[:, 0] - 45)) * min(1, 10 / waves)
        gone |= rng.random(respondents) < hazard
        absent[:, wave] = gone | (rng.random(respondents) < MISSED_WAVES)
    return absent


def panel(respondents: int = 2000, seed: Seed = 1, *, waves: int = 10, items: int = 12) -> Sample:
    """Two constant items and ten that change. Further items repeat the ten, as health_2, job_2..."""
    if items < 3 or waves < 2:
        raise InputError(f"The panel needs at least 3 items and 2 waves, not {items} and {waves}.")
    rng = np.random.default_rng(seed)
    shape = (respondents, waves)
    entry_age = rng.integers(18, 76, (respondents, 1)).repeat(waves, 1)
    female = (rng.random((respondents, 1)) < 0.52).repeat(waves, 1)
    age = entry_age + np.arange(waves) * min(1, 10 / waves)
    fortune = persistent(rng, shape)

    def latent(loading: float) -> Grid:
        return loading * fortune + np.sqrt(1 - loading**2) * persistent(rng, shape)

    rounds = (questionnaire(latent, age, female, f"_{k}" if k > 1 else "") for k in count(1))
    questions = list(islice((question for block in rounds for question in block), items - 2))
    full = pl.DataFrame(
        {
            "person": np.arange(1, respondents + 1).repeat(waves),
            "wave": np.tile(np.arange(1, waves + 1, dtype=np.int16), respondents),
            "sex": text(female, ["male", "female"]),
            "entry_age": numbers(entry_age, np.int16),
        }
        | {question.name: question.answers for question in questions}
    )

    holes = {question.name: rng.random(shape) < ITEM_NONRESPONSE for question in questions}
    poorly = full["health"].is_in(HEALTH[:2]).to_numpy().reshape(shape)
    absent = absences(rng, age, poorly, holes["health"])
    for question in questions:
        holes[question.name] |= holes[question.gate] if question.gate else absent
    variables = {"sex": {"type": "binary", "constant": True}, "entry_age": {"type": "continuous", "constant": True}}
    variables |= {question.name: question.declaration for question in questions}
    return Sample(full, punch(full, holes), variables, "person", "wave")
