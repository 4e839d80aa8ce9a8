"""From a chunk's rows to its codes."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..constraints.absorbing import count_reversals, deduce, spare_early_waves
from ..constraints.implications import Implications
from ..constraints.joint_gates import find_start, first_admissible, hold_others, stay_absorbed
from ..constraints.rule_inputs import RuleInputs, breaches, pack
from ..data.admissible import Restrictions
from ..data.cells import ABSENT, MISSING, SKIPPED, Cells, Codes, is_wanted
from ..data.coding import fill_blanks, to_codes
from ..data.entries import ANSWER, AWAY, BLANK, OTHERWISE, SKIP, Entries, derived_type
from ..data.logic import Routing
from ..data.plan import Change, Plan
from ..errors import InputError
from .conforming import open_grid, read_all
from .grid import Grid
from .model import Model
from .new_gaps import gap_columns, opened
from .strata import strata_codes

if TYPE_CHECKING:
    from .domains import Domains

Findings = Counter[tuple[str, str]]  # by item and key of FINDINGS
FINDINGS = {  # the change, what is counted, and the reason
    "answered": ("answers contradict the rule", "cell", "answered where `asked_if` is not met; kept unchanged"),
    "skipped": ("skips contradict the rule", "cell", "marked as skipped where `asked_if` is met; kept as skipped"),
    "conflict": ("answers conflict", "respondent", "gave different answers; all are kept, and the first fills gaps"),
    "reversal": ("answers revert", "respondent", "answered as having left the absorbing state; kept unchanged"),
    "formula": ("values may contradict the formula", "value", "kept, though `derived` gives another or reads a gap"),
    "broken": ("answers break an edit", "row", "did so as observed; kept unchanged"),
    "unsatisfiable": ("no values satisfy an edit", "row", "still broke it after imputation; correct their answers"),
    "negative": ("an edit gives negative values", "cell", "fell below 0, unlike any answer; check them, or set `min`"),
}
WARNINGS = ("unsatisfiable", "negative")
NAMED_ROWS = 5
UNANSWERED = np.zeros(AWAY + 1, np.int16)
UNANSWERED[[BLANK, OTHERWISE, SKIP, AWAY]] = MISSING, MISSING, SKIPPED, ABSENT


def _write_item(plan: Plan, name: str, grid: Grid, entries: Entries, codes: Codes) -> None:
    indices, state = plan.indices[name], entries.state.reshape(grid.shape)
    if len(indices) < len(state):
        first, seen = grid.first_answers(entries)
        codes[indices[0]] = np.where((UNANSWERED[state] == MISSING).any(0), MISSING, SKIPPED)
        codes[indices[0], seen] = to_codes(plan.columns[indices[0]], entries.values.gather(first[seen]))
        return
    for index, row, answers in zip(indices, state, grid.answers_by_wave(entries), strict=True):
        codes[index] = UNANSWERED.take(row)
        codes[index, np.flatnonzero(row == ANSWER)] = to_codes(plan.columns[index], answers)


def _route(plan: Plan, grid: Grid, entries: dict[str, Entries], restrictions: Restrictions) -> Routing:
    """Mark the cells known not to have been asked. What absorbing gates make certain counts as known."""
    deduce(plan, restrictions)
    for name in plan.logic.inputs:
        if (indices := plan.indices.get(name)) and plan.columns[indices[0]].item.absorbing is not None:
            entries[name] = fill_blanks(plan, indices, entries[name], restrictions.codes[indices])
    routing = Routing(plan.logic, entries)
    for name, surely in routing.surely.items():
        state, unasked = entries[name].state, ~routing.possibly[name]
        rule, indices = plan.logic.rules[name], plan.indices.get(name)
        levels = plan.columns[indices[0]].item.levels if indices else ()
        state[(state == OTHERWISE) & surely] = SKIP if levels and rule.otherwise not in levels else ANSWER
        state[(state == OTHERWISE) & (unasked | rule.telling)] = SKIP
        if indices:
            skipped = Entries(entries[name].values, np.where((state == BLANK) & unasked, np.int8(SKIP), state))
            _write_item(plan, name, grid, skipped, restrictions.codes)
    return routing


def _count_breaches(routing: Routing, entries: Mapping[str, Entries], where: NDArray[np.bool_] | bool) -> Findings:
    found: Findings = Counter()
    for name, broken in breaches(routing, entries).items():
        for key, state in (("answered", ANSWER), ("skipped", SKIP)):
            found[name, key] = int((broken & where & (entries[name].state == state)).sum())
    return found


def _count_off_formula(grid: Grid, routing: Routing) -> Findings:
    """Values of derived items that the data holds, and that the formula would not give."""
    found: Findings = Counter()
    for name in (name for name in grid.frame.columns if routing.logic.is_derived(name)):
        given, computed = grid.read(name), routing.values[name]
        if given.values.dtype.is_numeric() and computed.dtype.is_numeric():
            same = np.isclose(given.values.cast(pl.Float64), computed.cast(pl.Float64), rtol=1e-6, atol=0)
        else:
            same = given.values.cast(pl.String).eq_missing(computed.cast(pl.String)).to_numpy()
        found[name, "formula"] = int(((given.state == ANSWER) & (routing.unknown[name] | ~same)).sum())
        remedy = "Give the derived item a new name, or drop `derived`."
        dtype = derived_type(computed.dtype, grid.frame.schema[name])
        if given.values.cast(dtype, strict=False).null_count() > given.values.null_count():
            raise InputError(f"Column {name!r} holds {given.values.dtype}, but `derived` gives {dtype}. {remedy}")
        if found[name, "formula"] and name in routing.logic.inputs:
            raise InputError(
                f"Column {name!r} holds values where `derived` gives another or reads a gap, so the rules that read it "
                f"would contradict the data. {remedy}"
            )
    return found


def _open_domains(grid: Grid, model: Model, entries: dict[str, Entries]) -> "Domains | None":
    if not model.plan.edits:
        return None
    from .domains import Domains  # on demand: it brings compiled kernels

    return Domains(grid, model, entries)


def encode_counting(frame: pl.DataFrame, model: Model) -> tuple[Cells, Findings]:
    """A chunk's cells, and counts of observed answers at odds with the declarations, which add over chunks."""
    plan, grid = model.plan, open_grid(frame, model)
    waves, size = grid.shape
    found: Findings = Counter()
    codes = np.empty((len(plan.columns), size), np.int16)
    entries = {}
    for name, read in read_all(grid, model):
        if name == model.survey.strata and name in plan.indices:
            codes[plan.indices[name]] = strata_codes(plan.columns[plan.indices[name][0]], grid, read)
        elif indices := plan.indices.get(name):
            _write_item(plan, name, grid, read, codes)
            if len(indices) < waves:
                found[name, "conflict"] = grid.conflicts(read)
        if name in plan.logic.columns or name in model.edit_inputs:
            entries[name] = read

    restrictions = Restrictions(codes)
    routing = _route(plan, grid, entries, restrictions)
    domains = _open_domains(grid, model, entries)
    if domains and domains.inform_rules(restrictions, routing):
        routing = _route(plan, grid, entries, restrictions)
    for item in plan.items:
        if item.absorbing is not None:
            found[item.name, "reversal"] = count_reversals(item.absorbing, codes[plan.indices[item.name]])
    linked = (
        Implications(plan, entries, routing, restrictions).joint if routing.surely else np.zeros((0, size), np.bool_)
    )
    spare_early_waves(plan, restrictions)
    deduce(plan, restrictions)
    cells = Cells(codes, restrictions.mark(), np.zeros(0, np.int64), clusters=grid.clusters)
    if new_gaps := gap_columns(plan, codes):
        return encode_counting(frame, opened(model, new_gaps))
    if domains:
        cells, breaches_of_edits = domains.bind(cells, routing)
        found += breaches_of_edits

    undecided = np.zeros(size, np.bool_)
    for name, surely in routing.surely.items():
        undecided |= ((routing.possibly[name] & ~surely) & grid.present).reshape(grid.shape).any(0)
    found += _count_breaches(routing, entries, np.tile(~undecided, waves)) + _count_off_formula(grid, routing)
    if not undecided.any():
        return cells, found
    rule_inputs = RuleInputs(np.arange(size), waves, entries).about(np.flatnonzero(undecided))
    cells = replace(cells, rule_inputs=pack(rule_inputs, plan))
    linked &= is_wanted(codes)
    if len(joint := np.flatnonzero(linked.any(0))):
        cells = replace(cells, joint=joint, own_marks=codes[:, joint] * linked[:, joint])
        cells = hold_others(cells, find_start(plan, rule_inputs, cells), [])
    # Every admissible completion breaks the same rules: those that no value of the gates could satisfy.
    trial = stay_absorbed(plan, codes[:, rule_inputs.respondents], first_admissible(cells, rule_inputs.respondents))
    completed = rule_inputs.completed(plan, trial)
    return cells, found + _count_breaches(Routing(plan.logic, completed), completed, True)


def encode(frame: pl.DataFrame, model: Model) -> Cells:
    return encode_counting(frame, model)[0]


def contradictions(found: Mapping[tuple[str, str], int]) -> tuple[Change, ...]:
    """The summed counts of `encode_counting`, in words."""
    changes = []
    for (name, key), count in sorted(found.items()):
        if count and key in FINDINGS:
            change, unit, reason = FINDINGS[key]
            reason = f"{count:,} {unit}{'' if count == 1 else 's'} {reason}"
            # A key that is a number names one of the rows.
            if key == "unsatisfiable" and (rows := sorted(int(k) for each, k in found if each == name and k.isdigit())):
                reason += f" (row {', '.join(map(str, rows[:NAMED_ROWS]))}{', ...' * (count > len(rows[:NAMED_ROWS]))})"
            changes.append(Change(name, change, reason, "warning" if key in WARNINGS else "decision"))
    return tuple(changes)
