"""The test panel of Judkins and colleagues (section 3): eight series driven by five latent propensities.

From the paper: wellbeing, abuse, prison, mental health, smoking and its first amount, hours, income, and the rates
of nonresponse. Ours, where our copy has lost a formula or is ambiguous:
- propensities start from a Dirichlet(0.3, 0.6, 1, 1, 0.6) and move by a personal transition matrix, nine tenths
  the identity and one tenth rows from that Dirichlet;
- outside prison, labour-force status has the chances in LABOUR;
- after wave 1, a smoker's log amount is an autoregression (0.8) around the paper's mean for wave 1;
- the signs in the formulas for abuse, mental health, hours and attrition, and rounding of cigarettes and income.
"""

from typing import Literal

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import expit

from gerbil.simulation.designs.sample import Sample, Seed, punch

Attrition = Literal["ignorable", "published", "none"]

CONCENTRATION = [0.3, 0.6, 1, 1, 0.6]
EMPLOYED, UNEMPLOYED, INACTIVE = 1, 2, 3
LABOUR = np.array([[0.1, 0.3, 0.6], [0.4, 0.25, 0.35], [0.7, 0.1, 0.2], [0.85, 0.05, 0.1], [0.93, 0.02, 0.05]])
VARIABLES = {
    "wellbeing": {"type": "ordinal"},
    "abuse": {"type": "binary"},
    "prison": {"type": "binary", "absorbing": 1},
    "mental_health": {"type": "continuous"},
    "labour": {"type": "categorical", "asked_if": "prison = 0", "otherwise": INACTIVE},
    "cigarettes": {"type": "semicontinuous", "mass": 0},
    "hours": {"type": "continuous", "asked_if": f"labour = {EMPLOYED}", "otherwise": 0},
    "income": {"type": "continuous"},
}


def propensities(rng: np.random.Generator, people: int, waves: int) -> NDArray[np.float64]:
    """[person, wave, level]"""
    moves = 0.9 * np.eye(5) + 0.1 * rng.dirichlet(CONCENTRATION, (people, 5))
    path = [rng.dirichlet(CONCENTRATION, people)]
    for _ in range(1, waves):
        path.append(np.einsum("pk,pkl->pl", path[-1], moves))
    return np.stack(path, axis=1)


def choose(rng: np.random.Generator, chances: NDArray[np.float64]) -> NDArray[np.int64]:
    """A level from 1 up."""
    return 1 + (rng.random((*chances.shape[:-1], 1)) > chances.cumsum(-1)[..., :-1]).sum(-1)


def cigarettes(rng: np.random.Generator, latent: NDArray[np.float64]) -> NDArray[np.int64]:
    chance, shock = rng.random(latent.shape[:2]), rng.normal(0, 0.5, latent.shape[:2])
    smokes = chance < latent @ [0.7, 0.5, 0.3, 0.15, 0.05]
    persist = np.clip(latent @ [0.99, 0.98, 0.97, 0.96, 0.95], 0.01, 0.99)
    take_up = np.clip(latent @ [0.1, 0.05, 0.01, 0.01, 0.005], 0.01, 0.99)
    for wave in range(1, latent.shape[1]):
        smokes[:, wave] = chance[:, wave] < np.where(smokes[:, wave - 1], persist[:, wave], take_up[:, wave])
        shock[:, wave] = 0.8 * shock[:, wave - 1] + 0.6 * shock[:, wave]
    return smokes * np.ceil(np.exp(latent @ [1.6, 1.8, 2, 2.5, 3] + shock)).astype(int)


def series(rng: np.random.Generator, people: int, waves: int) -> dict[str, NDArray]:
    latent, shape = propensities(rng, people, waves), (people, waves)
    jailed = (rng.random(shape) < latent @ [0.3, 0.1, 0.01, 0.001, 0.001]) & (np.arange(waves) > 0)
    prison = np.logical_or.accumulate(jailed, axis=1)
    labour = np.where(prison, INACTIVE, choose(rng, latent @ LABOUR))
    hours = np.round(1 + 39 / (1 + np.exp(10 * rng.random(shape) * (latent @ [7, 3, 0, -2, -8]))))
    income = latent @ [1000, 5000, 20_000, 80_000, 200_000] * rng.normal(1, 0.2, shape)
    income *= np.where(rng.random(shape) < 0.005, 1.5, 1) * np.where(labour == UNEMPLOYED, 0.5, 1)
    return {
        "wellbeing": choose(rng, latent),
        "abuse": (rng.random(shape) < expit(latent @ [30, 3, 0, -3, -20])).astype(int),
        "prison": prison.astype(int),
        "mental_health": rng.normal(latent @ [-2, -1, 0, 1, 2] - prison),
        "labour": labour,
        "cigarettes": cigarettes(rng, latent),
        "hours": hours.astype(int) * (labour == EMPLOYED),
        "income": np.round(income.clip(0) * np.where(prison, 0.1, 1)).astype(int),
    }


def carried_forward(values: NDArray, seen: NDArray[np.bool_], default: int) -> NDArray:
    last = np.maximum.accumulate(np.where(seen, np.arange(values.shape[1]), -1), axis=1)
    return np.where(last >= 0, np.take_along_axis(values, last, axis=1), default)


def judkins_panel(people: int = 2000, seed: Seed = 1, waves: int = 10, attrition: Attrition = "ignorable") -> Sample:
    """Items go missing at 5% and waves at 4%, completely at random.

    As published, attrition follows last wave's wellbeing and prison even where they were not reported, which is not
    ignorable. The ignorable form uses the last reported values.
    """
    rng = np.random.default_rng(seed)
    answers, shape = series(rng, people, waves), (people, waves)
    missed = rng.random(shape) < 0.04
    holes = {name: missed | (rng.random(shape) < 0.05) for name in answers}
    wellbeing, prison = answers["wellbeing"], answers["prison"]
    if attrition == "ignorable":
        wellbeing = carried_forward(wellbeing, ~holes["wellbeing"], 3)
        prison = carried_forward(prison, ~holes["prison"], 0)
    leaves = rng.random(shape) < expit(-3.48 + 3 * (1 - wellbeing / 3) + 1.2 * (prison - 0.7))
    gone = (leaves.cumsum(1) - leaves > 0) & (attrition != "none")
    keys = {"person": np.arange(people).repeat(waves), "wave": np.tile(np.arange(1, waves + 1), people)}
    full = pl.DataFrame(keys | {name: values.ravel() for name, values in answers.items()})
    return Sample(full, punch(full, {name: hole | gone for name, hole in holes.items()}), VARIABLES, "person", "wave")


def impossible(table: pl.DataFrame) -> int:
    """Rows with a blank, a value off its scale, a release from prison, a working prisoner or stray hours."""
    col = pl.col
    faults = [
        pl.any_horizontal(pl.all().is_null()),
        ~col("wellbeing").is_in(range(1, 6)) | ~col("labour").is_in(range(1, 4)),
        ~col("abuse").is_in([0, 1]) | ~col("prison").is_in([0, 1]),
        (col("cigarettes") < 0) | (col("income") < 0) | ~col("hours").is_between(0, 40),
        col("prison").diff().over("person") < 0,
        (col("prison") == 1) & ((col("labour") != INACTIVE) | (col("wave") == 1)),
        (col("labour") == EMPLOYED) != (col("hours") > 0),
    ]
    return table.select(pl.any_horizontal(faults).sum()).item()
