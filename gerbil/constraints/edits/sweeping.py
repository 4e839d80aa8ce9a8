"""What a method asks of the edits in one sweep.

A sweep draws a respondent's missing cells one after another, each within what the answers and the cells drawn before it
leave, and so that the cells still to come keep some value. It therefore ends on a row that keeps the edits, wherever it
began. The parts of a known total are the exception: a sweep holds them, and they move in pairs afterwards.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from ...data.cells import Cells, Codes, is_wanted
from ...data.edits import INFORMED, SPLIT, UNKNOWN
from ...data.plan import Plan
from .choosing import Conditionals, Recipients, draw_pending, fix_cells, settle_plain
from .completing import by_slot, own_marks, solved
from .propagation import Work
from .scales import scales_of
from .search import nearest_codes
from .splitting import MASS, VALUE, Law, split_totals
from .system import Doubles, Indices, ground

START_SPLITS = 3  # rounds of moves under the margins: a start gives the last part of a total all that is left
DRAWS = 16  # that stand for a cell's conditional, where a method has only donors


class Options(NamedTuple):
    """A method's conditional for some cells of one column. Both are [option, cell]."""

    codes: NDArray[np.integer]
    weights: NDArray[np.floating]  # a cell's add up to 1

    @classmethod
    def of_chances(cls, chances: NDArray[np.floating]) -> "Options":
        return cls(np.broadcast_to(np.arange(len(chances))[:, None], chances.shape), chances)

    @classmethod
    def of_draws(cls, draws: NDArray[np.integer]) -> "Options":
        return cls(draws, np.full(draws.shape, 1 / len(draws)))


OptionsFor = Callable[[Indices], Options]  # for these respondents


def informed_cells(plan: Plan, cells: Cells, column: int) -> Indices:
    """The respondents whose limits in this column are information, so that they count in its equation."""
    slot = ground(plan).slot_of.get(column)
    return cells.bounded[:0] if slot is None else cells.bounded[cells.status[:, slot] & (INFORMED | SPLIT) > 0]


class EditSweep:
    def __init__(self, plan: Plan, cells: Cells) -> None:
        self.grounding, self.cells = ground(plan), cells
        self.system, self.scales = self.grounding.system, scales_of(self.grounding)
        self.domains, self.status, self.work = cells.domains.copy(), cells.status.copy(), Work.of(self.system)
        self.splitting = np.flatnonzero((self.status & SPLIT).any(1))  # rows of the domains
        self.absorbing = [k for k in self.grounding.slot_of if plan.columns[k].item.absorbing is not None]

    def draws(self, column: int) -> bool:
        """Whether the edits have a say in this column's draws."""
        return column in self.grounding.slot_of and bool(self.system.slots["drawn"][self.grounding.slot_of[column]])

    def hold(self, codes: Codes, rows: Indices, columns: Iterable[int] = ()) -> None:
        """Fix the parts of known totals, absorbing items and these columns, at codes that are [row, slot]."""
        chosen = np.isin(self.grounding.columns, [*columns, *self.absorbing]) & (self.status[rows] & UNKNOWN > 0)
        chosen &= codes >= 0
        values, parts = np.full(codes.shape, np.nan), np.flatnonzero(np.isin(rows, self.splitting))
        if len(parts):
            is_part = self.status[rows[parts]] & SPLIT > 0
            values[parts] = np.where(is_part, self._values(codes[parts], rows[parts]), np.nan)
            chosen[parts] |= is_part
        domains = self.domains[rows]
        fix_cells(self.system, domains, self.status[rows], self.work, chosen, codes, values)
        self.domains[rows] = domains

    def resume(self, codes: Codes, drawn: Iterable[int] = ()) -> "EditSweep":
        """Take up a sweep in which some columns have been drawn. `codes` is the whole chunk's."""
        self.hold(by_slot(self.grounding, codes, self.cells.bounded), np.arange(len(self.domains)), drawn)
        return self

    def _values(self, codes: Codes, rows: Indices) -> Doubles:
        marks = own_marks(self.grounding, self.cells, self.cells.bounded[rows])
        static = self.cells.domains[rows]
        return solved(self.grounding, static, self.status[rows], codes, marks, self.cells.admissible).values

    def _conditionals(self, slot: int, options: Options) -> Conditionals:
        described, (codes, weights) = self.system.slots[slot], options
        start, count = described["start"], described["codes"]
        if described["discrete"]:  # every level gets a trace of its margin, so that none is impossible
            cells = np.broadcast_to(np.arange(codes.shape[1]), codes.shape)
            chances = np.bincount(
                (codes.astype(np.intp) * codes.shape[1] + cells).ravel(), weights.ravel(), count * codes.shape[1]
            )
            margin = np.diff(self.scales.shares[start : start + count + 1])[:, None]
            codes, weights = Options.of_chances(chances.reshape(count, -1) + 1e-6 * margin)
        at_mass = (weights * (codes == described["mass"])).sum(0)
        weights, scores = weights * (codes != described["mass"]), self.scales.scores[start + codes]
        total = weights.sum(0).clip(1e-12)
        mean = (weights * scores).sum(0) / total
        sd = max(float(np.sqrt((weights * (scores - mean) ** 2).sum() / total.sum())), 0.05)
        own = np.ascontiguousarray(codes.T, np.int16), np.ascontiguousarray(weights.T, np.float64)
        return Conditionals(*own, at_mass.astype(np.float64), mean.astype(np.float64), sd)

    def redraw(
        self, column: int, limits: Cells, codes: Codes, options: OptionsFor, rng: np.random.Generator,
        among: NDArray[np.bool_] | None = None,
    ) -> None:  # fmt: skip
        """Bring a method's fresh draws of one column within the edits. `codes` is that column's, and is changed.

        `limits` has what the skip rules allow in this sweep. Those not `among` are left out.
        """
        if not self.draws(column):
            return
        slot, bounded, sets = self.grounding.slot_of[column], self.cells.bounded, np.array(limits.admissible)
        open_ = is_wanted(self.cells.codes[column, bounded]) & (codes[bounded] >= 0)
        rows = np.flatnonzero(open_ if among is None else open_ & among[bounded])
        cells = Recipients(slot, rows, limits.codes[column, bounded[rows]], sets, codes[bounded[rows]])
        pending = np.zeros(len(rows), np.bool_)
        settle_plain(self.system, self.domains, self.status, self.work, cells, pending)
        codes[bounded[rows]] = cells.codes
        if pending.any():
            cells = Recipients(slot, rows[pending], cells.marks[pending], sets, cells.codes[pending])
            given = self._conditionals(slot, options(bounded[cells.rows]))
            draw_pending(self.system, self.scales, self.domains, self.status, self.work, cells, given, rng)
            codes[bounded[cells.rows]] = cells.codes

    @property
    def parts(self) -> Indices:
        """The slots that some respondent has among the missing parts of a known total."""
        return np.flatnonzero((self.status[self.splitting] & SPLIT).any(0))

    def split(self, codes: Codes, law: Law, rows: Doubles, sums: Doubles, rng: np.random.Generator) -> Codes:
        """New codes for the respondents that are `splitting`, as [respondent, slot]. Changes the law's `rows`."""
        static, status = self.cells.domains[self.splitting], self.status[self.splitting]
        values = self._values(codes, self.splitting)
        fixed = ~np.isnan(values) & ~self.system.slots["computed"]
        domains = np.where(fixed[:, :, None], values[:, :, None], static)
        split_totals(self.system, law, self.grounding.totals, static, domains, status, rows, sums, rng)
        moved = codes.copy()
        nearest_codes(self.system, np.where(status & SPLIT, domains[:, :, 0], np.nan), moved)
        return moved

    def split_by_options(
        self, codes: Codes, options: Callable[[int, Indices], Options], rng: np.random.Generator
    ) -> list[tuple[int, Indices, Codes]]:
        """With each part's conditional as an independent normal law. Returns (column, respondents, their codes)."""
        who, parts, slots = self.cells.bounded[self.splitting], self.parts, self.system.slots
        if not len(who):
            return []
        layout = np.full((len(slots), 2, 2), -1)
        layout[parts, VALUE, 0] = 2 * np.arange(len(parts)) + VALUE
        layout[parts, MASS, 0] = np.where(slots["mass"][parts] >= 0, 2 * np.arange(len(parts)) + MASS, -1)
        means, sds = np.zeros((len(who), len(parts), 2)), np.ones((len(parts), 2))
        chosen = [self.status[self.splitting, slot] & SPLIT > 0 for slot in parts]
        for k, slot in enumerate(parts):
            given = self._conditionals(slot, options(slots["column"][slot], who[chosen[k]]))
            means[chosen[k], k, MASS] = -ndtri(given.at_mass.clip(0.01, 0.99))
            means[chosen[k], k, VALUE], sds[k, VALUE] = self._probit(slot, given)
        precision, scales = sds.ravel() ** -2, self.scales
        law = Law(layout, np.diag(precision), scales.edges, np.zeros(len(slots)), scales.shares, scales.widths)
        sums = -means.reshape(len(who), -1) * precision
        moved = self.split(by_slot(self.grounding, codes, who), law, np.zeros_like(sums), sums, rng)
        return [(slots["column"][slot], who[own], moved[own, slot]) for slot, own in zip(parts, chosen, strict=True)]

    def _probit(self, slot: int, given: Conditionals) -> tuple[Doubles, float]:
        """The mean and spread of a latent. With few levels, the scores' own spread would be too small."""
        described = self.system.slots[slot]
        if not described["discrete"]:
            return given.mean, given.sd
        cuts = self.scales.edges[described["start"] + 1 : described["start"] + described["codes"]]
        below = (given.weights.cumsum(1)[:, :-1] / given.weights.sum(1, keepdims=True)).clip(0.005, 0.995)
        weights, probits = below * (1 - below), ndtri(below)
        cut, probit = ((weights * each).sum(1) / weights.sum(1) for each in (cuts, probits))
        spread = (weights * (cuts - cut[:, None]) ** 2).sum() + 1e-9
        sd = float(np.clip(spread / ((weights * (cuts - cut[:, None]) * probits).sum() + 1e-9), 0.1, 2))
        return cut - sd * probit, sd
