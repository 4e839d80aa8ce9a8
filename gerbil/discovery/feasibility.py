"""Learnt edits must leave every row some values.

A row with gaps can refute edits that no complete row breaks: a <= b and b <= c, if it lacks b and has a above c.
And where a learnt edit leaves a declared rule no room, the declared one wins.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import polars as pl

from ..errors import InputError
from ..spec.bounds import declared_edits
from ..spec.edits import parse_edit
from ..table.encoding import encode_counting
from ..table.model import Discovered, Model
from ..table.preparing import Chunks


def _unsatisfiable(frame: pl.DataFrame, model: Model) -> Counter[str] | None:
    """Rows by edit; None if the edits are more than the encoding can hold."""
    try:
        found = encode_counting(frame, model)[1]
    except InputError:
        return None
    return Counter({text: count for (text, key), count in found.items() if key == "unsatisfiable"})


def _count(chunks: Chunks, model: Model) -> Counter[str] | None:
    counts = list(chunks.each(partial(_unsatisfiable, model=model)))
    return None if None in counts else sum(filter(None, counts), Counter[str]())


def _may_clash(learnt: Sequence[str], model: Model) -> bool:
    """An edit that shares no item with another rule, or with itself at another wave, always leaves a value."""
    uses = Counter(term.name for text in (*learnt, *declared_edits(model.survey)) for term in parse_edit(text).terms)
    uses.update(model.plan.logic.columns)
    return bool(model.waves) or any(uses[name] > 1 for text in learnt for name in parse_edit(text).inputs)


def with_feasible_edits(
    chunks: Chunks, model: Model, rules: Sequence[Discovered], plan: Callable[[Sequence[str]], Model]
) -> tuple[Model, Sequence[Discovered]]:
    """The model that `plan` makes of the edits that stand. The others become suspected ones."""
    before = None
    while learnt := [rule.text for rule in rules if rule.applied]:
        trial = plan(learnt)
        if not _may_clash(learnt, model):
            return trial, rules
        if (rows := _count(chunks, trial)) is None:
            return model, [replace(rule, applied=False) for rule in rules]
        refuted = Counter({text: rows[text] for text in learnt if rows[text]})
        if rows and not refuted:
            before = _count(chunks, model) or Counter() if before is None else before
            for text, count in (rows - before).items():
                near = [each for each in learnt if set(parse_edit(each).inputs) & set(parse_edit(text).inputs)]
                refuted.update(dict.fromkeys(near or learnt, count))
        if not refuted:
            return trial, rules
        rules = [
            replace(each, broken=refuted[each.text], applied=False) if each.text in refuted else each for each in rules
        ]
    return model, rules
