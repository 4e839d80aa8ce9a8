"""How far the last run can serve tonight. Each function gives the first reason why it cannot, or None."""

from dataclasses import fields, replace

from gerbil.spec.survey import Survey
from gerbil.table.model import Model
from gerbil.table.not_at_random import declared_shifts

WITHOUT_EFFECT = ("imputations", "holdout", "from_last_run")  # on a chain's parameters


def unmatchable(old: Model, new: Model) -> str | None:
    if old.survey.keys != new.survey.keys:
        return "it has another id or wave column"
    if new.plan.settings.from_last_run == "keep" and declared_shifts(old.survey):
        return "`not_at_random` shifted its values"
    return None if old.plan.indices.keys() & new.plan.indices.keys() else "it has none of tonight's items"


def unlike_in_form(old: Model, new: Model) -> str | None:
    """Why a released row may no longer be valid as it stands."""
    if added := [name for name in new.plan.indices if name not in old.plan.indices]:
        return f"the item {added[0]!r} is new"
    if _declared(old, new) != _declared(new, old):
        return "the declarations have changed"
    return None


def lacks_levels(model: Model, other: Model) -> str | None:
    """An item with a level in `other` that `model` has no code for."""
    levels = {item.name: item.levels for item in model.plan.items}
    unknown = (item for item in other.plan.items if levels.get(item.name) and set(item.levels) - set(levels[item.name]))
    return next((item.name for item in unknown), None)


def outgrown(old: Model, new: Model) -> str | None:
    """Why the old model cannot impute tonight's data."""
    for name in (field.name for field in fields(new.plan.settings) if field.name not in WITHOUT_EFFECT):
        if getattr(old.plan.settings, name) != getattr(new.plan.settings, name):
            return f"`model.{name}` has changed"
    if old.waves != new.waves:
        added = [wave for wave in new.waves if wave not in old.waves]
        return f"wave {added[0]} is new" if added else "the waves have changed"
    if reason := unlike_in_form(old, new):
        return reason
    if retyped := [name for name in old.plan.indices if old.types[name] != new.types.get(name)]:
        return f"the item {retyped[0]!r} is gone, or has another type"
    if item := lacks_levels(old, new):
        return f"the item {item!r} has a new level"
    for name, indices in new.plan.indices.items():
        before = [old.plan.columns[index].role for index in old.plan.indices[name]]
        now = [new.plan.columns[index].role for index in indices]
        if len(before) != len(now) or any(was not in (role, "imputed") for was, role in zip(before, now, strict=True)):
            return f"the item {name!r} has gaps, or varies, where it did not"
    rules = [{(rule.item, rule.text) for rule in model.discovered if rule.applied} for model in (old, new)]
    return "a rule that was learnt no longer holds" if rules[0] - rules[1] else None


def _declared(model: Model, other: Model) -> Survey:
    """The survey without what either night learnt from its data."""
    learnt = [rule for each in (model, other) for rule in each.discovered if rule.applied]
    texts, items = {rule.text for rule in learnt}, {rule.item for rule in learnt if rule.kind != "edit"}
    variables = {name: variable for name, variable in model.survey.variables.items() if name not in items}
    edits = tuple(text for text in model.survey.edits if text not in texts)
    return replace(model.survey, variables=variables, edits=edits)
