"""All that planning needs to know about a table, gathered chunk by chunk."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ...data.entries import (
    ANSWER,
    BLANK,
    OTHERWISE,
    SKIP,
    Entries,
    Mask,
    codes_of,
    holds,
    is_text,
    read_entries,
    working_type,
)
from ...data.logic import Routing, build_logic
from ...errors import InputError
from ...spec.survey import Survey, Value, Variable
from ..chunking import ROW
from ..grid import Grid
from ..validation import usable
from .bounds import BoundsProfile, merge_bounds, profile_bounds
from .tally import Tally, add, count


@dataclass(frozen=True, eq=False)
class ItemProfile:
    mass: float | None
    answers: dict[Any, Tally]  # by wave
    skipped: Counter[Any]  # cells known not to have been asked, by wave
    skip_codes: Counter[Value]
    asked_skip_codes: Counter[Value]  # those of them where the rule is met
    otherwise_skipped: int  # cells that hold `otherwise` and were not asked
    first_answers: Tally | None  # one per respondent, while the item may be constant
    never_asked: int  # respondents
    departures: NDArray[np.int64]  # see `Item`


@dataclass(frozen=True, eq=False)
class Profile:
    schema: pl.Schema
    respondents: int
    rows: Counter[Any]  # by wave
    items: dict[str, ItemProfile]  # the columns whose type allows imputation
    together: NDArray[np.int64]  # [item, item]
    problems: dict[str, str]  # the first fault of each column
    bounds: BoundsProfile = field(default_factory=BoundsProfile)


def _candidates(schema: pl.Schema, survey: Survey) -> dict[str, Variable]:
    variables = {name: survey.variable(name) for name in schema}
    return {
        name: variable
        for name, variable in variables.items()
        if name not in survey.keys and variable.type != "ignore" and not variable.derived
        if working_type(schema[name], variable) is not None
    }


def _skip_codes(grid: Grid, name: str, skips: Mask) -> Counter[Value]:
    codes = codes_of(name, grid.survey)[1]
    if not codes or not skips.any():
        return Counter()
    stored = grid.column(name).filter(skips)
    stored = stored.cast(pl.String if is_text(stored.dtype) else working_type(stored.dtype, Variable()) or pl.String)
    return +Counter({code: int(holds(stored, [code]).sum()) for code in codes})


def _profile_item(grid: Grid, name: str, entries: Entries, routing: Routing) -> tuple[ItemProfile, Mask]:
    variable = grid.survey.variable(name)
    state = entries.state.copy()
    unasked = 0
    if name in routing.surely:
        state[(state == OTHERWISE) & routing.surely[name]] = ANSWER
        unasked = int(((state == OTHERWISE) & ~routing.possibly[name]).sum())
        state[((state == OTHERWISE) | (state == BLANK)) & ~routing.possibly[name]] = SKIP
    answered, settled = state == ANSWER, Entries(entries.values, state)
    given = zip(grid.waves, grid.answers_by_wave(settled), strict=True)
    answers = {wave: count(values, variable.mass) for wave, values in given}
    first_answers, never_asked = None, 0
    may_be_constant = grid.survey.wave is not None and variable.constant is not False and variable.absorbing is None
    if may_be_constant and (variable.constant or not grid.conflicts(settled)):
        first, seen = grid.first_answers(settled)
        first_answers = count(entries.values.gather(first[seen]), variable.mass)
        never_asked = int((~seen & ~np.isin(state, (BLANK, OTHERWISE)).reshape(grid.shape).any(0)).sum())
        if variable.constant:
            answered = np.tile(seen, grid.shape[0]) & grid.present
    skipped = Counter(dict(zip(grid.waves, (state == SKIP).reshape(grid.shape).sum(1).tolist(), strict=True)))
    skip_codes = _skip_codes(grid, name, entries.state == SKIP)
    asked_skip_codes = _skip_codes(grid, name, (entries.state == SKIP) & routing.surely.get(name, False))
    found = answers, skipped, skip_codes, asked_skip_codes, unasked, first_answers, never_asked
    return ItemProfile(variable.mass, *found, grid.departures(settled)), answered


def profile_chunk(frame: pl.DataFrame, survey: Survey) -> Profile:
    """Faults are recorded, not raised, so that `planning.make_model` can report all of them at once."""
    schema = pl.Schema({name: dtype for name, dtype in frame.schema.items() if name != ROW})
    survey = usable(schema, survey)[0]
    names = _candidates(schema, survey)
    logic = build_logic(schema, survey)
    faults = {}
    try:
        grid = Grid(frame, survey)
    except InputError as error:
        faults[survey.wave or ""] = str(error)
        grid = Grid(frame, replace(survey, id=None, wave=None, add_absent_waves=False))

    def read(name: str) -> Entries:
        try:
            return grid.read_item(name) if name in names else grid.read(name, imputed=name in logic.rules)
        except InputError as error:
            faults[name] = str(error)
            return read_entries(name, pl.Series(dtype=schema[name]).extend_constant(None, grid.rows.size), survey)

    gates = {name: read(name) for name in logic.columns}
    constants = [name for name in gates if name in names and names[name].constant]
    routing = Routing(logic, gates | {name: grid.spread(gates[name]) for name in constants})
    items = {}
    answered = np.empty((len(names), grid.rows.size), np.bool_)
    for k, name in enumerate(names):
        items[name], answered[k] = _profile_item(grid, name, gates.get(name) or read(name), routing)
    together = np.zeros((len(names), len(names)), np.int64)
    for start in range(0, grid.rows.size, 16384):
        block = answered[:, start : start + 16384].astype(np.float32)
        together += (block @ block.T).astype(np.int64)
    rows = Counter(dict(zip(grid.waves, (grid.rows >= 0).sum(1).tolist(), strict=True)))
    bounds = BoundsProfile()
    try:
        bounds = bounds if faults else profile_bounds(grid, list(names))
    except InputError as error:
        faults[""] = str(error)
    return Profile(schema, grid.shape[1], rows, items, together, faults, bounds)


def _merge_items(first: ItemProfile, second: ItemProfile) -> ItemProfile:
    answers = dict(first.answers)
    for wave, tally in second.answers.items():
        answers[wave] = add(answers[wave], tally, first.mass) if wave in answers else tally
    return ItemProfile(
        first.mass,
        answers,
        first.skipped + second.skipped,
        first.skip_codes + second.skip_codes,
        first.asked_skip_codes + second.asked_skip_codes,
        first.otherwise_skipped + second.otherwise_skipped,
        first.first_answers and second.first_answers and add(first.first_answers, second.first_answers, first.mass),
        first.never_asked + second.never_asked,
        first.departures + second.departures,
    )


def merge(first: Profile, second: Profile) -> Profile:
    """Runners fold from the left, in chunk order: a grid depends slightly on the order of its parts."""
    return Profile(
        first.schema,
        first.respondents + second.respondents,
        first.rows + second.rows,
        {name: _merge_items(item, second.items[name]) for name, item in first.items.items()},
        first.together + second.together,
        second.problems | first.problems,
        merge_bounds(first.bounds, second.bounds),
    )
