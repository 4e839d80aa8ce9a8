"""A table's skip rules: proposed from the sample, confirmed on all rows, and told to the analyst."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import polars as pl

from ..data.plan import Change
from ..spec.expressions import parse
from ..spec.survey import Value
from ..table.boxes import boxes_of
from ..table.model import Discovered, Model
from .interviews import missed_interviews
from .sample import Sample, listed, read_sample
from .skips import Search, find_rules, follow_up_of, is_skip_code, question_of, refusal_before
from .splits import LEAK
from .sql import in_config


def _search(sample: Sample, model: Model) -> Search:
    return Search(sample, {name: rule.condition.inputs for name, rule in model.plan.logic.rules.items()})


def propose_skips(sample: Sample, model: Model) -> tuple[list[Discovered], list[Change]]:
    """Rules for the items that have gaps and no rule yet, and the blanks that were taken for missed interviews."""
    survey, unruled = (
        model.survey,
        {name: each for name, each in sample.items.items() if name not in model.plan.logic.rules},
    )
    questions = {tuple(boxes_of(name, survey)): 0 for name in unruled if survey.variable(name).type == "checkbox"}
    open_items = [
        each for name, each in unruled.items() if each.incomplete and survey.variable(name).type != "checkbox"
    ]
    interviewed, changes = sample.present.copy(), []
    for missed in missed_interviews(sample):
        if names := [each.name for each in open_items if each.name in missed.items]:
            interviewed &= ~missed.cells
            reason = (
                f"nobody answered {listed(names)} where it says so, and those blanks are imputed; "
                f"if the questions did not apply, give each `asked_if: {in_config(missed.held)}`"
            )
            changes.append(Change(missed.column, "taken to mark missed interviews", reason))
    follow_ups = [follow_up_of(each, sample, interviewed) for each in open_items]
    refusals = {each.name: gate for each in follow_ups if (gate := refusal_before(each, sample))}
    # Without a rule, tick boxes that were not asked stay blank too, so there is nothing to warn of.
    for boxes in (boxes for boxes in questions if model.plan.settings.learn_skips and unruled.keys() >= set(boxes)):
        follow_ups.append(question_of([unruled[name] for name in boxes], sample, interviewed))
    rules = find_rules(_search(sample, model), [each for each in follow_ups if each.name not in refusals])
    texts = {name: rule.text for name, rule in rules.items()}
    proposed = [
        Discovered("after refusal", name, refusals[name]) if name in refusals else Discovered("skip", name, texts[name])
        for name in sample.items
        if name in texts or name in refusals
    ]
    return proposed, changes


def skip_codes(frame: pl.DataFrame, model: Model, doubtful: Mapping[str, Iterable[Value]]) -> list[tuple[str, Value]]:
    """Those of some missing codes that stand for "does not apply"."""
    sample = read_sample(frame, model)
    tried = [
        (answers, code)
        for name, answers in sample.items.items()
        for code in doubtful.get(name, ())
        if len(answers.coded.get(code, ())) >= 10
    ]
    search = _search(sample, model) if tried else None
    return [(answers.name, code) for answers, code in tried if search and is_skip_code(search, answers, code)]


def confirm_skips(
    proposed: Iterable[Discovered], counts: Counter[tuple[str, str]], model: Model
) -> Iterator[Discovered]:
    """`counts` are those of `count_skips` on all rows. A few answers against a rule are errors in the data."""
    applied = model.plan.settings.learn_skips
    for rule in proposed:
        blank, coded, answered, skipped = (counts[rule.item, key] for key in ("blank", "coded", "answered", "skipped"))
        if answered <= max(1, 2 * LEAK * (blank + coded)):
            yield replace(rule, support=blank, broken=answered + skipped, applied=applied)


def tell_skips(rules: Iterable[Discovered], model: Model) -> Iterator[Change]:
    gapped = {column.item.name for column in model.plan.columns if column.missing}
    for rule in rules:
        if rule.kind == "after refusal":
            yield _tell_refusal(rule)
            continue
        line = f"`asked_if: {in_config(rule.text)}`"
        against = f"{rule.broken:,} cell{'s contradict' if rule.broken > 1 else ' contradicts'} it"
        against = against if rule.broken else "nothing contradicts it"
        if rule.applied:
            yield Change(rule.item, "skip rule learnt", f"{line} keeps {rule.support:,} blanks unfilled, and {against}")
        elif rule.support or gapped.intersection(parse(rule.text).inputs):
            filled = f"{rule.support:,} blanks" if rule.support else "blanks behind imputed gates"
            reason = f"{filled} are imputed in a group that seems not to have been asked; add {line} ({against})"
            yield Change(rule.item, "may have been skipped", f"{reason}, or set `learn_skips`", "warning")


def _tell_refusal(rule: Discovered) -> Change:
    """No rule can say this, as rules see a missing code as its imputed value."""
    seen = f"it was answered only where {rule.text!r} holds a missing code"
    bracket = f"if it gives a range for {rule.text!r}, make it that item's `bracket`"
    if rule.applied:
        return Change(rule.item, "carried through, as a follow-up of non-response", f"{seen}; {bracket}")
    remedy = f"{bracket}; else declare it `ignore`, or set `learn_skips`"
    return Change(rule.item, "may have been skipped", f"{seen}, but is imputed for everybody; {remedy}", "warning")
