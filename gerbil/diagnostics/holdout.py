"""The hold-out check: hide some answers, impute them, and see how the draws compare with the truth."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import ndtri

from ..data.cells import RESTRICTED, Cells, Codes
from ..mcmc.chains import advance, start_chain
from ..methods import build_method
from ..methods.interface import Arrays, Key, Method
from ..table.clusters import Numbers
from .predictive import FALSE_ALARMS, FEWEST_CELLS, SMALLEST_GAP
from .sample import HOLDING_OUT, UNUSED_STEP, generator, hide
from .scales import Scale, scales_of, scored

DRAWS = 9  # a true answer then falls between the least and the greatest draw 8 times in 10
NOMINAL = (DRAWS - 1) / (DRAWS + 1)
REFITTED_CHAINS = 2

SCHEMA = {
    "item": pl.String,
    "hidden": pl.Int64,
    **dict.fromkeys(("coverage", "bias", "bias_se", "skill"), pl.Float64),
    "refitted": pl.Boolean,
}


def hold_out(
    method: Method, sample: Codes, clusters: Numbers, parameters: Sequence[Arrays], iterations: int
) -> pl.DataFrame:
    plan, rows = method.plan, []
    random = generator(plan, HOLDING_OUT)
    if plan.settings.holdout:
        # Admissible sets belong to a chunk, so a restricted cell is taken as given, at its first imputation.
        truth = np.where(sample[0] <= RESTRICTED, sample[1], sample[0])
        cells, judged = hide(plan, truth, random.random(truth.shape, np.float32) < plan.settings.holdout, clusters)
        judged &= sample[0] >= 0
        # In a table much larger than the sample, the hidden answers have next to no say in the parameters.
        refitted = truth.shape[1] == plan.respondents
        if judged.any():
            if refitted:
                method, parameters = refit(method, cells, iterations)
            keys = (Key(plan.settings.seed, k % len(parameters), UNUSED_STEP + 1, k) for k in range(DRAWS))
            draws = np.stack([method.apply(cells, parameters[key.chain], key) for key in keys])
            rows = [
                (scale.item.name, *calibration(method, scale, truth, draws, judged, random), refitted)
                for scale in scales_of(plan)
                if judged[list(scale.columns.values())].sum() >= FEWEST_CELLS
            ]
    critical = -ndtri(FALSE_ALARMS / (4 * max(len(rows), 1)))
    noise = critical * (NOMINAL * (1 - NOMINAL) / pl.col("hidden")).sqrt()
    miscovered = (pl.col("coverage") - NOMINAL).abs() > noise.clip(SMALLEST_GAP)
    biased = pl.col("bias").abs() > (critical * pl.col("bias_se")).clip(SMALLEST_GAP)
    return pl.DataFrame(rows, SCHEMA, orient="row").with_columns(flagged=miscovered | biased)


def refit(method: Method, cells: Cells, iterations: int) -> tuple[Method, list[Arrays]]:
    """New chains that never see the hidden answers, except in each column's marginal counts."""
    wanted = cells.wanted.sum(1)
    columns = tuple(replace(column, missing=int(wanted[k])) for k, column in enumerate(method.plan.columns))
    blind = build_method(replace(method.plan, columns=columns))
    chains = (advance(blind, [cells], start_chain(blind, [cells], k), iterations) for k in range(REFITTED_CHAINS))
    return blind, [chain.parameters or {} for chain in chains]


def calibration(
    method: Method, scale: Scale, truth: Codes, draws: Codes, judged: NDArray[np.bool_], random: np.random.Generator
) -> tuple[int, float, float, float, float | None]:
    """The answers hidden, the share inside the draws, the mean error in scores with its standard error, and skill."""
    inside, errors, loss, blind_loss = [], [], 0.0, 0.0
    for k in scale.columns.values():
        answer, drawn = truth[k, judged[k]], draws[:, k, judged[k]]
        # Ties are broken at random, which gives a discrete item the same nominal coverage.
        rank = (drawn < answer).sum(0) + random.integers((drawn == answer).sum(0) + 1)
        inside.append((rank > 0) & (rank < DRAWS))
        table = scale.scores[0].of_code[k]
        errors.append(scored(table, drawn).mean(0) - scored(table, answer))
        counts = method.plan.columns[k].counts
        if len(answer):
            index = None if scale.item.kind == "categorical" else (counts.cumsum() - counts / 2) / counts.sum()
            loss += energy(index, answer, drawn)
            blind_loss += energy(index, answer, random.choice(len(counts), drawn.shape, p=counts / counts.sum()))
    error = np.concatenate(errors)
    skill = 1 - loss / blind_loss if blind_loss > 0 else None
    return len(error), np.concatenate(inside).mean(), float(error.mean()), error.std() / np.sqrt(len(error)), skill


def energy(index: NDArray[np.float64] | None, answer: NDArray[np.integer], drawn: NDArray[np.integer]) -> float:
    """The summed ranked probability score on the scale `index`; without one, half the Brier score."""

    def distance(a: NDArray[np.integer], b: NDArray[np.integer]) -> NDArray[np.float64]:
        return 1.0 * (a != b) if index is None else np.abs(index[a] - index[b])

    spread = distance(drawn[:, None], drawn).sum() / (DRAWS * (DRAWS - 1))
    return float(distance(drawn, answer).sum() / DRAWS - spread / 2)
