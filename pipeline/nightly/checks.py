"""The checks that `output.require` can name."""

from collections.abc import Collection, Sequence
from typing import Any

from gerbil.errors import InputError

from ..published.output import Output
from ..published.runs import Run, open_named
from ..store.path import DamagedError
from .comparison import Delivery, Difference, compare

Record = dict[str, Any]
MOST_REASONS = 10  # of one check; the report has them all


class HeldError(RuntimeError):
    """The run is complete, but was not published. `run` opens it for inspection."""

    def __init__(self, run: Run, reasons: Sequence[str]) -> None:
        super().__init__(f"The run {run.record['run']} is held, and was not published. {' '.join(reasons)}")
        self.run, self.reasons = run, reasons

    def __reduce__(self) -> tuple[Any, ...]:
        return HeldError, (self.run, self.reasons)


def compare_with_latest(output: Output, name: str, tonight: Delivery) -> Record | None:
    """The record's `comparison` for the run `name`. None on a first night."""
    latest = output.latest()
    if latest in (None, name):
        return None
    try:
        last = open_named(output, str(latest))
        if last.record.get("applied"):  # its model describes other respondents
            return None
        found = compare(Delivery(last.observed, last.record["rows"]), tonight)
    except (DamagedError, InputError):
        found = [Difference(None, "run", "it cannot be read, so nothing was compared", True)]
    return {"with": latest, "differences": [difference._asdict() for difference in found]}


def unlike_last_run(comparison: Record | None) -> list[str]:
    beyond = [found for found in comparison["differences"] if found["beyond"]] if comparison else []
    return _first(
        [
            f"Unlike the last run: {found['text']}."
            if found["item"] is None
            else f"Unlike the last run, in {found['item']!r}: {found['text']}."
            for found in beyond
        ]
    )


def objections(output: Output, run: Run, required: Collection[str]) -> list[str]:
    """Why a complete run must not become the latest."""
    record, reasons = run.record, []
    if withdrawn := output.withdrawn(record):
        reasons.append(f"This input and config gave the run {withdrawn}, which `gerbil publish` went back from.")
    findings = record.get("findings", [])
    if "like_last_run" in required:
        comparison = record.get("comparison")
        if not comparison or comparison["with"] != output.latest():  # made on an earlier night
            comparison = compare_with_latest(output, record["run"], Delivery(run.observed, record["rows"]))
        reasons += [f"like_last_run: {reason}" for reason in unlike_last_run(comparison)]
    for check in ("converged", "no_findings"):
        if check in required:
            failed = [finding for finding in findings if check == "no_findings" or finding["check"] == "convergence"]
            findings = [finding for finding in findings if finding not in failed]
            told = [f"{finding['item'] or 'All items'}: {finding['finding']}" for finding in failed]
            reasons += [f"{check}: {reason}" for reason in _first(told)]
    return reasons


def _first(reasons: list[str]) -> list[str]:
    more = len(reasons) - MOST_REASONS
    return reasons if more <= 1 else [*reasons[:MOST_REASONS], f"And {more:,} more like these, in the report."]
