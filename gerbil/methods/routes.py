"""For methods that regress each column on the others: a respondent whom a marker marks is imputed without its column.

Each route is an equation of its own, fitted on all the answers. So the column still predicts for the other
respondents, and for the marked ones its place is taken by whatever else predicts.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..data.cells import Codes, is_wanted
from ..data.markers import Marker
from ..data.plan import Plan


@dataclass(frozen=True, eq=False)
class Route:
    """Serves those whom some of `marked` mark, if there are any, and none of `unmarked`."""

    plan: Plan
    left_out: tuple[Marker, ...] = ()
    marked: tuple[Marker, ...] = ()
    unmarked: tuple[Marker, ...] = ()

    def _any(self, markers: tuple[Marker, ...], encoded: Codes, present: Codes) -> NDArray[np.bool_]:
        """A gap that skip rules read or govern may change while a column is imputed, so it always counts as marked."""
        found = np.zeros(encoded.shape[1], np.bool_)
        for marker in markers:
            found |= marker.marks(present)
            if self.plan.columns[marker.column].item.name in self.plan.logic.columns:
                found |= is_wanted(encoded[marker.column])
        return found

    def serves(self, encoded: Codes, present: Codes) -> NDArray[np.bool_] | bool:
        served = self._any(self.marked, encoded, present) if self.marked else True
        return served & ~self._any(self.unmarked, encoded, present) if self.unmarked else served

    def keep(self, columns: NDArray[np.int64]) -> NDArray[np.bool_]:
        return ~np.isin(columns, [marker.column for marker in self.left_out])


def routes_of(plan: Plan, target: int) -> list[Route]:
    """At most three: with all predictors, without the common markers, and without the rare ones either."""
    markers = tuple(marker for marker in plan.markers_of.get(target, ()) if marker.codes)
    if not markers or plan.columns[target].item.absorbing is not None:  # its waves are drawn together
        return [Route(plan, markers)]
    most = max(marker.respondents for marker in markers)
    common = tuple(marker for marker in markers if 2 * marker.respondents >= most)
    rare = tuple(marker for marker in markers if 2 * marker.respondents < most)
    routes = [Route(plan, unmarked=markers), Route(plan, common, common, rare)]
    return [*routes, Route(plan, markers, rare)] if rare else routes
