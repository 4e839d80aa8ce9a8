"""What the cells of a text column look like, and so which type the column has."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import polars as pl

from gerbil.discovery.words import SPECIAL_TAGS
from gerbil.errors import InputError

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
    plain: bool = True  # Polars can cast them to numbers as they stand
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
    groups = (
        pl.concat(_classify(distinct, declared))
        .sort("row")
        .group_by("column", "form", maintain_order=True)
        .agg(
            pl.col("len").sum(),
            text.head(EXAMPLES),
            pl.col("row").head(EXAMPLES),
            plain=text.cast(pl.Float64, strict=False).is_not_null().all(),
        )
    )
    for column, name, count, values, firsts, plain in groups.iter_rows():
        sighting = seen[column].setdefault(name, Sighting())
        sighting.count += count
        sighting.plain &= plain
        for value, row in zip(values, firsts, strict=True):
            if len(sighting.rows) < EXAMPLES or name in ("tag", "word"):
                sighting.rows.setdefault(value, row)


def _classify(distinct: pl.DataFrame, declared: list[str]) -> Iterator[pl.DataFrame]:
    """Each test sees only what the earlier ones left, which in most files is soon nothing."""
    text = pl.col("value")
    signed = text.str.replace("\u2212", "-", literal=True)
    iso = text.str.contains(r"^[0-9]{4}-[0-9]{2}-[0-9]{2}([T ][0-9:]{8}(\.[0-9]{1,6})?)?$")
    tests = {
        **({"word": pl.format("{} {}", "column", "value").is_in(declared)} if declared else {}),
        "huge": text.str.contains(r"^[+-]?[1-9][0-9]{18,}$") & text.cast(pl.Int64, strict=False).is_null(),
        **{name: signed.str.contains(f"^(?:{pattern})$") for name, pattern in FORMS.items()},
        "blank": text.is_in(BLANKS),
        "n/a": text.is_in(NOT_AVAILABLE),
        "tag": text.is_in([*SPECIAL_TAGS, *map(str.upper, SPECIAL_TAGS)]),
        "date": iso & as_date(text).is_not_null(),
        "moment": iso & as_moment(text).is_not_null(),
        "text": text.is_not_null(),
    }
    for name, test in tests.items():
        fits = distinct.select(test).to_series()
        yield distinct.filter(fits).with_columns(form=pl.lit(name))
        distinct = distinct.filter(~fits)
        if distinct.is_empty():
            return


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
