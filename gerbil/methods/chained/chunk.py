"""A chunk of respondents in the middle of a sweep, under the skip rules.

Every missing cell is imputed as if it had been asked. Where the present imputation of a gate closes it, other
questions see it as skipped, and its value waits for the gate to open again.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from ...constraints.absorbing import never_revert
from ...constraints.edits.sweeping import EditSweep, informed_cells
from ...constraints.joint_gates import consistent
from ...constraints.restricting import Imputations, closed, restrict_sweep
from ...data.cells import ABSENT, SKIPPED, Cells, Codes, is_wanted
from ...data.plan import Plan
from ..interface import Arrays
from ..margins import carry_over, draw_margins, within_edits
from ..predictors import Indices


class Chunk:
    """`codes` is what equations see and write to: negative where not asked. `cells` has the admissible codes."""

    def __init__(self, plan: Plan, cells: Cells, state: Arrays, rng: np.random.Generator) -> None:
        self.plan, self.encoded, self.cells, self.rng = plan, cells, cells, rng
        self.codes: Codes = state["codes"].copy()
        # The closed cells, by their positions in the flattened codes, and the values that they hide.
        self._closed, self._hidden = state["closed"], state["hidden"].copy()
        self._moved: set[str] = set()  # gates imputed since the rules were last followed

    @classmethod
    def start(cls, plan: Plan, cells: Cells, rng: np.random.Generator) -> "Chunk":
        codes = within_edits(plan, cells, carry_over(plan, cells, draw_margins(plan, cells, rng)), rng)
        codes = consistent(plan, cells.codes, codes)
        chunk = cls(
            plan, cells, {"codes": codes, "closed": np.zeros(0, np.int64), "hidden": np.zeros(0, np.int16)}, rng
        )
        chunk._moved.update(plan.logic.inputs)
        chunk.route()
        return chunk

    @property
    def state(self) -> Arrays:
        return {"codes": self.codes, "closed": self._closed, "hidden": self._hidden}

    def as_if_asked(self) -> Codes:
        """The codes with no cell closed. Cells known not to be asked stay negative."""
        codes = self.codes.copy()
        codes.flat[self._closed] = self._hidden
        return codes

    def completed(self) -> Codes:
        """With the commonest answer in the cells that can never reach the output."""
        codes = self.as_if_asked()
        for column, filled in zip(self.plan.columns, codes, strict=True):
            if column.role == "imputed":
                filled[(filled == SKIPPED) | (filled == ABSENT)] = column.counts.argmax()
        return codes

    def route(self) -> None:
        """Follow the skip rules again, if gates have changed."""
        if self._moved and len(self.encoded.rule_inputs):
            self.codes = codes = self.as_if_asked()
            self._closed = np.flatnonzero(closed(self.plan, self.encoded, lambda who: codes[:, who]))
            self._hidden = codes.flat[self._closed]
            codes.flat[self._closed] = SKIPPED
        self._moved.clear()

    def restrict(self, columns: Iterable[int], sweep: int) -> None:
        """Bring the admissible codes of these columns up to date."""
        self.cells, columns = self.encoded, list(columns)
        if len(self.encoded.joint) or not self.plan.follow_ups.keys().isdisjoint(columns):
            present = Imputations.held_in(self.as_if_asked())
            self.cells = restrict_sweep(self.plan, self.encoded, present, sweep, self.rng, sweep == 0, columns)

    def under_edits(self, drawn: Iterable[int] = ()) -> EditSweep | None:
        """The edits' side of a sweep in which these columns have been drawn; None if they limit no cell."""
        return EditSweep(self.plan, self.encoded).resume(self.codes, drawn) if len(self.encoded.bounded) else None

    def is_open(self, column: int) -> NDArray[np.bool_]:
        """False for those whose present gates skip this column."""
        found, size = np.ones(self.codes.shape[1], np.bool_), self.codes.shape[1]
        found[self._closed[self._closed // size == column] % size] = False
        return found

    def known(self, column: int) -> Codes:
        """The answers, and the present values of cells that a bracket or the like tells of; negative for the rest."""
        answers = self.encoded.codes[column]
        if len(self.encoded.bounded):
            answers, informed = answers.copy(), informed_cells(self.plan, self.encoded, column)
            answers[informed] = self.codes[column, informed]
        return answers

    @contextmanager
    def asking(self, target: int) -> Iterator[None]:
        """While a column is imputed, its closed cells look open: questions behind the same rule show their values."""
        item, wave = self.plan.columns[target].item, self.plan.columns[target].wave
        is_gate = item.name in self.plan.logic.inputs
        if not is_gate or self._moved.intersection(item.gates):
            self.route()
        shown = positions = written = self._closed[:0]
        kept = self._hidden[:0]
        if item.gates and len(self._closed):
            near = [(k, other.item) for k, other in enumerate(self.plan.columns) if other.wave in (wave, None)]
            peers = np.zeros(len(self.codes), bool)
            peers[[k for k, other in near if other.asked_if == item.asked_if]] = True
            shown = np.flatnonzero(peers[self._closed // self.codes.shape[1]])
            positions = self._closed[shown]
            written, kept = self._open_gates(target, [k for k, other in near if other.name in item.gates])
        self.codes.put(positions, self._hidden[shown])
        yield
        if item.absorbing is not None:
            waves = [k for k in self.plan.indices[item.name] if k <= target]
            self.codes[target] = never_revert(item.absorbing, self.encoded.codes[waves], self.codes[waves])[-1]
        self._hidden[shown] = self.codes.take(positions)
        self.codes.put(positions, SKIPPED)
        self.codes.put(written, kept)
        if is_gate:
            self._moved.add(item.name)

    def _open_gates(self, target: int, gates: list[int]) -> tuple[Indices, Codes]:
        """Give the target's closed cells the gates of respondents who answered it, because its equation knows nothing
        of other gates. Returns the positions written to, and what they held."""
        rows = np.flatnonzero((self.codes[target] == SKIPPED) & is_wanted(self.encoded.codes[target]))
        answered = np.flatnonzero(self.encoded.codes[target] >= 0)
        rows = rows if len(answered) else rows[:0]
        gate, row = np.nonzero(is_wanted(self.encoded.codes[gates][:, rows]))
        columns = np.array(gates, np.int64)[gate]
        positions = columns * self.codes.shape[1] + rows[row]
        kept = self.codes.take(positions)
        self.codes.put(positions, self.codes[columns, self.rng.choice(answered, len(rows))[row]])
        return positions, kept
