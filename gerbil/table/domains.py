"""From a chunk's rows to the domains of the cells that bounds and edits read."""

from collections import Counter
from dataclasses import replace

import numpy as np
import polars as pl

from ..constraints.edits.completing import by_slot, solved, typical_codes
from ..constraints.edits.propagation import Status, Work
from ..constraints.edits.scales import scales_of
from ..constraints.edits.search import narrow_all, nearest_codes, prefer_observed
from ..constraints.edits.slack import slack_cells
from ..constraints.edits.splitting import mark_splits
from ..constraints.edits.system import Indices, Known, ground
from ..data.admissible import Restrictions, stack_sets
from ..data.cells import ABSENT, MISSING, RESTRICTED, SKIPPED, Cells, Codes, is_wanted
from ..data.coding import fill_values
from ..data.edits import HIDDEN, INFORMED, OPTIONAL, SPLIT, UNKNOWN
from ..data.entries import BLANK, OTHERWISE, SKIP, Entries, Mask
from ..data.logic import Routing
from .chunking import ROW
from .grid import Grid
from .model import Model
from .slot_values import SlotValues

INFORMING = 0.2  # the share of its margin that a cell's limits must rule out to count as information
NAMED_ROWS = 5


class Domains:
    """Arrays are [respondent, slot], for the respondents with some cell to fill."""

    def __init__(self, grid: Grid, model: Model, entries: dict[str, Entries]) -> None:
        self.grid, self.plan, self.entries, self.grounding = grid, model.plan, entries, ground(model.plan)
        self.system, self.values = self.grounding.system, SlotValues(grid, model, entries)
        self.work = Work.of(self.system)
        self.stepped = {rule.solved_for for rule in self.plan.edits.rules if rule.solved_for}

    def _start(self, codes: Codes, routing: Routing) -> None:
        """From the answers alone."""
        shape = (codes.shape[1], len(self.system.slots))
        domains, status, undecided = np.empty((*shape, 2)), np.zeros(shape, np.int8), np.zeros(shape, np.bool_)
        for source, slot in self.grounding.sources.items():
            if isinstance(source, Known):
                domains[:, slot] = self.values.known(source)[:, None]
                continue
            column, marks, described = self.plan.columns[source], codes[source], self.system.slots[slot]
            name, otherwise = column.item.name, described["otherwise"]
            if name in self.stepped and column.role == "imputed":  # it stands for the item at every wave
                marks[marks == ABSENT] = MISSING
            wanted, hidden = is_wanted(marks), (marks == ABSENT) & self.values.is_spanned(column, name in self.stepped)
            domains[:, slot] = np.where(marks == SKIPPED, otherwise, self.values.answers(source, marks))[:, None]
            domains[wanted | hidden, slot] = self.values.widest(source)
            domains[wanted & self.values.at(column, self.entries[name].state == OTHERWISE), slot] = otherwise
            undecided[:, slot] = wanted & ~self.values.is_asked(column, routing)
            optional = undecided[:, slot] & (name not in self.values.tied_to_gates)
            status[:, slot] = UNKNOWN * wanted + HIDDEN * hidden + OPTIONAL * optional
        self.who: Indices = np.flatnonzero((status & UNKNOWN).any(1))
        self.domains, self.status, self.undecided = domains[self.who], status[self.who], undecided[self.who]

    def _splits(self) -> Status:
        """A part whose gate is missing is drawn after its gate, and not in pairs."""
        movable = np.where(self.undecided, 0, self.status).astype(np.int8)
        mark_splits(self.system, self.grounding.totals, self.domains, movable, scales_of(self.grounding).ordered)
        return movable & SPLIT

    def _narrow(self, marks: Codes, sets: Mask) -> Indices:
        """Returns the (respondent, clause) that no values were found for."""
        narrow_all(self.system, self.domains, self.status, self.work)
        widest = self.domains.copy()
        prefer_observed(self.system, self.domains, self.status | self._splits(), self.work)
        targets = typical_codes(self.grounding, len(self.who))
        breaches = solved(self.grounding, self.domains, self.status, targets, marks, sets).breaches
        again = np.unique(breaches[:, 0])
        second = solved(self.grounding, widest[again], self.status[again], targets[again], marks[again], sets).breaches
        better = np.bincount(second[:, 0], minlength=len(again)) < np.bincount(breaches[:, 0])[again]
        self.domains[again[better]] = widest[again[better]]
        second = second[better[second[:, 0]]]
        second[:, 0] = again[second[:, 0]]
        return np.vstack([breaches[~np.isin(breaches[:, 0], again[better])], second])

    def _deduced(self) -> Mask:
        return (self.status & UNKNOWN > 0) & ~self.undecided & (self.domains[:, :, 0] == self.domains[:, :, 1])

    def _skip_impossible(self, breaches: Indices, marks: Codes, sets: Mask) -> None:
        """A follow-up that could have no value was not asked. As with a skip code, its gates then learn of it."""
        rows = np.setdiff1d(np.flatnonzero((self.status & OPTIONAL).any(1)), breaches[:, 0])
        domains, status = self.domains[rows], self.status[rows] & ~OPTIONAL
        targets = typical_codes(self.grounding, len(rows))
        for r, clause in solved(self.grounding, domains, status, targets, marks[rows], sets).breaches:
            slots = [slot for slot in self.grounding.slots_of(clause) if self.status[rows[r], slot] & OPTIONAL]
            for column in (self.plan.columns[index] for index in self.grounding.columns[slots[:1]]):
                states = self.entries[column.item.name].state.reshape(self.grid.shape)[:, self.who[rows[r]]]
                own = states if column.wave is None else states[column.wave : column.wave + 1]
                own[own == BLANK] = SKIP

    def inform_rules(self, restrictions: Restrictions, routing: Routing) -> bool:
        """Give skip rules the gates that edits fix, and absorbing items their limits. Returns whether any may be."""
        columns = {index: self.plan.columns[index] for index in self.grounding.slot_of}
        inputs = self.plan.logic.inputs
        needed = {k: each for k, each in columns.items() if each.item.name in inputs or each.item.absorbing is not None}
        if not needed and not any(column.item.gates for column in columns.values()):
            return False
        self._start(restrictions.codes, routing)
        marks, no_sets = by_slot(self.grounding, restrictions.codes, self.who), np.zeros((0, 1), np.bool_)
        self._skip_impossible(self._narrow(marks, no_sets), marks, no_sets)
        deduced = self._deduced()
        for index, column in needed.items():
            slot, name = self.grounding.slot_of[index], column.item.name
            if column.item.absorbing is not None:
                ends, which = np.unique(self.domains[:, slot], axis=0, return_inverse=True)
                values = self.grounding.values(column)
                restrictions.narrow(index, self.who, (ends[:, :1] <= values) & (values <= ends[:, 1:]), which.ravel())
            elif (own := deduced[:, slot]).any():
                values = self.domains[own, slot, 0]
                self.entries[name] = fill_values(column, self.entries[name], self.grid.shape, self.who[own], values)
        return True

    def _within_sets(self, marks: Codes, sets: Mask) -> None:
        """What follow-ups say of a gate limits the cells that edits tie to it."""
        for index, slot in self.grounding.slot_of.items():
            rows = np.flatnonzero((marks[:, slot] <= RESTRICTED) & ~self.undecided[:, slot])
            if len(rows):
                values = self.grounding.values(self.plan.columns[index])
                used, which = np.unique(RESTRICTED - marks[rows, slot], return_inverse=True)
                allowed = sets[used, : len(values)]
                for end, edge, fill in ((0, values.min(), np.inf), (1, values.max(), -np.inf)):
                    limit = (np.max if end else np.min)(np.where(allowed, values, fill), axis=1)[which]
                    self.domains[rows[limit != edge], slot, end] = limit[limit != edge]

    def _responded(self, codes: Codes) -> Mask:
        """[wave, respondent]: whether anything was answered at that wave or a later one."""
        responded = np.zeros((self.plan.edits.waves, len(self.who)), np.bool_)
        for index, column in enumerate(self.plan.columns):
            if column.role != "fixed" and column.item.absorbing is None and (column.wave or not self.grid.survey.wave):
                responded[column.wave or 0] |= codes[index, self.who] >= 0
        responded[0] |= bool(self.grid.survey.wave)
        return np.logical_or.accumulate(responded[::-1])[::-1]

    def _is_informed(self, index: int, responded: Mask) -> Mask:
        slot, column = self.grounding.slot_of[index], self.plan.columns[index]
        informed = self.values.is_limited(column)[self.who]
        if self.system.slots["unfitted"][slot]:
            values = self.grounding.values(column)
            order, (low, high) = np.argsort(values), self.domains[:, slot].T
            below = np.r_[0, column.margin[order].cumsum()] / max(column.margin.sum(), 1)
            inside = below[values[order].searchsorted(high, "right")] - below[values[order].searchsorted(low)]
            informed |= (responded | bool(column.tails)) & (inside < 1 - INFORMING)
        return informed

    def bind(self, cells: Cells, routing: Routing) -> tuple[Cells, Counter[tuple[str, str]]]:
        """The cells with their domains, and with codes for what the answers fix; and what no values could satisfy."""
        codes, sets = cells.codes, [cells.admissible]
        self._start(codes, routing)
        marks = by_slot(self.grounding, codes, self.who)
        self._within_sets(marks, cells.admissible)
        breaches = self._narrow(marks, cells.admissible)
        self.status |= self._splits()
        deduced, responded = self._deduced(), self._responded(codes)
        nearest_codes(self.system, np.where(deduced, self.domains[:, :, 0], np.nan), marks)
        for index, slot in self.grounding.slot_of.items():
            column = self.plan.columns[index]
            # A value that follows for somebody who has left must not count as their answer.
            present = responded[column.wave or 0]
            known = deduced[:, slot] & (
                present | (column.role != "imputed") | (column.item.name in self.plan.logic.inputs)
            )
            codes[index, self.who[known]] = marks[known, slot]
            wanted = is_wanted(codes[index, self.who])
            self.status[wanted & self._is_informed(index, present), slot] |= INFORMED
            counts = (self.status[:, slot] & (INFORMED | SPLIT) > 0) & (codes[index, self.who] == MISSING)
            if counts.any() and self.system.slots["drawn"][slot]:
                codes[index, self.who[counts]] = RESTRICTED - sum(map(len, sets))
                sets.append(np.ones((1, len(column.support)), np.bool_))
        marks = by_slot(self.grounding, codes, self.who)
        status = self.status * ~slack_cells(self.grounding, self.domains, self.status, marks, self.undecided)
        kept = (status & UNKNOWN).any(1)
        cells = replace(cells, bounded=self.who[kept], domains=self.domains[kept], status=status[kept])
        return replace(cells, admissible=stack_sets(sets)), self._findings(breaches)

    def _findings(self, breaches: Indices) -> Counter[tuple[str, str]]:
        found: Counter[tuple[str, str]] = Counter()
        origins = self.grounding.origins
        rows = {(origins[k][0].text, origins[k][1], self.who[r]) for r, k in breaches if not origins[k][0].implied}
        numbers = self.grid.frame.get_column(ROW, default=pl.Series(np.arange(len(self.grid.frame))))
        for text, wave, respondent in sorted(rows):
            found[text, "unsatisfiable"] += 1
            if found[text, "unsatisfiable"] <= NAMED_ROWS and (row := self.grid.rows[wave, respondent]) >= 0:
                found[text, str(numbers[int(row)] + 1)] = 1
        negative = self._deduced() & (self.domains[:, :, 0] < self.system.slots["floor"])
        for slot in np.flatnonzero(negative.any(0)):
            found[self.plan.columns[self.grounding.columns[slot]].item.name, "negative"] += int(negative[:, slot].sum())
        return found + self.values.count_breaks()
