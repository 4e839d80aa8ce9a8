"""What a column that is carried through holds, for the rules, in the rows that `add_absent_waves` adds."""

import numpy as np
from numpy.typing import NDArray

from ..data.entries import Entries


def extended(entries: Entries, rows: NDArray[np.intp], nearest: bool) -> Entries:
    """`rows` is [wave, respondent], and negative where a row is added.

    A column that never varies within a respondent, such as a date of death, takes the respondent's value. One that
    never varies within a wave, such as its year, takes the wave's. Any other stays null or, with `nearest`, takes the
    respondent's last row, or else the first.
    """
    present, cells = rows >= 0, np.arange(rows.size).reshape(rows.shape)
    if present.all():
        return entries
    latest = np.maximum.accumulate(np.where(present, cells, -1))
    firsts = np.broadcast_to(np.where(present, cells, rows.size).min(0), rows.shape)
    of_wave = np.broadcast_to((cells[:, 0] + present.argmax(1))[:, None], rows.shape)

    def agrees(source: NDArray[np.intp]) -> bool:
        return bool(entries.values.gather(source[present]).eq_missing(entries.values.gather(cells[present])).all())

    if (present.sum(0) > 1).any() and agrees(firsts):
        source = firsts
    elif (present.sum(1) > 1).any() and agrees(of_wave):
        source = of_wave
    elif nearest:
        source = np.where(latest >= 0, latest, firsts)
    else:
        return entries
    return entries.take(np.where(present, cells, source).ravel())
