"""What `gerbil check` prints: first what needs a decision, then the model in groups, then the cost."""

import textwrap
from collections.abc import Iterable, Iterator, Sequence

from .results import Record, section, shape, types
from .text import count, duration, lines_of, size, table

MOST_ROWS = 25  # items that each get a line in the table of types
MOST_TOLD, MOST_NAMES = 5, 12  # of one kind


def projection(check: Record, in_full: bool = False) -> str:
    """`in_full` gives every item and every change a line of its own."""
    doubts = [change for change in check["changes"] if change["kind"] == "warning"]
    others = [change for change in check["changes"] if change["kind"] != "warning"]
    guessed = {change["item"] for change in others if change["kind"] == "type"}
    decided = map(_told, others) if in_full else _grouped(change for change in others if change["kind"] != "type")
    tabled = in_full or len(check["items"]) <= MOST_ROWS
    lines = [
        f"The config fits the data: {shape(check)}.",
        f"Method {check['method']}, {count(check['imputations'], 'imputation')}.",
        *section("Needs a decision", [*check["warnings"], *(map(_told, doubts) if in_full else _first_told(doubts))]),
        *section("Changes to the model", list(decided)),
        *(["", *types(check["items"]).split("\n")] if tabled else section("Items", _by_type(check["items"], guessed))),
        *([] if in_full or (tabled and not guessed) else ["`--all` gives each item and change, with its reason."]),
        "",
        *table(_costs(check)).split("\n"),
    ]
    return lines_of(lines)


def _told(change: Record) -> str:
    return f"{change['item']}: {change['change']} ({change['reason']})"


def _named(changes: Iterable[Record]) -> str:
    names = list(dict.fromkeys(change["item"] for change in changes))
    return ", ".join(names[:MOST_NAMES]) + (f" and {len(names) - MOST_NAMES:,} more" * (len(names) > MOST_NAMES))


def _kinds(changes: Iterable[Record]) -> list[list[Record]]:
    """The rarest first, so that many routine changes cannot hide one that matters."""
    kinds: dict[str, list[Record]] = {}
    for change in changes:
        kinds.setdefault(change["change"], []).append(change)
    return sorted(kinds.values(), key=len)


def _first_told(changes: Iterable[Record]) -> Iterator[str]:
    for kind in _kinds(changes):
        yield from map(_told, kind[:MOST_TOLD])
        if rest := kind[MOST_TOLD:]:
            yield f"{_named(rest)}: likewise {rest[0]['change']}; `--all` has each one's remedy"


def _grouped(changes: Iterable[Record]) -> Iterator[str]:
    for first, *others in _kinds(changes):
        whose = f"{first['item']}: " if any(other["reason"] != first["reason"] for other in others) else ""
        yield f"{_named([first, *others])}: {first['change']} ({whose}{first['reason']})"


def _by_type(items: Sequence[Record], guessed: set[str]) -> list[str]:
    lines = []
    for kind in sorted({item["type"] for item in items}):
        own = [item for item in items if item["type"] == kind]
        inferred = sum(item["name"] in guessed for item in own)
        gaps = sum(item["missing"] or 0 for item in own)
        heading = f"{len(own):,} {kind}{f' ({inferred:,} inferred)' * bool(inferred)}, {count(gaps, 'gap')}"
        names = _named({"item": item["name"]} for item in own)
        lines += textwrap.wrap(f"{heading}: {names}", 116, subsequent_indent="  ", replace_whitespace=False)
    return lines


def _costs(check: Record) -> list[tuple[str, str]]:
    memory, disk = check["memory"], check["disk"]
    free = "" if disk["free"] is None else f" of {size(disk['free'])} free"
    where = "stream through Zarr" if check["streaming"] else "stay in memory"
    return [
        ("Work", f"{count(check['chunks'], 'chunk')} on {count(check['workers'], 'worker')}; chunks {where}"),
        (
            "Memory",
            f"{size(memory['peak'])} of a {size(memory['budget'])} budget; the least is {size(memory['least'])}",
        ),
        ("Disk", f"{size(disk['needed'])}{free}"),
        *_time(check),
    ]


def _time(check: Record) -> list[tuple[str, str]]:
    rows = [("Time", f"about {_span(*map(duration, check['seconds']))}, for {_span(*check['iterations'])} iterations")]
    if passes := check.get("passes"):
        each = duration(check["pass_seconds"])
        rows.append(("Passes", f"{_span(*map(round, passes))} for each imputation; one takes a worker {each}"))
    return rows


def _span(least: object, most: object) -> str:
    return f"{least}" if least == most else f"{least} to {most}"
