"""Drawing codes from given chances, within the limits of each cell."""

import numpy as np
from numpy.typing import NDArray

from ..cells import LIMITED, MISSING, Cells, Codes
from ..plan import Plan


def pick(chances: NDArray[np.floating], rng: np.random.Generator) -> NDArray[np.int64]:
    """One code for each respondent, from chances [code, respondent] that need not add to 1."""
    running = np.cumsum(chances, axis=0, dtype=np.float64)
    return (running < (1 - rng.random(running.shape[1])) * running[-1]).sum(axis=0)


def pick_allowed(
    chances: NDArray[np.floating], marks: Codes, allowed: NDArray[np.bool_], rng: np.random.Generator
) -> NDArray[np.int64]:
    """Like `pick`, for cells with the given negative codes. Where no allowed code has a chance, all have the same."""
    limited = np.flatnonzero(marks <= LIMITED)
    if len(limited):
        chances = chances.astype(np.float64)
        chances[:, limited] = (chances[:, limited] + 1e-100) * permitted(allowed, marks[limited], len(chances)).T
    return pick(chances, rng)


def permitted(allowed: NDArray[np.bool_], marks: Codes, codes: int) -> NDArray[np.bool_]:
    """[cell, code] for limited cells of a column that has so many codes."""
    sets = allowed[LIMITED - marks.astype(np.int64), :codes]
    return sets if sets.shape[1] == codes else np.pad(sets, ((0, 0), (0, codes - sets.shape[1])))


def draw_margins(plan: Plan, cells: Cells, rng: np.random.Generator) -> Codes:
    """The usual start: every empty cell of an imputed column gets a draw from that column's answers."""
    codes = cells.codes.copy()
    for column, marks, filled in zip(plan.columns, cells.codes, codes, strict=True):
        if column.role != "imputed":
            continue
        kinds = np.where(marks <= LIMITED, marks, np.minimum(marks, 0).clip(-1))
        for kind in np.unique(kinds[kinds < 0]):
            rows = np.flatnonzero(kinds == kind)
            chances = column.counts + 1e-100
            if kind <= LIMITED:
                chances *= permitted(cells.allowed, kind[None], len(chances))[0]
            filled[rows] = rng.choice(len(chances), len(rows), p=chances / chances.sum())
    return codes


def carry_over(plan: Plan, cells: Cells, codes: Codes) -> Codes:
    """A better start in a panel: a gap takes the respondent's last answer, or else the next.

    Waves that are imputed from one another would hold a random start in place for hundreds of sweeps.
    """
    for item in plan.items:
        places = [k for k in plan.places[item.name] if plan.columns[k].role != "fixed"]
        for order in (places[::-1], places) if len(places) > 1 and item.absorbing is None else ():
            latest = np.full(codes.shape[1], np.nan)
            for k in order:
                marks, support = cells.codes[k], plan.columns[k].support
                gaps = np.flatnonzero((marks == MISSING) & ~np.isnan(latest))
                codes[k, gaps] = support[:-1].searchsorted(latest[gaps])
                latest = np.where(marks >= 0, support[marks.clip(0)], latest)
    return codes
