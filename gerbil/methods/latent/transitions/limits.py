"""What the edits leave to a series, with all other items as they were imputed."""

import numpy as np

from ....constraints.edits.completing import by_slot, own_marks, solved
from ....constraints.edits.sweeping import EditSweep
from ....constraints.edits.system import ground
from ....data.cells import Cells, Codes
from ..numerics.registers import Flags, Indices
from .layout import SeriesLayout


def admissible_ranges(layout: SeriesLayout, cells: Cells, codes: Codes) -> tuple[Codes, Codes]:
    """[wave, respondent]: the lowest and the highest code."""
    lowest = np.zeros((len(layout.columns), codes.shape[1]), np.int16)
    highest, grounding, who = lowest + np.int16(layout.width - 1), ground(layout.plan), cells.bounded
    slots = {wave: grounding.slot_of[k] for wave, k in enumerate(layout.columns) if k in grounding.slot_of}
    if not len(who) or not slots:
        return lowest, highest
    domains = EditSweep(layout.plan, cells).resume(codes, grounding.slot_of.keys() - set(layout.columns)).domains
    for wave, slot in slots.items():
        values, (low, high) = grounding.values(layout.described[wave]), domains[:, slot].T
        first, last = (
            values.searchsorted(np.fmax(low, -np.inf)),
            values.searchsorted(np.fmin(high, np.inf), "right") - 1,
        )
        if (np.diff(values) <= 0).any():  # levels out of the order of their numbers
            first = last = codes[layout.columns[wave], who]
        for other in (
            slots if layout.series.stayers else ()
        ):  # an answer may be admissible where its code's value is not
            given, value = cells.codes[layout.columns[other], who], cells.domains[:, slots[other], 0]
            repeatable = (given >= 0) & (low <= value) & (value <= high)
            first, last = np.where(repeatable, [np.minimum(first, given), np.maximum(last, given)], [first, last])
        lowest[wave, who], highest[wave, who] = first, last
    return lowest, highest


def keeping_edits(layout: SeriesLayout, cells: Cells, codes: Codes, who: Indices, proposed: Codes) -> Codes:
    """`proposed`, but the old series where it breaks an edit across its own waves, which no range can express."""
    old, grounding = codes[np.ix_(layout.columns, who)], ground(layout.plan)
    changed = np.flatnonzero((old != proposed).any(0))
    bounded, rows, at = np.intersect1d(cells.bounded, who[changed], return_indices=True)
    if layout.series.item not in layout.plan.edits.spanned or not len(bounded):
        return proposed
    marks, before = own_marks(grounding, cells, bounded), by_slot(grounding, codes, bounded)
    after = before.copy()
    for wave, column in enumerate(layout.columns):
        if column in grounding.slot_of:
            after[:, grounding.slot_of[column]] = proposed[wave, changed[at]]

    def inadmissible(own: Codes) -> Flags:
        found = solved(grounding, cells.domains[rows], cells.status[rows], own, marks, cells.admissible).codes
        return (found != own) & (own >= 0)

    broken = changed[at][(inadmissible(after) & ~inadmissible(before)).any(1)]
    return np.where(np.isin(np.arange(len(who)), broken), old, proposed)
