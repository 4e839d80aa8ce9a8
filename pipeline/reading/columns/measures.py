"""What labels and measurement levels say about a variable's type, and what is odd about its levels."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from gerbil.discovery.census import ValueCounts
from gerbil.discovery.scales import labels_are_graded
from gerbil.spec.survey import Kind

from ..codebook import Metadata

MOST_LEVELS = 50
MOST_UNLABELLED_CATEGORIES = 12
ID_LABEL = re.compile(
    r"(?i)\b(identif(ier|ication)|serial|id"
    r"|(sequence|family|household|case|person|respondent|interview) (number|no|nr))\b"
)


def is_labelled_identifier(item: Metadata, tally: ValueCounts, rows: int) -> bool:
    """The label says so, and the column has many whole numbers and no blank."""
    many = not tally.complete or len(tally.counts) >= max(30, rows / 20)
    whole = all(type(value) is int for value in tally.counts)
    return bool(ID_LABEL.search(item.label or "")) and many and whole and tally.total == rows


def type_from_file(item: Metadata, answers: Sequence[Any]) -> Kind | None:
    """None leaves the type to inference, as does `scale`, which many writers put on every number."""
    if not 2 < len(answers) <= MOST_LEVELS or isinstance(answers[0], str):
        return None
    if item.measure == "ordinal":
        return "ordinal"
    labels = [item.value_labels[answer] for answer in answers if answer in item.value_labels]
    if len(labels) < 0.8 * len(answers):
        # SPSS calls any column of few numbers nominal until told otherwise, so only a short list is believed.
        believed = item.measure == "nominal" and not labels and len(answers) <= MOST_UNLABELLED_CATEGORIES
        return "categorical" if believed and all(isinstance(answer, int) and answer > 0 for answer in answers) else None
    return "ordinal" if labels_are_graded(labels) and item.measure != "nominal" else "categorical"


def level_warnings(name: str, answers: Sequence[Any]) -> Iterator[str]:
    if any(isinstance(answer, float) and 5e-79 < answer < 6e-79 for answer in answers):
        yield (
            f"Column {name!r} holds 5.4e-79, which is what some programs make of a zero in a SAS transport file. "
            "A rule that compares it with 0 will not hold. Read the .xpt itself, or replace the value by 0."
        )
    alike: dict[str, list[str]] = {}
    for answer in answers:
        if isinstance(answer, str):
            alike.setdefault(" ".join(answer.casefold().split()), []).append(answer)
    if twins := [" and ".join(map(repr, group)) for group in alike.values() if len(group) > 1]:
        yield (
            f"Column {name!r} has levels that differ only by case or spacing: {'; '.join(twins[:5])}. "
            "They count as different answers. If they are the same, spell them alike in the file."
        )
