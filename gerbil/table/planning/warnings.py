"""What the analyst should know about a model: doubtful rules, and columns that are not imputed in the usual way."""

from collections.abc import Iterator, Mapping
from typing import Literal

import numpy as np
import polars as pl

from ...data.entries import codes_of, convert, derived_type, spellings, working_type
from ...data.plan import Change
from ...errors import nearest
from ...spec.expressions import compared_with, parse
from ...spec.survey import Survey
from ..model import Model
from ..profiling.profile import Profile
from ..profiling.tally import Tally
from ..validation import sample_values

EMPTY = "declared, but empty"

SPARSE = 0.25  # of the waves, and of the steps between a respondent's rows that lead to the next wave


def check_comparisons(schema: pl.Schema, survey: Survey, totals: Mapping[str, Tally]) -> tuple[list[str], list[Change]]:
    """Rules that compare a discrete item with a level that it lacks. A number may merely be absent from a sample."""
    faults, doubts = [], []
    texts = {
        name: text for name, variable in survey.variables.items() if (text := variable.derived or variable.asked_if)
    }
    for name, gate in ((name, gate) for name, text in texts.items() for gate in parse(text).inputs if gate in totals):
        declared, stored = survey.variable(gate), schema[gate]
        dtype = working_type(stored, declared) or stored
        listed = [*(declared.levels or ()), *(stored.categories if isinstance(stored, pl.Enum) else ())]
        listed += [] if declared.otherwise is None else [declared.otherwise]
        levels = [*totals[gate].values.tolist(), *(convert(level, dtype) for level in listed)]
        codes = spellings([code for codes in codes_of(gate, survey) for code in codes], dtype)
        for literal in compared_with(texts[name], gate):
            value, compares = convert(literal, dtype), f"compares {gate!r} with {literal!r}"
            if value in codes:
                reason = f"its rule {compares}, but rules see a missing code as imputed and a skip code as null"
                doubts.append(Change(name, "compared with a code", reason))
            elif value not in levels and (declared.levels or (dtype == pl.String and isinstance(literal, str))):
                faults.append(
                    f"The rule of {name!r} {compares}, which is not one of its levels. "
                    f"{nearest(literal, levels)} If nobody gave that answer, list it under `levels`."
                )
            elif value not in levels:
                doubts.append(Change(name, "compared with an unseen level", f"its rule {compares}, which nobody gave"))
    return faults, doubts


def _fixed_columns(model: Model) -> Iterator[Change]:
    for name, indices in model.plan.indices.items():
        fixed = [model.plan.columns[index] for index in indices if model.plan.columns[index].role == "fixed"]
        fixed = [column for column in fixed if not column.computed]
        if name not in model.plan.logic.inputs:  # a rule reads the filled values, though they are not written
            fixed = list(filter(model.is_written, fixed))
        for answered, change, reason in (
            (True, "filled with its only value", "all answers are the same"),
            (False, "filled from the nearest wave", "it has next to no answers, so the data cannot confirm the values"),
        ):
            if found := [column for column in fixed if column.missing and column.counts.any() == answered]:
                labels = ", ".join(str(model.waves[column.wave]) for column in found if column.wave is not None)
                gaps, answers = sum(each.missing for each in found), sum(each.counts.sum() for each in found)
                kind: Literal["warning", "decision"] = "warning" if answered and gaps > answers else "decision"
                yield Change(name, change, f"at wave {labels}, {reason}" if labels else reason, kind)


def _never_together(model: Model) -> Iterator[Change]:
    items, apart = model.plan.items, np.triu(model.plan.together == 0, 1)
    for k in np.flatnonzero(apart.any(1)):
        others = [repr(items[other].name) for other in np.flatnonzero(apart[k])]
        listed = ", ".join(others[:3]) + (f" and {len(others) - 3} more" if len(others) > 3 else "")
        reason = f"no row answers both it and {listed}, so the data say nothing of their direct association"
        yield Change(items[k].name, "never observed together", reason)


def _undeclared_brackets(model: Model) -> Iterator[Change]:
    """An item of several levels that is answered in most of one amount's gaps, and nowhere beside it."""
    plan, apart = model.plan, model.plan.together == 0
    alone = apart.sum(1) == 1
    for first, second in np.argwhere(apart & alone & alone[:, None]):
        amount, band = plan.items[first], plan.items[second]
        if amount.discrete or len(band.levels) < 3 or band.asked_if or model.survey.variable(amount.name).bracket:
            continue
        if 0 < sum(plan.columns[k].missing for k in plan.indices[amount.name]) < 2 * plan.together[second, second]:
            reason = (
                f"{band.name!r} is answered only where it is blank. If that gives a range, the imputations ignore it: "
                f"add `bracket: {{column: {band.name}, ranges: ...}}`. If not, give {band.name!r} an `asked_if`"
            )
            yield Change(amount.name, "may have a bracket", reason, "warning")


def _declarations(model: Model, profile: Profile) -> Iterator[Change]:
    plan, survey, schema = model.plan, model.survey, profile.schema
    computed = sample_values(schema, survey)[0]
    for name, variable in survey.variables.items():
        for other in (other for other in plan.logic.leaves(variable.predictors or ()) if other not in plan.indices):
            yield Change(name, "predictor left out", f"{other!r} is not in the model")
        if variable.constant and not survey.wave:
            reason = (
                "it means constant over waves, and this is no panel. For one value in each household or school, name "
                "that column under `cluster`, and declare this item `per` it"
            )
            yield Change(name, "`constant` has no effect", reason, "warning")
        if (
            variable.derived
            and name in schema
            and (wider := derived_type(computed[name].dtype, schema[name])) != schema[name]
        ):
            yield Change(name, f"stored as {wider}", f"{schema[name]} may not hold what `derived` computes")
    if (weight := survey.weight) in profile.items and (blanks := profile.items[weight].skipped.total()):
        yield Change(weight, "blanks left as they are", f"weights are never imputed, and {blanks:,} are blank")
    if (strata := survey.strata) in profile.items and (blanks := profile.items[strata].skipped.total()):
        yield Change(strata, "blanks left as they are", f"strata are never imputed, and {blanks:,} cells are blank")
    for name in (name for name in survey.variables if survey.in_design(name) and name not in survey.ids):
        if survey.variables[name].type not in (None, survey.variable(name).type):
            role = "strata predict as categories" if name == survey.strata else "it is never imputed and never predicts"
            yield Change(name, "declared type not used", f"it belongs to the design, and {role}")
    if (wave := survey.wave) and schema[wave] in (pl.String, pl.Categorical) and not survey.variable(wave).levels:
        yield Change(wave, "waves ordered by name", f"{', '.join(model.waves)}; list its `levels` for another order")


def _irregular_waves(model: Model, profile: Profile) -> Iterator[Change]:
    """Unlike a rotating panel, which is as sparse, the respondents' rows then seldom lie at successive waves."""
    rows, waves, people = profile.rows.total(), len(model.waves), profile.respondents
    if not model.survey.wave or rows > SPARSE * waves * people or rows < 1.2 * people:
        return
    for item in model.plan.items:
        found = profile.items[item.name]
        answered = sum(tally.total for tally in found.answers.values()) / rows
        if found.departures[0] >= SPARSE * answered**2 * (rows - people) and answered >= SPARSE:
            return
    reason = (
        f"it has {waves:,} values, but a respondent has {rows / people:.1f} of them on average, and seldom two in "
        "succession, so few answers can predict the next. Give each respondent's visit number (1, 2, 3...) or the "
        "survey round as the wave, and keep this column as an item"
    )
    yield Change(model.survey.wave, "looks like irregular dates, not waves", reason, "warning")


def _too_close(tally: Tally) -> bool:
    return bool((np.diff(tally.values.astype(np.float64)) == 0).any())


def _empty_items(model: Model, profile: Profile) -> Iterator[Change]:
    for name in model.carried:
        variable, found = model.survey.variable(name), profile.items.get(name)
        empty = not any(tally.total for tally in found.answers.values()) if found else profile.schema[name] == pl.Null
        if empty and name in model.survey.variables and (variable.type or variable.levels or variable.asked_if):
            yield Change(name, EMPTY, "no row holds an answer; check the delivery, or declare it ignore", "warning")


def model_warnings(model: Model, profile: Profile) -> Iterator[Change]:
    for name, reason in model.carried.items():
        yield Change(name, "carried through, not imputed", reason)
    yield from _empty_items(model, profile)
    yield from _irregular_waves(model, profile)
    yield from _fixed_columns(model)
    for item in model.plan.items:
        name, tallies = item.name, profile.items[item.name].answers.values()
        if not all(tally.exact for tally in tallies):
            reason = "it has too many distinct values to count each; imputations take 2,000 or so of the observed ones"
            yield Change(name, "put on a fine grid", reason)
        elif not item.discrete and any(map(_too_close, tallies)):
            reason = "some values differ only after their 15th digit, and count as equal; subtract a constant from it"
            yield Change(name, "put on a coarse grid", reason)
    yield from _declarations(model, profile)
    yield from _never_together(model)
    yield from _undeclared_brackets(model)
