"""What the analyst should know about a plan: doubtful rules, and columns that are not imputed in the usual way."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from ..errors import nearest
from ..plan import Change, Item, Plan
from ..survey import Survey, Variable
from .entries import codes_of, convert, number_text, spellings, working_type
from .expressions import compared_with, parse
from .profile import Profile
from .tally import Tally


def check_comparisons(
    schema: pl.Schema, survey: Survey, items: Sequence[Item], totals: Mapping[str, Tally]
) -> tuple[list[str], list[Change]]:
    """Rules that compare an item with a level that it lacks. A number may merely be absent from a small sample."""
    faults, doubts = [], []
    discrete = {item.name for item in items if item.discrete}
    for name, variable in survey.variables.items():
        text = variable.derived or variable.asked_if
        for gate in (gate for gate in parse(text).inputs if gate in discrete) if text else ():
            declared = survey.variables.get(gate, Variable())
            dtype = working_type(schema[gate], declared) or schema[gate]
            stored = schema[gate]
            listed = [*(declared.levels or ()), *([] if declared.otherwise is None else [declared.otherwise])]
            listed += stored.categories.to_list() if isinstance(stored, pl.Enum) else []
            levels = [*totals[gate].values.tolist(), *(convert(level, dtype) for level in listed)]
            missing, skipped = codes_of(gate, survey)
            for literal in compared_with(text or "", gate):
                value = convert(int(literal) if isinstance(literal, float) and literal.is_integer() else literal, dtype)
                shown = repr(literal) if isinstance(literal, str) else number_text(literal)
                compares = f"compares {gate!r} with {shown}"
                if value in spellings((*missing, *skipped), dtype):
                    reason = f"its rule {compares}, but rules see a missing code as imputed and a skip code as null"
                    doubts.append(Change(name, "comparison never holds", reason))
                elif value not in levels and (declared.levels or (dtype == pl.String and isinstance(literal, str))):
                    faults.append(
                        f"The rule of {name!r} {compares}, which is not one of its levels. "
                        f"{nearest(literal, levels)} If nobody gave that answer, list it under `levels`."
                    )
                elif value not in levels:
                    doubts.append(Change(name, "comparison never holds", f"its rule {compares}, which nobody answered"))
    return faults, doubts


def remark_on_columns(plan: Plan, waves: Sequence[Any]) -> Iterator[Change]:
    for item in plan.items:
        gaps = [plan.columns[j] for j in plan.places[item.name] if plan.columns[j].role == "fixed"]
        for answered, change, reason in (
            (True, "filled with its only value", "all answers are the same"),
            (False, "filled from the nearest wave", "nobody answered it, so the data cannot confirm these values"),
        ):
            if found := [column for column in gaps if column.missing and column.counts.any() == answered]:
                labels = ", ".join(str(waves[column.wave]) for column in found if column.wave is not None)
                yield Change(item.name, change, f"at wave {labels}, {reason}" if labels else reason)


def remark_on_table(plan: Plan, profile: Profile, survey: Survey, carried: Mapping[str, str]) -> Iterator[Change]:
    for name, reason in carried.items():
        yield Change(name, "carried through, not imputed", reason)
    for name, variable in survey.variables.items():
        for other in (other for other in plan.logic.leaves(variable.predictors or ()) if other not in plan.places):
            yield Change(name, "predictor left out", f"{other!r} is not in the model")
    for item in plan.items:
        if not all(tally.exact for tally in profile.items[item.name].answers.values()):
            reason = "it has too many distinct values to count each; imputations take 2,000 or so of the observed ones"
            yield Change(item.name, "put on a fine grid", reason)
    if survey.weight in plan.places and (blanks := profile.items[survey.weight or ""].skipped.total()):
        yield Change(survey.weight or "", "blanks left as they are", f"weights are never imputed; {blanks:,} are blank")
    apart = np.triu(plan.together == 0, 1)
    for k in np.flatnonzero(apart.any(1)):
        others = [repr(plan.items[other].name) for other in np.flatnonzero(apart[k])]
        listed = ", ".join(others[:3]) + (f" and {len(others) - 3} more" if len(others) > 3 else "")
        reason = f"no row answers both it and {listed}, so the data say nothing of their direct association"
        yield Change(plan.items[k].name, "never observed together", reason)
