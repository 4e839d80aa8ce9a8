"""Drawing codes from given chances, among the admissible codes of each cell."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..constraints.edits.sweeping import DRAWS, START_SPLITS, EditSweep, Options
from ..data.admissible import admissible_codes
from ..data.cells import MISSING, RESTRICTED, Cells, Codes
from ..data.plan import Column, Plan


def pick(chances: NDArray[np.floating], rng: np.random.Generator) -> NDArray[np.int64]:
    """One code for each respondent, from chances [code, respondent] that need not add to 1."""
    running = np.cumsum(chances, axis=0, dtype=np.float64)
    return (running < (1 - rng.random(running.shape[1])) * running[-1]).sum(axis=0)


def pick_admissible(
    chances: NDArray[np.floating], marks: Codes, admissible: NDArray[np.bool_], rng: np.random.Generator
) -> NDArray[np.int64]:
    """Like `pick`, for cells with the given negative codes. Where no allowed code has a chance, all have the same."""
    restricted = np.flatnonzero(marks <= RESTRICTED)
    if len(restricted):
        chances = chances.astype(np.float64)
        chances[:, restricted] = (chances[:, restricted] + 1e-100) * admissible_codes(
            marks[restricted], admissible, len(chances)
        ).T
    return pick(chances, rng)


def draw_margins(plan: Plan, cells: Cells, rng: np.random.Generator) -> Codes:
    """The usual start: every empty cell of an imputed column gets a draw from that column's answers."""
    codes = cells.codes.copy()
    for column, marks, filled in zip(plan.columns, cells.codes, codes, strict=True):
        if column.role != "imputed":
            continue
        kinds = np.where(marks <= RESTRICTED, marks, np.minimum(marks, 0).clip(-1))
        for kind in np.unique(kinds[kinds < 0]):
            rows = np.flatnonzero(kinds == kind)
            chances = column.margin + 1e-100
            if kind <= RESTRICTED:
                chances *= admissible_codes(kind[None], cells.admissible, len(chances))[0]
            filled[rows] = rng.choice(len(chances), len(rows), p=chances / chances.sum())
    return codes


def within_edits(plan: Plan, cells: Cells, codes: Codes, rng: np.random.Generator) -> Codes:
    """A start that keeps the edits: a cell that does not is drawn again from its column's margin."""
    if len(cells.bounded):
        sweep = EditSweep(plan, cells)
        for index in sorted(sweep.grounding.slot_of):
            sweep.redraw(index, cells, codes[index], partial(margin_options, plan.columns[index], rng), rng)
        for _ in range(START_SPLITS):
            moved = sweep.split_by_options(codes, lambda k, rows: margin_options(plan.columns[k], rng, rows), rng)
            for index, rows, own in moved:
                codes[index, rows] = own
    return codes


def margin_options(column: Column, rng: np.random.Generator, rows: NDArray[np.intp]) -> Options:
    return Options.of_draws(rng.choice(len(column.margin), (DRAWS, len(rows)), p=column.margin / column.margin.sum()))


def carry_over(plan: Plan, cells: Cells, codes: Codes) -> Codes:
    """A better start in a panel: a gap takes the respondent's last answer, or else the next.

    Waves that are imputed from one another would hold a random start in place for hundreds of sweeps.
    """
    for item in plan.items:
        indices = [k for k in plan.indices[item.name] if plan.columns[k].role != "fixed"]
        for order in (indices[::-1], indices) if len(indices) > 1 and item.absorbing is None else ():
            latest = np.full(codes.shape[1], np.nan)
            for k in order:
                marks, support = cells.codes[k], plan.columns[k].support
                gaps = np.flatnonzero((marks == MISSING) & ~np.isnan(latest))
                codes[k, gaps] = support[:-1].searchsorted(latest[gaps])
                latest = np.where(marks >= 0, support[marks.clip(0)], latest)
    return codes
