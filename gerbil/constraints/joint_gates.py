"""Missing gates that limit one another, as when a skip code says that `a AND b` was not met and both are missing."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..data.admissible import admissible_codes, stack_sets, too_many_sets
from ..data.cells import RESTRICTED, Cells, Codes, is_wanted
from ..data.coding import otherwise_codes, palette
from ..data.entries import Entries, Mask
from ..data.logic import Routing
from ..data.plan import Plan
from .absorbing import never_revert
from .implications import BATCH
from .rule_inputs import RuleInputs, breaches, given_codes

ColumnIndices = int | NDArray[np.intp]  # one column, or one for each respondent

DESCENTS = 24  # attempts to find values that agree with all of a respondent's follow-ups


def consistent(plan: Plan, encoded: Codes, codes: Codes) -> Codes:
    """A method's codes as the rules will see them. Cells that nobody has imputed stay negative."""
    usable = is_wanted(encoded) & np.array([column.role == "imputed" for column in plan.columns], np.bool_)[:, None]
    return stay_absorbed(plan, encoded, np.where(usable, codes, encoded))


def stay_absorbed(plan: Plan, encoded: Codes, codes: Codes) -> Codes:
    for item in plan.items:
        if item.absorbing is not None:
            indices = plan.indices[item.name]
            codes[indices] = never_revert(item.absorbing, encoded[indices], codes[indices])
    return codes


def _classes(plan: Plan, index: int, rule_inputs: RuleInputs) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """One code for each group of codes that no rule tells apart, and the group of every code."""
    column, logic = plan.columns[index], plan.logic
    name, codes = column.item.name, np.arange(len(column.support))
    uses = [
        (owner, part, rule.derived)
        for owner, rule in logic.rules.items()
        for part in rule.condition.comparisons()
        if name in part.inputs
    ]
    if column.item.absorbing is not None or any(derived or len(part.inputs) > 1 for _, part, derived in uses):
        return codes, codes
    values = {name: palette(column, rule_inputs.entries[name].values.dtype)} if uses else {}
    outcomes = [
        codes == otherwise_codes(plan, [index]),
        *(logic.is_met(owner, part, values) for owner, part, _ in uses),
    ]
    _, first, group = np.unique(outcomes, axis=1, return_index=True, return_inverse=True)
    return first, group.ravel()


def count_breaches(
    plan: Plan, rule_inputs: RuleInputs, encoded: Codes, codes: Codes, at: NDArray[np.intp]
) -> NDArray[np.int32]:
    """[respondent, code]: the follow-ups that each code of a respondent's column `at` would contradict, given all other
    codes. The columns must have the same codes: they are one column, or waves of one discrete item."""
    index = int(at[0])
    column = plan.columns[index]
    name, absorbing = column.item.name, column.item.absorbing
    indices = [index] if absorbing is None else plan.indices[name]
    logic = plan.logic.only(rule for rule, gates in plan.logic.above.items() if name in (rule, *gates))
    trials, group = _classes(plan, index, rule_inputs)
    wave = np.searchsorted(plan.indices[name], at)
    waves = wave[None] if column.wave is not None and absorbing is None else np.indices((rule_inputs.waves, len(at)))[0]
    entries, size = rule_inputs.completed(plan, codes), len(rule_inputs.respondents)
    counts = []
    for batch in np.array_split(np.arange(size), min(size, -(-size * len(trials) * len(waves) // BATCH))):
        who = batch.repeat(len(trials))
        cells = (waves[:, who] * size + who).ravel()
        tried = {other: entries[other].take(cells) for other in logic.columns}
        own = codes[indices][:, who]
        own[0 if absorbing is None else wave[who], np.arange(len(who))] = np.tile(trials, len(batch))
        tried[name] = given_codes(plan, indices, rule_inputs.entries[name].take(cells), own)
        broken = np.sum(list(breaches(Routing(logic, tried), tried).values()), 0, dtype=np.int32)
        if absorbing is not None:  # leaving the state is worse than any number of breaches
            reverts = never_revert(absorbing, encoded[indices][:, who], own) != own
            broken += reverts.ravel() * len(logic.rules) * len(waves)
        counts.append(broken.reshape(len(waves), len(batch), len(trials)).sum(0, dtype=np.int32))
    return np.concatenate(counts)[:, group]


def best_codes(
    plan: Plan, rule_inputs: RuleInputs, cells: Cells, codes: Codes, index: ColumnIndices, chosen: NDArray[np.intp]
) -> Mask:
    """[chosen respondent, code]: those of a cell's own admissible codes that contradict the fewest follow-ups."""
    respondents = cells.joint[chosen]
    at = np.broadcast_to(index, len(chosen))
    counts = count_breaches(plan, rule_inputs.about(respondents), cells.codes[:, respondents], codes[:, chosen], at)
    counts[~admissible_codes(cells.own_marks[index, chosen], cells.admissible, counts.shape[1])] = np.iinfo(
        np.int32
    ).max
    return counts == counts.min(1, keepdims=True)


def first_admissible(cells: Cells, respondents: NDArray[np.intp]) -> Codes:
    """One way to complete these respondents with admissible codes."""
    encoded = cells.codes[:, respondents]
    codes = np.where(is_wanted(encoded), np.int16(0), encoded)
    codes[encoded <= RESTRICTED] = cells.admissible.argmax(1)[RESTRICTED - encoded[encoded <= RESTRICTED]]
    return codes


def _pick(weights: NDArray[np.float64] | Mask, generator: np.random.Generator, ends: bool = False) -> NDArray[np.intp]:
    """A code for each row, by weight; or the lowest or highest that has any."""
    totals, shares = weights.cumsum(1, dtype=np.float64), generator.uniform(1e-12, 1, len(weights))
    shares = np.where(shares < 0.5, 1e-12, 1) if ends else shares
    return (totals >= (shares * totals[:, -1])[:, None]).argmax(1)


def find_start(plan: Plan, rule_inputs: RuleInputs, cells: Cells) -> Codes:
    """Codes for jointly constrained respondents that agree with their follow-ups, by descents from random points.

    The first descent follows the margins. Later ones try extremes too, which a rule such as `a + b > 100` may need.
    """
    generator = np.random.default_rng(plan.settings.seed)
    rule_inputs, encoded = rule_inputs.about(cells.joint), cells.codes[:, cells.joint]

    def total(entries: Mapping[str, Entries]) -> NDArray[np.int64]:
        return (
            np.sum(list(breaches(Routing(plan.logic, entries), entries).values()), 0)
            .reshape(rule_inputs.waves, -1)
            .sum(0)
        )

    codes = stay_absorbed(plan, encoded, first_admissible(cells, cells.joint))
    unavoidable, fewest, found = total(rule_inputs.entries), np.full(len(cells.joint), np.inf), codes.copy()
    for descent in range(DESCENTS):
        pending = fewest > unavoidable
        if not pending.any():
            break
        indices = np.flatnonzero(cells.own_marks[:, pending].any(1)).tolist()
        movers = {index: np.flatnonzero(pending & (cells.own_marks[index] != 0)) for index in indices}
        for sweep in range(3):
            for index, chosen in movers.items():
                counts = plan.columns[index].counts
                if sweep:
                    options = best_codes(plan, rule_inputs, cells, codes, index, chosen)
                else:
                    options = admissible_codes(cells.own_marks[index, chosen], cells.admissible, len(counts))
                weights = options if descent else options * (counts + 0.01)
                codes[index, chosen] = _pick(weights, generator, ends=descent % 3 == 2)
            codes = stay_absorbed(plan, encoded, codes)
        broken = total(rule_inputs.completed(plan, codes))
        found, fewest = np.where(broken < fewest, codes, found), np.minimum(broken, fewest)
    return found


def hold_others(cells: Cells, codes: Codes, freed: list[tuple[ColumnIndices, NDArray[np.intp], Mask]]) -> Cells:
    """Hold every jointly constrained cell to its code, except those freed: (column, respondents, their sets)."""
    indices, holders = np.nonzero(cells.own_marks)
    distinct, which = np.unique(codes[indices, holders], return_inverse=True)
    blocks = [cells.admissible, distinct[:, None] == np.arange(distinct.max() + 1)]
    marked = cells.codes.copy()
    marked[indices, cells.joint[holders]] = RESTRICTED - len(cells.admissible) - which
    for index, chosen, sets in freed:
        packed = np.ascontiguousarray(np.packbits(sets, 1))
        _, first, which = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)
        marks = RESTRICTED - sum(map(len, blocks)) - which
        if marks.min() < np.iinfo(np.int16).min:
            raise too_many_sets()
        marked[index, cells.joint[chosen]] = marks
        blocks.append(sets[first])
    return replace(cells, codes=marked, admissible=stack_sets(blocks))
