"""From a profile and the declarations to a model, with every automatic decision written down."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from ...data.entries import codes_of, convert
from ...data.logic import Logic, build_logic
from ...data.plan import Item, Plan
from ...errors import InputError, refuse
from ...spec.options import refuse_unhonoured
from ...spec.survey import Settings, Survey
from ..chunking import order_waves
from ..model import Model
from ..not_at_random import review_shifts
from ..profiling.profile import Profile
from ..validation import usable
from .edits import with_edits
from .items import Draft
from .predictors import may_predict
from .warnings import check_comparisons, model_warnings

MAX_COLUMNS = 10_000  # items times waves


def _unimputable_types(profile: Profile, survey: Survey) -> Iterator[tuple[str, str]]:
    for name, dtype in profile.schema.items():
        variable = survey.variable(name)
        if name in profile.items or name in survey.keys or variable.type == "ignore" or variable.derived:
            continue
        held = "dates or times; declare it continuous to impute it" if dtype.is_temporal() else str(dtype)
        yield name, "it has no answers" if dtype == pl.Null else f"it holds {held}"


def _skip_code(name: str, profile: Profile, survey: Survey) -> Any:
    """What a blank gets where the question was not asked: the code that the column uses most, else its first.

    A code that is mostly held by those who were asked, such as 666 for "under a year", says something else.
    """
    if name not in profile.items:
        return None
    used, stored = profile.items[name].skip_codes, profile.schema[name]
    asked = profile.items[name].asked_skip_codes
    codes = [code for code in codes_of(name, survey)[1] if 2 * asked[code] <= used[code]]
    codes.sort(key=lambda code: -used[code])
    fitting = (convert(code, stored) for code in codes if isinstance(code, bool) == (stored == pl.Boolean))
    return next((code for code in fitting if code is not None), None)


def _informed(logic: Logic, drafts: Mapping[str, Draft], carried: Mapping[str, str]) -> Logic:
    """The rules, knowing which follow-ups are carried through, and where `otherwise` is as good as a skip code."""
    rules = dict(logic.rules)
    for name, rule in logic.rules.items():
        if name in drafts and rule.otherwise is not None:
            tally, unasked = drafts[name].total, drafts[name].found.otherwise_skipped
            rule = replace(rule, telling=bool(20 * tally.own[tally.values == rule.otherwise].sum() <= unasked))
        rules[name] = replace(rule, carried=name in carried)
    return Logic(rules, logic.orders)


def make_model(profile: Profile, survey: Survey, settings: Settings) -> Model:
    """Raises one error with every problem of the declarations and the data, one a line."""
    sound, problems = usable(profile.schema, survey)
    problems += profile.problems.values()
    waves = list(profile.rows)
    if survey.wave is not None and None not in waves:
        waves = order_waves(waves, profile.schema[survey.wave], survey)
    logic = build_logic(profile.schema, sound)
    gates = {gate for name, rule in logic.rules.items() if not rule.derived for gate in logic.above[name]}
    drafts = {name: Draft(name, profile, sound, waves) for name in profile.items if name not in profile.problems}
    found: dict[str, Item | str] = {}
    for name, draft in drafts.items():
        try:
            found[name] = draft.item(is_gate=name in gates)
        except InputError as error:
            problems.append(str(error))
    items = {name: item for name, item in found.items() if isinstance(item, Item)}
    totals = {name: drafts[name].total for name, item in items.items() if item.discrete}
    faults, doubts = check_comparisons(profile.schema, survey, totals)
    refuse(problems + faults)
    refuse_unhonoured(survey, settings, items)

    carried = {name: reason for name, reason in found.items() if isinstance(reason, str)}
    carried.update(_unimputable_types(profile, survey))
    logic = _informed(logic, drafts, carried)
    gated = tuple(
        replace(item, gates=tuple(gate for gate in logic.above.get(name, ()) if gate in items))
        for name, item in items.items()
    )
    columns = [column for item in gated for column in drafts[item.name].columns(item)]
    columns.sort(key=lambda column: -1 if column.wave is None else column.wave)
    if len(columns) > MAX_COLUMNS:
        raise InputError(
            f"The table makes {len(columns):,} columns (items times waves), and the limit is {MAX_COLUMNS:,}. "
            "Declare some items ignore or constant, or impute the table in parts."
        )
    kept = [k for k, name in enumerate(profile.items) if name in items]
    allowed, together = may_predict(gated, columns, survey, settings, logic), profile.together[np.ix_(kept, kept)]
    model = Model(
        Plan(settings, profile.respondents, gated, tuple(columns), allowed, together, logic),
        (*(change for draft in drafts.values() for change in draft.changes), *doubts),
        survey,
        waves=() if survey.wave is None else tuple(waves),
        carried=carried,
        skip_codes={name: _skip_code(name, profile, survey) for name, rule in logic.rules.items() if not rule.derived},
        working={name: str(drafts[name].working) for name in items},
    )
    model = with_edits(model, profile)
    return replace(
        model, changes=(*model.changes, *model_warnings(model, profile), *review_shifts(model, profile.schema))
    )
