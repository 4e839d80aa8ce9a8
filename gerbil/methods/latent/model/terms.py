"""Which rows predict a block's latents, and the shrinkage group of each coefficient."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....data.plan import Change, Plan
from ..numerics.registers import Indices
from .blocks import LatentBlock
from .order import EquationBlock, item_numbers, most_answers, seldom_together
from .rows import Row

# Shrinkage groups. Each equation learns a prior scale for each.
INTERCEPT, SERIES, SAME_WAVE, OTHER_WAVE, SPLINE, EFFECT, CONTEXT, PRODUCT = range(8)
GROUPS = 8
# A follow-up answered by fewer than COMMON predicts a rarer one only if it covers OVERLAP of that one's answers.
COMMON, OVERLAP = 0.1, 0.25
FOLLOW_UPS_APART = (
    "not predicted by rare follow-ups behind other gates",
    f"fewer than {OVERLAP:.0%} of those who answered it answered them too",
)
MODULES_APART = ("not predicted by rare items that others answered", "next to nobody answered both it and them")


class Terms(NamedTuple):
    predictors: Indices  # rows, the intercept first
    groups: Indices
    roles: NDArray[np.int64]  # equal for coefficients that mean the same at different waves


class TermChooser:
    def __init__(self, plan: Plan, ordered: list[EquationBlock], rows: list[Row]) -> None:
        self.plan, number = plan, {item.name: k for k, item in enumerate(plan.items)}
        self._rows = {name: np.array(field) for name, field in zip(Row._fields, zip(*rows, strict=True), strict=True)}
        self.item = np.array([number[each.item.name] for each in plan.columns] or [0])[self._rows["column"]]
        self.equation_block = np.array(
            [*(k for k, equation_block in enumerate(ordered) for _ in equation_block.blocks), 0]
        )[self._rows["block"]]
        self._gated_by = np.array([[gate.name in each.gates for gate in plan.items] for each in plan.items])
        self._linked, self._unlinked = _links(plan, ordered)
        self._may_predict = _bridged(plan, [each.whole_wave for each in ordered if each.whole_wave is not None])
        self._most, self._trimmed = plan.most_terms, set[int]()

    def terms(self, block: LatentBlock, first: int, unmarked: NDArray[np.bool_]) -> Terms:
        """Of the block whose rows begin at `first`."""
        item, wave, spline = self.item, self._rows["wave"], self._rows["spline"]
        together = (wave == wave[first]) | (wave < 0) | (wave[first] < 0)
        chosen = np.flatnonzero(self._allowed(block, first, together) & unmarked)
        if len(chosen) > self._most:
            # Complete items are the likeliest to explain who answers.
            stretch = np.where(together, 1, 4) / np.where(self._rows["block"] < 0, 4, 1)
            if self.plan.relatedness is None:  # a model of format 1 kept the nearest items in the file
                distance = np.abs(item - item[first]) * stretch
            else:
                distance = (item != item[first]) * np.sqrt(stretch) / (1.0 + self.plan.relatedness[item[first], item])
            chosen = np.sort(chosen[np.argsort(distance[chosen], kind="stable")[: self._most]])
            self._trimmed.add(int(item[first]))
        chosen = chosen[np.argsort(item[chosen], kind="stable")]
        groups = np.select([spline, item == item[first], together], [SPLINE, SERIES, SAME_WAVE], OTHER_WAVE)
        lag, far = wave[first] - wave, -1 - min(self.plan.settings.max_lag, len(self.plan.columns))
        lag = np.where(wave < 0, 0, np.where(self._rows["ever"], lag.clip(far), lag) + (1 << 15))
        roles = item << 32 | self._rows["term"] << 16 | lag
        return Terms(np.r_[0, chosen], np.r_[INTERCEPT, groups[chosen]], np.r_[-1, roles[chosen]])

    def _allowed(self, block: LatentBlock, first: int, together: NDArray[np.bool_]) -> NDArray[np.bool_]:
        plan, rows, item = self.plan, self._rows, self.item
        # In a joint model prediction runs both ways, so either item's rule can cut a link.
        own = list(block.series or [block.column])
        forth, back = self._may_predict[own].max(0), self._may_predict[:, own].max(1)
        allowed = forth[rows["column"]] & (back[rows["column"]] | (rows["block"] < 0))
        # An onset comes before all waves. Without this term, no answer could foretell one beyond the next wave.
        for row in np.flatnonzero(rows["ever"]) if plan.settings.max_lag else ():
            allowed[row] = (forth & back)[plan.indices[plan.items[item[row]].name]].any()
        allowed &= rows["predicts"] & (rows["block"] < rows["block"][first]) & (rows["column"] != block.column)
        allowed &= self._linked[self.equation_block, self.equation_block[first]]
        gate = self._gated_by[item[first], item] & rows["latent_of_gate"]
        gate |= self._gated_by[item, item[first]] & rows["latent_of_gate"][first]
        allowed &= np.where(together, ~gate, ~rows["spline"])
        if block.part == "position":  # too few may have been in two modes to show how those positions are related
            allowed &= (item != item[first]) | np.isin(rows["mode"], (-1, block.mode))
        allowed[0] = False
        return allowed

    def changes(self) -> tuple[Change, ...]:
        reason = (
            f"{self.plan.respondents:,} respondents cannot support more than {self._most:,} terms; it keeps its own "
            "series and the items most related to it. List its `predictors` to choose them yourself"
        )
        names = (self.plan.items[k].name for k in sorted(self._trimmed))
        return (*self._unlinked, *(Change(name, "predicted by related items only", reason) for name in names))


def _bridged(plan: Plan, moved: list[int]) -> NDArray[np.bool_]:
    """Which columns may predict which, with lags counted over the waves that keep their place."""
    if not moved:
        return plan.may_predict
    wave = np.array([-1 if column.wave is None else column.wave for column in plan.columns])
    closed_up = wave - np.searchsorted(np.sort(moved), wave)
    index = {(column.item.name, column.wave): k for k, column in enumerate(plan.columns)}
    stays, allowed = np.flatnonzero((wave >= 0) & ~np.isin(wave, moved)), plan.may_predict.copy()
    for at in np.unique(wave[stays]):
        targets = np.flatnonzero(wave == at)
        nearer = np.array([index[plan.columns[k].item.name, at + closed_up[k] - closed_up[targets[0]]] for k in stays])
        allowed[np.ix_(targets, stays)] |= plan.may_predict[np.ix_(targets, nearer)]
    return allowed


def _links(plan: Plan, ordered: list[EquationBlock]) -> tuple[NDArray[np.bool_], tuple[Change, ...]]:
    """[equation block, equation block]: whether the first may predict the second.

    Every respondent of the second informs the first through such a link, mostly by way of imputations.
    """
    linked, changes = np.ones((len(ordered), len(ordered)), dtype=bool), dict[object, Change]()
    moved = [k for k, each in enumerate(ordered) if each.follow_up or each.rare]
    items = {k: item_numbers(plan, ordered[k]) for k in moved}
    # [item, moved equation block]: the most rows that answer both it and an item of the block
    both = np.array([plan.together[:, items[k]].max(1, initial=0) for k in moved]).T
    answers = np.array([np.diag(plan.together)[items[k]].max(initial=0) for k in moved])
    rare = np.array([ordered[k].rare for k in moved], bool)
    for position, early in enumerate(moved):
        common = most_answers(ordered[early].blocks) >= COMMON * plan.respondents
        apart = (both[items[early]].max(0, initial=0) < OVERLAP * answers) & (not common)
        for later in np.flatnonzero((apart | rare | rare[position]) & (np.arange(len(moved)) > position)):
            late, modules = moved[later], rare[position] or rare[later]
            if not modules or seldom_together(plan, ordered[early], ordered[late]):
                linked[early, late], told = False, MODULES_APART if modules else FOLLOW_UPS_APART
                changes |= {
                    (k, told): Change(plan.items[k].name, *told) for k in items[late] if (k, told) not in changes
                }
    return linked, tuple(changes.values())
