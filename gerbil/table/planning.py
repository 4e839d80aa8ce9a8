"""From a profile and the declarations to a model, with every automatic decision written down."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import Any, Literal

import numpy as np
import polars as pl

from ..errors import InputError, nearest, refuse
from ..plan import Change, Column, Item, Plan
from ..survey import Settings, Survey, Variable
from .chunking import order_waves
from .entries import codes_of, convert, is_text, working_type
from .inference import constancy, find_levels, infer_kind, mass_position
from .logic import Logic, build_logic
from .model import Model
from .predictors import may_predict
from .profile import Profile
from .remarks import check_comparisons, remark_on_columns, remark_on_table
from .tally import Tally, add
from .validation import usable

MAX_COLUMNS = 6000  # items times waves


class _Planner:
    """Turns one item after another into columns, and gathers what there is to say about them."""

    def __init__(self, profile: Profile, survey: Survey, waves: list[Any], logic: Logic) -> None:
        self.profile, self.survey, self.waves, self.logic = profile, survey, waves, logic
        self.changes: list[Change] = []
        self.carried: dict[str, str] = {}
        self.totals = {
            name: reduce(partial(add, mass=item.mass), (item.answers[wave] for wave in waves))
            for name, item in profile.items.items()
        }

    def open_cells(self, name: str, wave: Any) -> int:
        item = self.profile.items[name]
        cells = self.profile.respondents if self.survey.add_absent_waves else self.profile.rows[wave]
        return cells - item.answers[wave].total - item.skipped[wave]

    def item(self, name: str) -> Item | None:
        variable, stored = self.survey.variables.get(name, Variable()), self.profile.schema[name]
        tally = self.totals[name]
        if name == self.survey.weight and variable.type is None:
            variable = replace(variable, type="continuous")
        tallies = [tally, *(self.profile.items[name].answers[wave] for wave in self.waves)]
        verdict = infer_kind(name, variable, stored, tallies, any(self.open_cells(name, wave) for wave in self.waves))
        if verdict.kind is None:
            self.carried[name] = verdict.reason
            return None
        if verdict.reason:
            self.changes.append(Change(name, f"inferred as {verdict.kind}", verdict.reason))
        item = Item(name, verdict.kind, asked_if=variable.asked_if, method=variable.method)
        if item.discrete:
            return self._with_levels(item, variable, stored)
        if item.kind == "continuous":
            return item
        if variable.mass is not None:
            mass = convert(variable.mass, pl.Float32() if stored == pl.Float32 else pl.Float64())
        else:
            at = mass_position(tally)
            mass = tally.values[at if tally.own[at] > 1 or tally.values[at] == 0 else tally.own.argmax()]
        if mass not in tally.values:
            self.changes.append(Change(name, "treated as continuous", f"no answer equals its mass of {mass:g}"))
            return replace(item, kind="continuous")
        if variable.type and variable.mass is None and mass != 0:
            self.changes.append(Change(name, f"mass set at {mass:g}", "it is the commonest of its answers at an end"))
        return replace(item, mass=float(mass))

    def _with_levels(self, item: Item, variable: Variable, stored: pl.DataType) -> Item:
        name, working = item.name, working_type(stored, variable) or stored
        levels = find_levels(name, variable, stored, working, self.totals[name])
        absorbing = None if variable.absorbing is None else convert(variable.absorbing, working)
        if absorbing is not None and absorbing not in levels:
            raise InputError(
                f"Variable {name!r} has {absorbing!r} under `absorbing`, which is not one of its levels. "
                f"{nearest(absorbing, levels)} If nobody gave that answer, list it under `levels`."
            )
        # A follow-up can show that a missing gate holds a level that nobody was seen to give.
        gate = name in self.logic.leaves(
            part for rule in self.logic.rules.values() if not rule.derived for part in rule.condition.inputs
        )
        seen = set(self.totals[name].values.tolist())
        unused = [level for level in levels if level not in seen and (not gate or convert(level, stored) is None)]
        if unused:
            self.changes.append(Change(name, "levels left out", f"nobody answered {', '.join(map(repr, unused))}"))
        levels = [level for level in levels if level not in unused]
        return replace(item, levels=tuple(levels), absorbing=levels.index(absorbing) if absorbing in levels else None)

    def columns(self, item: Item) -> Iterator[Column]:
        found, variable = self.profile.items[item.name], self.survey.variables.get(item.name, Variable())
        evidence = None if variable.constant else constancy(found.first_answers, self.totals[item.name].total)
        if evidence:
            self.changes.append(Change(item.name, "treated as constant", evidence))
        if found.first_answers is not None and (variable.constant or evidence):
            missing = self.profile.respondents - found.first_answers.total - found.never_asked
            yield self._column(item, None, found.first_answers, missing)
            return
        answered = [k for k, wave in enumerate(self.waves) if found.answers[wave].total]
        for k, wave in enumerate(self.waves):
            source = self.waves[min(answered, key=lambda other: abs(other - k))]
            position = None if self.survey.wave is None else k
            column = self._column(item, position, found.answers[source], self.open_cells(item.name, wave))
            yield column if k in answered else replace(column, role="fixed", counts=np.zeros_like(column.counts))

    def _column(self, item: Item, wave: int | None, tally: Tally, missing: int) -> Column:
        exact = None
        if item.discrete:
            given = dict(zip(tally.values.tolist(), tally.counts.tolist(), strict=True))
            support = np.arange(len(item.levels), dtype=np.float64)
            counts = np.array([given.get(level, 0) for level in item.levels], np.int64)
        else:
            support, starts = np.unique(tally.values.astype(np.float64), return_index=True)
            counts = np.add.reduceat(tally.counts, starts)
            if tally.values.dtype.kind in "iu" and np.abs(support).max() >= 2**53:
                exact = tally.values[starts]
        role: Literal["complete", "imputed", "fixed"] = "imputed"
        if len(support) == 1 or len(self.totals[item.name].values) == 1:
            role = "fixed"
        elif tally.total == self.profile.respondents:
            role = "complete" if np.count_nonzero(counts) > 1 else "fixed"
        return Column(item, wave, role, support, counts, missing, exact)

    def skip_code(self, name: str) -> Any:
        """What a blank gets where the question was not asked: the code that the column uses most, or its first."""
        used = self.profile.items[name].skip_codes
        codes = sorted(codes_of(name, self.survey)[1], key=lambda code: -used[code])
        stored = self.profile.schema[name]
        fitting = (convert(code, stored) for code in codes if isinstance(code, bool) == (stored == pl.Boolean))
        return next((code for code in fitting if code is not None), None)

    def final_logic(self) -> Logic:
        """Without the rules of carried columns, and knowing where `otherwise` is as good as a skip code."""
        rules = {}
        for name, rule in self.logic.rules.items():
            if rule.derived:
                rules[name] = rule
            elif name in self.profile.items and name not in self.carried:
                tally = self.totals[name]
                given = 0 if rule.otherwise is None else tally.own[tally.values == rule.otherwise].sum()
                rules[name] = replace(rule, telling=bool(20 * given <= self.profile.items[name].otherwise_skipped))
        return Logic(rules, self.logic.orders)


def make_model(profile: Profile, survey: Survey, settings: Settings) -> Model:
    """Raises one error with every problem of the declarations and the data, one a line."""
    declared = build_logic(profile.schema, usable(profile.schema, survey)[0])
    sound, problems = usable(profile.schema, survey)
    problems += profile.problems.values()
    waves = list(profile.rows)
    if survey.wave is not None and None not in waves:
        waves = order_waves(waves, profile.schema[survey.wave], survey)
    planner = _Planner(profile, sound, waves, declared)
    items = []
    for name in (name for name in profile.items if name not in profile.problems):
        try:
            items += filter(None, [planner.item(name)])
        except InputError as error:
            problems.append(str(error))
    faults, doubts = check_comparisons(profile.schema, survey, items, planner.totals)
    refuse(problems + faults)

    logic, names = planner.final_logic(), {item.name for item in items}
    items = [
        replace(item, gates=tuple(gate for gate in logic.above.get(item.name, ()) if gate in names)) for item in items
    ]
    columns = [column for item in items for column in planner.columns(item)]
    columns.sort(key=lambda column: -1 if column.wave is None else column.wave)
    if len(columns) > MAX_COLUMNS:
        raise InputError(
            f"{len(items):,} items over {len(waves)} waves make {len(columns):,} columns, and the limit is "
            f"{MAX_COLUMNS:,}. Declare some items ignore or constant, or impute the table in parts."
        )
    for name, dtype in profile.schema.items():
        variable = survey.variables.get(name, Variable())
        if name not in (*profile.items, survey.id, survey.wave) and variable.type != "ignore" and not variable.derived:
            held = "dates or times" if dtype.is_temporal() else str(dtype)
            planner.carried[name] = "it has no answers" if dtype == pl.Null else f"it holds {held}"
    kept = [k for k, name in enumerate(profile.items) if name in names]
    allowed = may_predict(items, columns, survey, settings, logic)
    together = profile.together[np.ix_(kept, kept)]
    plan = Plan(settings, profile.respondents, tuple(items), tuple(columns), allowed, together, logic)
    skip_codes = {name: planner.skip_code(name) for name, rule in logic.rules.items() if not rule.derived}
    changes = [
        *planner.changes,
        *doubts,
        *remark_on_columns(plan, waves),
        *remark_on_table(plan, profile, survey, planner.carried),
    ]
    if (
        survey.wave is not None
        and profile.schema[survey.wave] != pl.Enum
        and is_text(profile.schema[survey.wave])
        and not survey.variables.get(survey.wave, Variable()).levels
    ):
        changes.append(
            Change(survey.wave, "waves ordered by name", f"{', '.join(waves)}; list its `levels` for another order")
        )
    types = {
        item.name: working_type(profile.schema[item.name], survey.variables.get(item.name, Variable()))
        for item in items
    }
    working = {name: str(dtype) for name, dtype in types.items()}
    return Model(
        plan, tuple(changes), survey, () if survey.wave is None else tuple(waves), planner.carried, skip_codes, working
    )
