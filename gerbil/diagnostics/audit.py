"""The completed rows against every rule. They are read as the analyst gets them, not as the sampler left them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..data.plan import Change
from ..discovery import sql
from ..discovery.counting import count_edits, count_skips
from ..spec.bounds import declared_edits
from ..spec.edits import parse_edit
from ..table.model import Model

Broken = NDArray[np.int64]  # rows, by rule


class Audited(NamedTuple):
    item: str
    kind: str  # asked_if or edit
    rule: str
    source: str  # declared, learnt or suspected


def _panel_rules(model: Model) -> Iterator[str]:
    for item in model.plan.items if model.waves else ():
        now, before = sql.column(item.name), sql.previous(item.name)
        if item.absorbing is not None:
            state = sql.literal(item.levels[item.absorbing])
            yield f"NOT ({before} = {state} AND {now} <> {state})"
        elif model.survey.variable(item.name).constant and not model.survey.in_design(item.name):
            yield f"{now} = {before}"


def audited_rules(model: Model) -> list[Audited]:
    """Skip rules first, then edits."""
    kinds = {"skip": "asked_if", "edit": "edit"}
    found = [
        Audited(rule.item, kinds[rule.kind], rule.text, "learnt" if rule.applied else "suspected")
        for rule in model.discovered
        if rule.kind in kinds
    ]
    routed = {each.item for each in found if each.kind == "asked_if"}
    declared = [
        Audited(name, "asked_if", rule.text, "declared")
        for name, rule in model.plan.logic.rules.items()
        if not rule.derived and name not in routed
    ]
    learnt = {each.rule for each in found if each.kind == "edit"}
    for text in (text for text in (*declared_edits(model.survey), *_panel_rules(model)) if text not in learnt):
        inputs = parse_edit(text).inputs
        item = next((name for name in inputs if name in model.plan.indices), inputs[0])
        declared.append(Audited(item, "edit", text, "declared"))
    return sorted(declared + found, key=lambda each: each.kind)


def count_broken(model: Model, frame: pl.DataFrame) -> Broken:
    """For each rule, the rows that break it in a chunk, as given or as completed."""
    rules = audited_rules(model)
    follow_ups = [each.item for each in rules if each.kind == "asked_if"]
    suspected = {each.item: each.rule for each in rules if each.kind == "asked_if" and each.source == "suspected"}
    edits = [each.rule for each in rules if each.kind == "edit"]
    cells = count_skips(frame, model, suspected) if follow_ups else {}
    skips = [cells[name, "answered"] + cells[name, "skipped"] for name in follow_ups]
    return np.array([*skips, *(count_edits(frame, model, edits)[1] if edits else ())], np.int64)


def audit(model: Model, broken: Broken) -> pl.DataFrame:
    """`broken` is [the table as given and then each imputation, rule]. What imputations break most comes first."""
    rules = pl.DataFrame(audited_rules(model), dict.fromkeys(Audited._fields, pl.String), orient="row")
    return rules.with_columns(observed=broken[0], completed=broken[1:].mean(0), most=broken[1:].max(0)).sort(
        pl.col("completed") - pl.col("observed"), "completed", descending=True, maintain_order=True
    )


def not_kept(frame: pl.DataFrame) -> Iterator[Change]:
    """A warning for each applied rule that more rows break than its observed cells account for."""
    broken = frame.filter(pl.col("source") != "suspected", pl.col("most") > pl.col("observed"))
    for item, rule, source, observed, most in broken["item", "rule", "source", "observed", "most"].rows():
        reason = f"{most - observed:,} rows break the {source} rule `{rule}` only once they are completed"
        yield Change(item, "a rule is not kept", f"{reason}; check their observed cells against all rules", "warning")
