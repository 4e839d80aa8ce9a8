"""What the cells of a text column look like, and so which type the column has."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import polars as pl

from gerbil.errors import InputError

from .codebook import SPECIAL_TAGS

BLANKS = ("NA", ".", "NaN", "nan", "NAN", "NULL", "null", "<NA>", "#N/A", "#NULL!", "\\N")
NOT_AVAILABLE = ("N/A", "n/a", "N/a", "n.a.", "N.A.")
GROUPING = "[ '\u2019\xa0\u202f\u2009]"
_EXPONENT = "([eE][+-]?[0-9]+)"
# The first pattern that fits names the form. A form with "either" in its name depends on the decimal mark.
FORMS = {
    "whole": rf"[+-]?(0|[1-9][0-9]*|[1-9][0-9]{{0,2}}({GROUPING}[0-9]{{3}})+)",
    "padded": r"[+-]?0[0-9]+",
    "either.": r"[+-]?[1-9][0-9]{0,2}\.[0-9]{3}",
    "either,": r"[+-]?[1-9][0-9]{0,2},[0-9]{3}",
    "exponent": rf"[+-]?([0-9]+{_EXPONENT}|(?i:inf|infinity))",
    ".": rf"[+-]?(([0-9]+\.[0-9]*|\.[0-9]+){_EXPONENT}?|[0-9]{{1,3}}((,|{GROUPING})[0-9]{{2,3}})*(,|{GROUPING})[0-9]{{3}}(\.[0-9]*)?)",  # noqa: E501
    ",": rf"[+-]?([0-9]*,[0-9]+{_EXPONENT}?|[0-9]{{1,3}}((\.|{GROUPING})[0-9]{{3}})+(,[0-9]*)?)",
    "truth": "(?i:true|false)",
    "bracket": r"([<>≤≥]=? ?[0-9.,]+|[0-9]+ ?(\+|or more|or less|(-|to) ?[0-9]+))",
    "amount": r"[-(]?([$€£¥] ?-?[0-9][0-9., ]*|[0-9][0-9., \xa0]*[%$€£¥]|[0-9][0-9.,]*\))\)?",
}
NUMBERS = ("whole", "padded", "huge", "either.", "either,", "exponent", ".", ",")
MOMENT = "%Y-%m-%d %H:%M:%S%.f"
EXAMPLES = 25


@dataclass
class Sighting:
    """The cells of one form in one column."""

    count: int = 0
    rows: dict[str, int] = field(default_factory=dict)  # the first few distinct values, and where each first occurs

    @property
    def first(self) -> tuple[str, int]:
        return next(iter(self.rows.items()))


Forms = dict[str, Sighting]


def as_date(text: pl.Expr) -> pl.Expr:
    return text.str.to_date("%Y-%m-%d", strict=False)


def as_moment(text: pl.Expr) -> pl.Expr:
    with_time = text.str.replace("T", " ", literal=True).str.replace(r"^(.{10})$", "$1 00:00:00")
    return with_time.str.to_datetime(MOMENT, time_unit="us", strict=False)


def tally_forms(cells: pl.DataFrame, rows: pl.Series, words: Mapping[str, list[str]], seen: dict[str, Forms]) -> None:
    """Add a batch of trimmed cells, numbered by `rows`, to `seen`. `words` are each column's declared codes."""
    text = pl.col("value")
    distinct = (
        cells.with_columns(row=rows)
        .unpivot(index="row", variable_name="column")
        .filter(text != "")
        .group_by("column", "value")
        .agg(pl.len(), pl.col("row").min())
    )
    declared = [f"{column} {word}" for column, each in words.items() for word in each]
    form = (
        pl.when(pl.format("{} {}", "column", "value").is_in(declared) if declared else pl.lit(False))
        .then(pl.lit("word"))
        .when(text.is_in(BLANKS))
        .then(pl.lit("blank"))
        .when(text.is_in(NOT_AVAILABLE))
        .then(pl.lit("n/a"))
        .when(text.is_in([*SPECIAL_TAGS, *map(str.upper, SPECIAL_TAGS)]))
        .then(pl.lit("tag"))
        .when(text.str.contains(r"^[+-]?[1-9][0-9]{18,}$") & text.cast(pl.Int64, strict=False).is_null())
        .then(pl.lit("huge"))
    )
    signed = text.str.replace("\u2212", "-", literal=True)
    for name, pattern in FORMS.items():
        form = form.when(signed.str.contains(f"^(?:{pattern})$")).then(pl.lit(name))
    dated = pl.when(text.str.contains(r"^[0-9]{4}-[0-9]{2}-[0-9]{2}([T ][0-9:]{8}(\.[0-9]{1,6})?)?$")).then(text)
    form = form.when(as_date(dated).is_not_null()).then(pl.lit("date"))
    form = form.when(as_moment(dated).is_not_null()).then(pl.lit("moment"))
    groups = (
        distinct.with_columns(form=form.otherwise(pl.lit("text")))
        .sort("row")
        .group_by("column", "form", maintain_order=True)
        .agg(pl.col("len").sum(), text.head(EXAMPLES), pl.col("row").head(EXAMPLES))
    )
    for column, name, count, values, firsts in groups.iter_rows():
        sighting = seen[column].setdefault(name, Sighting())
        sighting.count += count
        for value, row in zip(values, firsts, strict=True):
            if len(sighting.rows) < EXAMPLES or name in ("tag", "word"):
                sighting.rows.setdefault(value, row)


def count(forms: Forms, names: tuple[str, ...]) -> int:
    return sum(forms[name].count for name in names if name in forms)


def find_decimal(columns: Mapping[str, Forms], separator: str, file: str, warnings: list[str]) -> str:
    """The decimal mark of a file, from its columns of numbers."""

    def witness(form: str) -> str | None:
        for name, forms in columns.items():
            if form in forms:
                value, row = forms[form].first
                return f"{value!r} (column {name!r}, row {row:,})"
        return None

    point, comma = witness("."), witness(",")
    setting = 'Under input, set `decimal: "."` or `decimal: ","`'
    if point and comma:
        weights = {mark: sum(count(forms, (mark,)) for forms in columns.values()) for mark in ".,"}
        if min(weights.values()) < 0.02 * max(weights.values()):
            return max(weights, key=lambda mark: weights[mark])  # the few others are then reported as unreadable
        raise InputError(f"{file} has both {point} and {comma}, so its decimal mark is unclear. {setting}.")
    if comma and (grouped := witness("either.")):
        warnings.append(f"{file} has decimal commas, so the point in {grouped} was taken to mark thousands.")
    elif comma and separator == ",":
        warnings.append(f"{file}: {comma} was read as a number. If it is a list, declare the column `categorical`.")
    if point or comma:
        return "." if point else ","
    if unclear := witness("either,") or (separator == ";" and witness("either.")):
        raise InputError(f"{file}: the mark in {unclear} may set off decimals or thousands. {setting}.")
    return "."
