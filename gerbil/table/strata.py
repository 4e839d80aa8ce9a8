"""The strata of the sample design, which predict and are never imputed."""

import numpy as np
from numpy.typing import NDArray

from ..data.coding import palette
from ..data.entries import Entries
from ..data.plan import Change, Column, Item
from .grid import Grid
from .profiling.tally import EXACT, Tally

MOST_STRATA = 500  # that predict each by itself; beyond that, neighbours share a term
GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples, modulo 1, fill the unit interval evenly


def strata_column(name: str, tally: Tally) -> tuple[Column, list[Change]] | str:
    """The strata as a complete categorical predictor, or the reason why they cannot be one.

    `tally` counts each respondent once. A level stands for itself and for the strata up to the next level.
    """
    strata = len(tally.values)
    if not tally.exact:
        return f"it has over {EXACT:,} strata, too many to predict; give a coarser grouping of them as a column"
    if not strata:
        return "it has no answers"
    starts = np.arange(min(strata, MOST_STRATA)) * strata // min(strata, MOST_STRATA)
    item = Item(name, "categorical", levels=tuple(tally.values[starts].tolist()))
    support, counts = np.arange(len(starts), dtype=np.float64), np.add.reduceat(tally.counts, starts)
    reason = f"it has {strata:,} strata, which predict in {MOST_STRATA} groups of neighbours in sorted order"
    changes = [Change(name, "strata grouped", reason)] if strata > MOST_STRATA else []
    return Column(item, None, "complete" if strata > 1 else "fixed", support, counts, 0), changes


def strata_codes(column: Column, grid: Grid, entries: Entries) -> NDArray[np.intp]:
    """The code of each respondent's first stratum.

    Those with none, or with one that the model never saw, are dealt out over the strata in proportion to their sizes,
    so that on average they take no stratum's effect. The codes only predict, and never reach the output.
    """
    first, seen = grid.first_answers(entries)
    shares = column.counts.cumsum() / column.counts.sum()
    codes = shares[:-1].searchsorted(np.arange(len(seen)) * GOLDEN_RATIO % 1)
    given, levels = entries.values.gather(first[seen]), palette(column, entries.values.dtype)
    order = levels.arg_sort().to_numpy()
    own = order[(levels.sort().search_sorted(given, "right").to_numpy().astype(np.intp) - 1).clip(0)]
    known = (levels.gather(own) == given).to_numpy() | (len(levels) == MOST_STRATA)
    codes[np.flatnonzero(seen)[known]] = own[known]
    return codes
