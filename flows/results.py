"""What the commands print on standard output."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from gerbil_pipeline.store.addresses import redact

from .text import count, duration, lines_of, quoted, table

Record = Mapping[str, Any]

MOST_LEVELS, MOST_NAMES, MOST_WARNINGS, MOST_FINDINGS = 6, 12, 20, 3  # shown in a summary; the report has them all


@dataclass(frozen=True)
class Outcome:
    output: str
    path: str  # of this run, under the output
    report: str | None
    record: Record
    seconds: float | None  # None if there was nothing to do
    held: Sequence[str] = ()  # why it was not published


def summary(outcome: Outcome) -> str:
    record = outcome.record
    imputed = f"; {count(record['imputed'], 'cell')} imputed" if "imputed" in record else ""
    shared = f" ({record['shared_iterations']} shared)" if record.get("shared_iterations") else ""
    iterations = count(record["iterations"], "iteration") + shared
    took = "Nothing changed; the result stands" if outcome.seconds is None else f"Done in {duration(outcome.seconds)}"
    took = "Complete, but held" if outcome.held else took
    output = quoted(redact(outcome.output))
    following = f"publish {output} {record['run']}" if outcome.held else f"export {output} --to imputed.csv"
    shown = ("type", "convergence", "warning") if record.get("verdict") else ("type",)  # the findings have those
    unshown = [change for change in record["changes"] if change.get("kind") not in shown]
    lines = [
        f"{took}: {count(record['imputations'], 'imputation')} of {shape(record)}.",
        f"Method {record['method']}, {iterations}, seed {record['seed']}{imputed}.",
        *([record["building"]["summary"]] if record.get("building") else []),
        *_notes(_first(record["warnings"]), _by_kind(unshown)),
        *_verdict(record),
        *section("Held, so the last published run stands", outcome.held),
        "",
        f"Run     {redact(outcome.path)}",
        *([f"Report  {redact(outcome.report)}"] if outcome.report else []),
        f"{'Release' if outcome.held else 'Next':8}gerbil {following}",
    ]
    return lines_of(lines)


def types(items: Iterable[Record]) -> str:
    rows = [(item["name"], item["type"], f"{item['missing'] or 0:,}", _levels(item["levels"] or ())) for item in items]
    return table([("item", "type", "missing", "levels"), *rows], right={2})


def history(status: Record) -> str:
    def detail(step: Record) -> str:
        if step["state"] in ("running", "interrupted") and step["total"]:
            return f"{step['done'] / step['total']:.0%}"
        return duration(step["seconds"]) if step["seconds"] else ""

    holder = f" by {status['holder']}" if status["holder"] else ""
    lines = [
        f"Last attempt: {status['state']}" + (f", started {status['started']}{holder}" if status["started"] else "")
    ]
    if status["last_sign_of_life"]:
        progress = f"; last progress {status['last_progress']}" if status["state"] == "running" else ""
        lines.append(f"Last sign of life: {status['last_sign_of_life']}{progress}")
    if status["steps"]:
        lines += ["", *table((step["name"], step["state"], detail(step)) for step in status["steps"]).split("\n")]
    lines.append("")
    if status["error"] and status["run"] not in status["held"]:
        first, *others = status["error"].split("\n")
        lines += [f"Why: {first}", *(f"     {line}" for line in others)]
    lines += [f"Warning: {warning}" for warning in status["warnings"]]
    for name, reasons in status["held"].items():
        lines += [f"Held: {name}; `gerbil publish` releases it", *(f"  {reason}" for reason in reasons)]
    if status["state"] in ("failed", "interrupted"):
        lines.append("The same command carries on from there.")
    if latest := status["latest"]:
        lines.append(
            f"Latest complete run: {redact(latest['path'])} ({latest['created']}), of {len(status['runs'])} kept"
        )
        lines += _verdict(latest)
    else:
        lines.append(f"No run is {'published' if status['runs'] else 'complete'} yet.")
    return lines_of(lines)


def _verdict(record: Record) -> list[str]:
    """The report's headline and the worst findings: some of each check, so that one kind cannot hide the others."""
    if not record.get("verdict"):
        return []
    lines = ["", f"Verdict: {record['verdict']}"]
    for check, group in groupby(record["findings"], lambda finding: finding["check"]):
        findings = list(group)
        for finding in findings[:MOST_FINDINGS]:
            lines.append(f"  {finding['item'] or 'All items'}: {finding['finding']} {finding['remedy']}".rstrip())
        if (more := len(findings) - MOST_FINDINGS) > 0:
            lines.append(f"  and {more:,} more under {check!r}, in the report")
    return lines


def shape(record: Record) -> str:
    waves = record["waves"] if isinstance(record["waves"], int) else len(record["waves"] or ())
    panel = f" ({count(record['respondents'], 'respondent')}, {waves} waves)" if waves > 1 else ""
    return f"{count(record['rows'], 'row')}{panel} by {count(len(record['items']), 'item')}"


def _levels(levels: Sequence[object]) -> str:
    more = f", and {len(levels) - MOST_LEVELS} more" if len(levels) > MOST_LEVELS else ""
    return ", ".join(map(str, levels[:MOST_LEVELS])) + more


def _first(warnings: Sequence[str]) -> list[str]:
    more = len(warnings) - MOST_WARNINGS
    return [*warnings[:MOST_WARNINGS], *([f"and {more:,} more, in the report"] if more > 0 else [])]


def _by_kind(changes: Iterable[Record]) -> list[str]:
    """A line for each kind of change, so that many routine ones cannot hide one that matters."""
    kinds: dict[str, list[Record]] = {}
    for change in changes:
        kinds.setdefault(change["change"], []).append(change)
    lines = []
    for kind, (first, *others) in kinds.items():
        names = list(dict.fromkeys(change["item"] for change in (first, *others)))
        more = f" and {len(names) - MOST_NAMES:,} more, in the report" if len(names) > MOST_NAMES else ""
        whose = f"{first['item']}: " if any(other["reason"] != first["reason"] for other in others) else ""
        lines.append(f"{', '.join(names[:MOST_NAMES])}{more}: {kind} ({whose}{first['reason']})")
    return lines


def _notes(warnings: Sequence[str], changes: Sequence[str]) -> list[str]:
    return [*section("Warnings", warnings), *section("Changes to the model", changes)]


def section(heading: str, notes: Sequence[str]) -> list[str]:
    return ["", f"{heading}:", *(f"  {note}" for note in notes)] if notes else []
