"""A proposal as commented YAML."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from gerbil.discovery.census import ValueCounts
from gerbil.spec.survey import Survey, Value
from gerbil.table.model import Discovered

from ...reading import SOURCE_KEYS, Metadata, Source
from ...reading.columns.codes import FATES, Codes, describe, spell, yaml_name, yaml_text

COMMENT_COLUMN = 32


@dataclass(frozen=True)
class Entry:
    name: str
    kind: str | None
    reason: str
    constant: bool
    item: Metadata
    codes: Codes
    tally: ValueCounts
    rule: Discovered | None
    question: str | None = None
    levels: Sequence[str] | None = None  # of text whose order its numbers show


@dataclass(frozen=True)
class Proposal:
    source: Source
    survey: Survey  # its keys and design
    waves: Sequence[Value] | None  # in their guessed order, if they have names
    likely_weight: str | None
    doubtful_pattern: str | None
    rows: int
    sampled: int
    entries: Sequence[Entry]
    warnings: Sequence[str]
    edits: Sequence[Discovered] = ()


def write_config(proposal: Proposal) -> str:
    sample = f" (types from {proposal.sampled:,} of them)" if proposal.sampled < proposal.rows else ""
    notes = [
        f"Inferred from {proposal.rows:,} rows{sample}. It runs as it stands, but compare it with the questionnaire: "
        "codes under `missing` are imputed, and so is every blank unless its `asked_if` says that it was not asked.",
        *(f"CHECK: {warning}" for warning in proposal.warnings),
    ]
    lines = [f"# {line}" for note in notes for line in textwrap.wrap(_printable(note), 116)]
    lines += [
        "",
        "input:",
        *_input(proposal),
        "",
        "variables:" if proposal.entries or proposal.waves else "variables: {}",
    ]
    if proposal.waves:
        order = f"  {yaml_name(str(proposal.survey.wave))}: {{levels: {yaml_text(list(proposal.waves))}}}"
        lines.append(_line(order, "CHECK: the order of the waves is a guess"))
    lines += [line for entry in proposal.entries for line in _variable(entry)]
    if proposal.edits:
        lines += ["", _line("edits:", "never false in a completed row, unless its observed cells make it so")]
        lines += [_rule(f"- {yaml_text(e.text)}", f"checked in {e.support:,} rows", e, 2) for e in proposal.edits]
    lines += [
        "",
        "model:",
        _line("  method: gerbil", "or chained, hotdeck, hybrid"),
        "  imputations: 5",
        _line("  iterations: auto", "or a number"),
        "  seed: 1",
        "",
        "output:",
        _line("  path: imputed", "relative to this file"),
    ]
    return "\n".join(lines) + "\n"


def _input(proposal: Proposal) -> Iterator[str]:
    for key in SOURCE_KEYS:
        value = [module.path for module in proposal.source.join] if key == "join" else getattr(proposal.source, key)
        if value not in (None, []):
            yield f"  {key}: {yaml_text(value)}"
    survey = proposal.survey
    roles = {"id": survey.ids, "wave": [survey.wave], "weight": [survey.weight], "cluster": survey.cluster}
    for key, names in (roles | {"strata": [survey.strata]}).items():
        if spelt := [yaml_name(name) for name in names if name]:
            yield f"  {key}: {spelt[0]}" if len(spelt) == 1 else f"  {key}: [{', '.join(spelt)}]"
    if proposal.doubtful_pattern:
        advice = "if these numbers are waves; `variables` then takes the names without them"
        yield _line(f"  # wave_pattern: {yaml_text(proposal.doubtful_pattern)}", advice)
    if proposal.likely_weight:
        yield _line(f"  # weight: {yaml_name(proposal.likely_weight)}", "if this is the survey weight")


def _variable(entry: Entry) -> Iterator[str]:
    if entry.rule and entry.rule.kind == "after refusal":
        reason = f"CHECK: answered only where {entry.rule.text} holds a missing code; it may be that item's `bracket`"
        entry = replace(entry, kind="ignore", reason=reason)
    lines = [_line(f"    type: {entry.kind}", entry.reason)] if entry.kind else [f"    # {entry.reason}"]
    if entry.kind != "ignore":
        lines += _details(entry)
    is_empty = all(line.lstrip().startswith("#") for line in lines)
    yield _line(f"  {yaml_name(entry.name)}:" + " {}" * is_empty, entry.item.label or "")
    yield from lines


def _details(entry: Entry) -> Iterator[str]:
    if entry.levels:
        yield f"    levels: {yaml_text(list(entry.levels))}"
    if entry.question:
        yield f"    question: {yaml_name(entry.question)}"
    if entry.constant:
        yield _line("    constant: true", "nobody's answer changes between waves")
    for fate in FATES:
        if codes := sorted(entry.codes.of(fate, suspected=True), key=lambda code: spell(code, entry.item).zfill(20)):
            counted = (
                f"{describe([code], entry.item)} in {entry.tally.counts[code]:,}"
                for code in codes[:6]
                if code in entry.tally.counts
            )
            listed = ", ".join(spell(code, entry.item) for code in codes)
            doubts = _doubts(entry, codes, "kept as it is, unless you move it to `missing`")
            yield _line(f"    {fate}: [{listed}]", f"{doubts}rows: {', '.join(counted)}")
    if answers := [value for value in entry.codes.doubts if value not in entry.codes.suspected]:
        yield "    # " + _printable(
            _doubts(entry, answers, "an answer, unless you list it under `missing` or `skipped`")
        ).rstrip("; ")
    if rule := entry.rule:
        yield _rule(f"asked_if: {yaml_text(rule.text)}", f"accounts for {rule.support:,} blanks", rule, 4)


def _doubts(entry: Entry, values: Sequence[Value], treatment: str) -> str:
    reasons: dict[str, list[Value]] = {}
    for value in (value for value in values if value in entry.codes.doubts):
        reasons.setdefault(entry.codes.doubts[value], []).append(value)
    told = "; ".join(f"{describe(doubtful, entry.item)}: {reason}" for reason, doubtful in reasons.items())
    return f"CHECK: {told}; {treatment}; " if told else ""


def _rule(text: str, evidence: str, rule: Discovered, indent: int) -> str:
    """Switched on if nothing contradicts it."""
    if rule.broken:
        return _line(f"{' ' * indent}# {text}", f"CHECK: {evidence}, but is contradicted in {rule.broken:,}")
    return _line(" " * indent + text, f"{evidence}, and nothing contradicts it")


def _line(text: str, comment: str) -> str:
    return f"{text:{COMMENT_COLUMN}}  # {_printable(comment)}" if comment else text


def _printable(text: str) -> str:
    """A label with a line break in it must not end its comment."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
