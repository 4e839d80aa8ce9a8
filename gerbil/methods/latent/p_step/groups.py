"""Given the cross-products, families of equations are independent, so idle cores can share their draws."""

import numpy as np

from ....threads import on_idle_cores
from ..numerics.registers import Floats
from .priors import Priors
from .regressions import Estimates, draw_equations

GROUP_ENTRIES = 500_000  # of the equations' matrices; fewer are not worth a thread's start
MOST_GROUPS = 16


class FamilyGroups:
    """The model alone decides the groups, and each has its own random numbers, so the cores change no draw."""

    def __init__(self, priors: Priors) -> None:
        entries = np.r_[0, np.cumsum(np.diff(priors.starts) ** 2)][np.r_[0, priors.families["end"]]]
        count = int(np.clip(entries[-1] // GROUP_ENTRIES, 1, MOST_GROUPS))
        ends = entries.searchsorted(entries[-1] * np.arange(1, count) / count)
        # The last equations are the longest, and go first so that the cores finish together.
        self._groups = [priors._replace(families=each) for each in np.split(priors.families, ends)][::-1]

    def draw(self, products: Floats, now: Estimates, rng: np.random.Generator) -> None:
        """Update `now` in place."""
        streams = [rng, *map(np.random.default_rng, rng.integers(1 << 62, size=len(self._groups) - 1))]
        on_idle_cores(lambda k: draw_equations(products, self._groups[k], now, streams[k]), range(len(streams)))
