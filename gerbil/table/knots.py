"""Missing gates that limit one another, as when a skip code says that `a AND b` was not met and both are missing."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ..cells import LIMITED, Cells, Codes, is_wanted
from ..plan import Plan
from .absorbing import never_revert
from .clues import Clues, breaches, given_codes
from .coding import otherwise_codes, palette
from .confinement import permitted, stack_sets, too_many_sets
from .entries import Entries, Mask
from .evidence import BATCH
from .logic import Routing

Places = int | NDArray[np.intp]  # one column, or one for each respondent

DESCENTS = 24  # attempts to find values that agree with all of a respondent's follow-ups


def consistent(plan: Plan, encoded: Codes, codes: Codes) -> Codes:
    """A method's codes as the rules will see them. Cells that nobody has imputed stay negative."""
    usable = is_wanted(encoded) & np.array([column.role == "imputed" for column in plan.columns], np.bool_)[:, None]
    return stay_absorbed(plan, encoded, np.where(usable, codes, encoded))


def stay_absorbed(plan: Plan, encoded: Codes, codes: Codes) -> Codes:
    for item in plan.items:
        if item.absorbing is not None:
            places = plan.places[item.name]
            codes[places] = never_revert(item.absorbing, encoded[places], codes[places])
    return codes


def _classes(plan: Plan, place: int, clues: Clues) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """One code for each group of codes that no rule tells apart, and the group of every code."""
    column, logic = plan.columns[place], plan.logic
    name, codes = column.item.name, np.arange(len(column.support))
    uses = [
        (owner, part, rule.derived)
        for owner, rule in logic.rules.items()
        for part in rule.condition.comparisons()
        if name in part.inputs
    ]
    if column.item.absorbing is not None or any(derived or len(part.inputs) > 1 for _, part, derived in uses):
        return codes, codes
    values = {name: palette(column, clues.entries[name].values.dtype)} if uses else {}
    outcomes = [
        codes == otherwise_codes(plan, [place]),
        *(logic.is_met(owner, part, values) for owner, part, _ in uses),
    ]
    _, first, group = np.unique(outcomes, axis=1, return_index=True, return_inverse=True)
    return first, group.ravel()


def count_breaches(plan: Plan, clues: Clues, encoded: Codes, codes: Codes, at: NDArray[np.intp]) -> NDArray[np.int32]:
    """[respondent, code]: the follow-ups that each code of a respondent's column `at` would contradict, given all other
    codes. The columns must have the same codes: they are one column, or waves of one discrete item."""
    place = int(at[0])
    column = plan.columns[place]
    name, absorbing = column.item.name, column.item.absorbing
    places = [place] if absorbing is None else plan.places[name]
    logic = plan.logic.only(rule for rule, gates in plan.logic.above.items() if name in (rule, *gates))
    trials, group = _classes(plan, place, clues)
    wave = np.searchsorted(plan.places[name], at)
    waves = wave[None] if column.wave is not None and absorbing is None else np.indices((clues.waves, len(at)))[0]
    entries, size = clues.completed(plan, codes), len(clues.respondents)
    counts = []
    for batch in np.array_split(np.arange(size), min(size, -(-size * len(trials) * len(waves) // BATCH))):
        who = batch.repeat(len(trials))
        cells = (waves[:, who] * size + who).ravel()
        tried = {other: entries[other].take(cells) for other in logic.columns}
        own = codes[places][:, who]
        own[0 if absorbing is None else wave[who], np.arange(len(who))] = np.tile(trials, len(batch))
        tried[name] = given_codes(plan, places, clues.entries[name].take(cells), own)
        broken = np.sum(list(breaches(Routing(logic, tried), tried).values()), 0, dtype=np.int32)
        if absorbing is not None:  # leaving the state is worse than any number of breaches
            reverts = never_revert(absorbing, encoded[places][:, who], own) != own
            broken += reverts.ravel() * len(logic.rules) * len(waves)
        counts.append(broken.reshape(len(waves), len(batch), len(trials)).sum(0, dtype=np.int32))
    return np.concatenate(counts)[:, group]


def best_codes(plan: Plan, clues: Clues, cells: Cells, codes: Codes, place: Places, chosen: NDArray[np.intp]) -> Mask:
    """[chosen tangled respondent, code]: the codes within a cell's own limits that contradict the fewest follow-ups."""
    respondents = cells.tangled[chosen]
    at = np.broadcast_to(place, len(chosen))
    counts = count_breaches(plan, clues.about(respondents), cells.codes[:, respondents], codes[:, chosen], at)
    counts[~permitted(cells.knots[place, chosen], cells.allowed, counts.shape[1])] = np.iinfo(np.int32).max
    return counts == counts.min(1, keepdims=True)


def first_allowed(cells: Cells, respondents: NDArray[np.intp]) -> Codes:
    """One way to complete these respondents within their limits."""
    encoded = cells.codes[:, respondents]
    codes = np.where(is_wanted(encoded), np.int16(0), encoded)
    codes[encoded <= LIMITED] = cells.allowed.argmax(1)[LIMITED - encoded[encoded <= LIMITED]]
    return codes


def _pick(weights: NDArray[np.float64] | Mask, generator: np.random.Generator, ends: bool = False) -> NDArray[np.intp]:
    """A code for each row, by weight; or the lowest or highest that has any."""
    totals, shares = weights.cumsum(1, dtype=np.float64), generator.uniform(1e-12, 1, len(weights))
    shares = np.where(shares < 0.5, 1e-12, 1) if ends else shares
    return (totals >= (shares * totals[:, -1])[:, None]).argmax(1)


def find_start(plan: Plan, clues: Clues, cells: Cells) -> Codes:
    """Codes for the tangled respondents that agree with their follow-ups, by descents from random points.

    The first descent follows the margins. Later ones try extremes too, which a rule such as `a + b > 100` may need.
    """
    generator = np.random.default_rng(plan.settings.seed)
    clues, encoded = clues.about(cells.tangled), cells.codes[:, cells.tangled]

    def total(entries: Mapping[str, Entries]) -> NDArray[np.int64]:
        return np.sum(list(breaches(Routing(plan.logic, entries), entries).values()), 0).reshape(clues.waves, -1).sum(0)

    codes = stay_absorbed(plan, encoded, first_allowed(cells, cells.tangled))
    unavoidable, fewest, found = total(clues.entries), np.full(len(cells.tangled), np.inf), codes.copy()
    for descent in range(DESCENTS):
        pending = fewest > unavoidable
        if not pending.any():
            break
        places = np.flatnonzero(cells.knots[:, pending].any(1)).tolist()
        movers = {place: np.flatnonzero(pending & (cells.knots[place] != 0)) for place in places}
        for sweep in range(3):
            for place, chosen in movers.items():
                counts = plan.columns[place].counts
                if sweep:
                    options = best_codes(plan, clues, cells, codes, place, chosen)
                else:
                    options = permitted(cells.knots[place, chosen], cells.allowed, len(counts))
                weights = options if descent else options * (counts + 0.01)
                codes[place, chosen] = _pick(weights, generator, ends=descent % 3 == 2)
            codes = stay_absorbed(plan, encoded, codes)
        broken = total(clues.completed(plan, codes))
        found, fewest = np.where(broken < fewest, codes, found), np.minimum(broken, fewest)
    return found


def confine(cells: Cells, codes: Codes, freed: list[tuple[Places, NDArray[np.intp], Mask]]) -> Cells:
    """Hold every tangled cell to its code, except those freed: (column, tangled respondents, their sets)."""
    places, holders = np.nonzero(cells.knots)
    distinct, which = np.unique(codes[places, holders], return_inverse=True)
    blocks = [cells.allowed, distinct[:, None] == np.arange(distinct.max() + 1)]
    marked = cells.codes.copy()
    marked[places, cells.tangled[holders]] = LIMITED - len(cells.allowed) - which
    for place, chosen, sets in freed:
        packed = np.ascontiguousarray(np.packbits(sets, 1))
        _, first, which = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)
        marks = LIMITED - sum(map(len, blocks)) - which
        if marks.min() < np.iinfo(np.int16).min:
            raise too_many_sets()
        marked[place, cells.tangled[chosen]] = marks
        blocks.append(sets[first])
    return Cells(marked, stack_sets(blocks), cells.tangled, cells.knots, cells.clues)
