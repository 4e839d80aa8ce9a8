"""What follow-ups say about their missing gates: an answer shows that the rule was met, a skip code that it was not."""

from collections.abc import Mapping

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..data.admissible import Restrictions
from ..data.coding import otherwise_codes, palette
from ..data.entries import ANSWER, OTHERWISE, SKIP, Entries, Mask
from ..data.logic import Routing
from ..data.plan import Plan
from ..spec.expressions import Condition

BATCH = 1 << 20  # rows on which a rule is tried at once


class Implications:
    """Works up from the deepest follow-ups. Whatever bears on one missing cell alone restricts that cell;
    the cells of anything else are marked as jointly constrained."""

    def __init__(
        self, plan: Plan, entries: Mapping[str, Entries], routing: Routing, restrictions: Restrictions
    ) -> None:
        self.plan, self.logic, self.routing, self.restrictions = plan, plan.logic, routing, restrictions
        self.size = restrictions.codes.shape[1]
        self.joint = np.zeros(restrictions.codes.shape, np.bool_)
        self.asked = {name: entries[name].state == ANSWER for name in routing.surely}
        self.unasked = {name: entries[name].state == SKIP for name in routing.surely}
        for name in reversed(routing.surely):
            self._require(name, self.logic.rules[name].condition, True, self.asked[name])
            self._require(name, self.logic.rules[name].condition, False, self.unasked[name])
            self._link_otherwise(name, entries[name].state == OTHERWISE)

    def _undecided(self, name: str, condition: Condition) -> Mask:
        surely, possibly = self.routing.judge(name, condition)
        return possibly & ~surely

    def _require(self, name: str, condition: Condition, outcome: bool, where: Mask) -> None:
        where = where & self._undecided(name, condition)
        if not where.any():
            return
        if condition.connective == ("and" if outcome else "or"):
            for part in condition.parts:
                self._require(name, part, outcome, where)
            return
        unknown = {leaf: where & self.routing.unknown[leaf] for leaf in self.logic.leaves(condition.inputs)}
        alone = np.sum(list(unknown.values()), 0) == 1
        for leaf, cells in unknown.items():
            self._solve(name, condition, outcome, leaf, cells & alone)
        where = where & ~alone
        if condition.parts:
            decisive = where & (np.sum([self._undecided(name, part) for part in condition.parts], 0) == 1)
            for part in condition.parts:
                self._require(name, part, outcome, decisive)
            where = where & ~decisive
        for leaf, cells in unknown.items():
            self._link(leaf, cells & where)

    def _solve(self, name: str, condition: Condition, outcome: bool, gate: str, where: Mask) -> None:
        """Restrict `gate`, the condition's only unknown, to what gives the outcome: some codes, or not being asked."""
        indices = self.plan.indices.get(gate, [])
        for wave in np.flatnonzero(where.reshape(-1, self.size).any(1)):
            index = indices[wave if len(indices) > 1 else 0]
            respondents = np.flatnonzero(where.reshape(-1, self.size)[wave])
            cells = wave * self.size + respondents
            met, which = self._try_values(name, condition, gate, index, cells)
            sets, unasked_fits = (met == outcome)[:, :-1], (met == outcome)[which, -1]
            either = np.zeros(len(cells), np.bool_)
            if gate in self.asked:
                some, every = sets.any(1)[which], sets.all(1)[which]
                open_ = ~self.routing.surely[gate][cells]
                self.asked[gate][cells] |= open_ & some & ~unasked_fits
                self.unasked[gate][cells] |= open_ & ~some & unasked_fits
                either = open_ & unasked_fits & some & ~every
                linked = np.zeros_like(where)
                linked[cells[either]] = True
                self._link(gate, linked)
            self.restrictions.narrow(index, respondents[~either], sets, which[~either])

    def _try_values(
        self, name: str, condition: Condition, gate: str, index: int, cells: NDArray[np.intp]
    ) -> tuple[Mask, NDArray[np.intp]]:
        """[case, each code and then "not asked"]: whether the condition is met; and the case of each cell."""
        values, rule = self.routing.values, self.logic.rules.get(gate)
        dtype = values[gate].dtype
        trials = palette(self.plan.columns[index], dtype).extend(pl.Series([rule and rule.otherwise], dtype=dtype))
        others = [leaf for leaf in self.logic.leaves(condition.inputs) if leaf != gate]
        cases, which = cells[:1], np.zeros(len(cells), np.intp)
        if others:
            known = pl.DataFrame({str(k): values[leaf].gather(cells) for k, leaf in enumerate(others)})
            firsts = known.with_row_index().select(pl.col("index").min().over(known.columns)).to_series().to_numpy()
            distinct, which = np.unique(firsts, return_inverse=True)
            cases = cells[distinct]
        met = []
        for batch in np.array_split(cases, -(-len(cases) * len(trials) // BATCH)):
            tried = {leaf: values[leaf].gather(batch.repeat(len(trials))) for leaf in others}
            tried[gate] = trials.gather(np.tile(np.arange(len(trials)), len(batch)))
            for derived, each in self.logic.only(condition.inputs).rules.items():
                if each.derived and all(part in tried for part in each.condition.inputs):
                    tried[derived] = self.logic.evaluate(derived, each.condition, tried)
            met.append(self.logic.is_met(name, condition, tried))
        return np.concatenate(met).reshape(len(cases), -1), which

    def _link_otherwise(self, name: str, where: Mask) -> None:
        """An `otherwise` value under a missing gate means: not asked, or asked and answered so. To ignore it would
        keep only the other answers of such respondents, and bias both items."""
        if where.any() and (indices := self.plan.indices.get(name)):
            cells = where.reshape(-1, self.size) & (otherwise_codes(self.plan, indices) >= 0)[:, None]
            if cells.any():
                self.joint[indices] |= cells
                for gate in self.logic.leaves(self.logic.rules[name].condition.inputs):
                    self._link(gate, cells.ravel())

    def _link(self, gate: str, where: Mask) -> None:
        """Mark a gate's cells, and the unknown ones that decide whether it was asked."""
        if not where.any():
            return
        for name in (gate, *self.logic.above.get(gate, ())):
            if indices := self.plan.indices.get(name):
                cells = (where & self.routing.unknown[name]).reshape(-1, self.size)
                across_waves = len(indices) == 1 or self.plan.columns[indices[0]].item.absorbing is not None
                self.joint[indices] |= cells.any(0) if across_waves else cells
