"""Rules against one chunk's rows, as counts that add over chunks."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..constraints.rule_inputs import breaches
from ..data.entries import ANSWER, BLANK, SKIP
from ..data.logic import Logic, Routing, build_logic
from ..spec.edits import parse_edit
from ..spec.survey import Survey
from ..table.breaks import Terms
from ..table.conforming import open_grid, read_all
from ..table.model import Model
from .sample import read_settled


def with_skip_rules(survey: Survey, rules: Mapping[str, str]) -> Survey:
    ruled = {name: replace(survey.variable(name), asked_if=text) for name, text in rules.items()}
    return replace(survey, variables={**survey.variables, **ruled})


def count_skips(frame: pl.DataFrame, model: Model, rules: Mapping[str, str]) -> Counter[tuple[str, str]]:
    """Cells by follow-up and by how they stand to its rule, under the model's own rules and these.

    Outside the rule, a cell is "blank", "coded" as a skip, or "answered". Inside it, a cell may be "skipped".
    """
    model = replace(model, survey=with_skip_rules(model.survey, rules))  # a rule decides what a blank tick box means
    built, known = build_logic(frame.schema, model.survey), model.plan.logic.rules
    logic = Logic({name: known.get(name, rule) for name, rule in built.rules.items()}, built.orders)
    entries = dict(read_all(open_grid(frame, model), model, logic.columns))
    routing = Routing(logic, entries)
    counts: Counter[tuple[str, str]] = Counter()
    for name, broken in breaches(routing, entries).items():
        state, unasked = entries[name].state, ~routing.possibly[name]
        kinds = {"blank": (unasked, BLANK), "coded": (unasked, SKIP), "answered": (broken, ANSWER)}
        for kind, (where, held) in (kinds | {"skipped": (broken, SKIP)}).items():
            counts[name, kind] = int((where & (state == held)).sum())
    return counts


def count_edits(frame: pl.DataFrame, model: Model, texts: Sequence[str]) -> NDArray[np.int64]:
    """[checked or broken, edit]: the rows in which it can be checked, and those in which it is false."""
    grid, edits = open_grid(frame, model), [parse_edit(text) for text in texts]
    names = list({name: 0 for edit in edits for name in edit.inputs})
    return np.array(Terms.read(grid, names, read_settled(grid, model, names)).count(edits))
