"""One column of text cells: whether it holds numbers, how to convert it, and what to say about it."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import polars as pl

from gerbil.errors import InputError
from gerbil.spec.survey import Survey, Variable
from gerbil.table.planning.inference import DATE

from ..codebook import STAND_INS
from ..formats.heading import PADDING
from .codes import word_stand_ins
from .spelling import BLANKS, GROUPING, NOT_AVAILABLE, NUMBERS, Forms, as_date, as_moment, count

NOT_ANSWERS = ("blank", "n/a", "tag", "word")
SCALE_POINTS = 20


class StrayText(InputError):
    """Text in columns of numbers. `values` has the first few of each column, so that a config can declare them."""

    def __init__(self, message: str, values: Mapping[str, list[str]] | None = None) -> None:
        super().__init__(message)
        self.values = values or {}


@dataclass(frozen=True)
class TextColumn:
    key: str  # its position, which names it in the parts of cells
    name: str
    long_name: str
    variable: Variable
    is_id: bool
    forms: Forms = field(default_factory=dict)


def refuse_label_rows(columns: list[TextColumn], file: str) -> None:
    """Web survey tools put the questions' wording under the names, where it would pass for a respondent."""
    counted = [column.forms for column in columns if count(column.forms, NUMBERS) > 2]
    rows = [max(forms["text"].rows.values()) for forms in counted if "text" in forms and forms["text"].count <= 3]
    rows = [row for row in rows if row <= 3]
    if len(rows) > max(1, len(counted) / 2):
        raise InputError(
            f"{file} has words under the names of its columns of numbers. If they are labels or units, "
            f"set `label_rows: {max(rows)}` under input to leave them out; if they are data, `label_rows: 0`."
        )


def is_numeric(column: TextColumn) -> bool:
    """Whether the column is meant to hold numbers, even if some cells do not."""
    forms, kind = column.forms, column.variable.type
    numbers = count(forms, NUMBERS)
    others = count(forms, tuple(set(forms) - {*NUMBERS, *NOT_ANSWERS}))
    if column.is_id:
        return set(forms) <= {"whole", "blank"} and all(map(str.isdigit, _examples(forms, ("whole",))))
    if kind in ("continuous", "semicontinuous"):
        return not (kind == "continuous" and _holds_dates(forms))
    fractions = count(forms, ("either.", "either,", ".", ","))
    if "huge" in forms or ("padded" in forms and not fractions) or (kind == "categorical" and "," in forms):
        return False
    if not others:
        return bool(numbers) or set(forms) <= set(NOT_ANSWERS)
    if kind is not None or column.variable.levels:
        return False
    if len(_examples(forms, NUMBERS)) > SCALE_POINTS:
        return numbers > others or (numbers > others / 20 and len(_examples(forms, ("text",))) < 5 and "text" in forms)
    # On a short scale, "5+" is an answer, and so is a word that recurs.
    return others > count(forms, ("bracket",)) and others <= min(4, max(0.02 * numbers, numbers > 2))


def _holds_dates(forms: Forms) -> bool:
    filled = set(forms) - {"blank", "n/a"}
    return bool(filled) and filled <= {"date", "moment"}


def _examples(forms: Forms, names: tuple[str, ...]) -> dict[str, int]:
    rows = {value: row for name in names if name in forms for value, row in forms[name].rows.items()}
    return dict(sorted(rows.items(), key=lambda pair: pair[1]))


def stray_forms(column: TextColumn, decimal: str) -> tuple[str, ...]:
    readable = {*NUMBERS, *NOT_ANSWERS} - {"," if decimal == "." else "."}
    return tuple(set(column.forms) - readable)


def refuse_strays(columns: list[TextColumn], decimal: str, file: str) -> None:
    problems = []
    values: dict[str, list[str]] = {}
    for column in columns:
        if strays := stray_forms(column, decimal):
            examples = _examples(column.forms, strays)
            values.setdefault(column.long_name, []).extend(examples)
            value, row = next(iter(examples.items()))
            more = count(column.forms, strays) - 1
            problems.append(
                f"{file}, data row {row:,}, column {column.name!r}: {value[:60]!r} is not a number"
                + (f" with the decimal mark {decimal!r} (input.decimal)" if {".", ","} & set(strays) else "")
                + (" (dates are imputed if all are written as 2024-01-31)" if DATE.fullmatch(value) else "")
                + (f", nor {'are' if more > 1 else 'is'} {more:,} more" if more else "")
                + f". Correct it, or under variables list it in `missing` or `skipped` of {column.long_name!r}, "
                "or declare that column `categorical` or `ignore`."
            )
    if problems:
        raise StrayText("\n".join(problems), values)


def stand_ins(column: TextColumn, survey: Survey) -> dict[str, int]:
    codes = word_stand_ins(survey) | STAND_INS
    return {text: codes[spelling_of(text)] for text in _examples(column.forms, ("tag", "word"))}


def spelling_of(text: str) -> str:
    return text.lower() if text.lower() in STAND_INS else text


def as_number(column: TextColumn, decimal: str, special: Mapping[str, int]) -> pl.Expr:
    cell = pl.col(column.key).str.strip_chars(PADDING)
    fractional = count(column.forms, (decimal, f"either{decimal}", "exponent", "huge"))
    dtype = pl.Float64 if fractional or not count(column.forms, NUMBERS) else pl.Int64
    digits: pl.Expr = pl.when(~cell.is_in(["", *BLANKS, *NOT_AVAILABLE, *special])).then(cell)
    thousands = "," if decimal == "." else r"\."
    digits = digits.str.replace_all(f"{thousands}|{GROUPING}", "").str.replace_many([",", "\u2212"], [".", "-"])
    number = digits.cast(dtype)
    plain = all(column.forms[form].plain for form in NUMBERS if form in column.forms)
    if plain and not special and (decimal == "." or "either." not in column.forms):
        # Every cell has been vetted, so only blanks fail this much faster cast.
        number = cell.cast(dtype, strict=False)
        number = number.fill_nan(None) if dtype == pl.Float64 else number
    return number.fill_null(cell.replace_strict(special, default=None, return_dtype=dtype)) if special else number


def as_other(column: TextColumn, words: list[str]) -> pl.Expr:
    kept = {*words, *(column.variable.levels or ()), *(("NA", "NAN", "NULL") if column.is_id else ())}
    cell = pl.col(column.key).str.strip_chars(PADDING)
    text = pl.when(~cell.is_in([each for each in ("", *BLANKS, *NOT_AVAILABLE) if each not in kept])).then(cell)
    forms = set(column.forms) - {"blank", "n/a"}
    if not column.is_id and not any(isinstance(level, str) for level in column.variable.levels or ()):
        if forms == {"truth"}:
            return text.str.to_lowercase() == "true"
        if _holds_dates(column.forms) and column.variable.type in (None, "ignore", "continuous"):
            return as_moment(text) if "moment" in forms else as_date(text)
    if column.variable.type == "ignore":
        return pl.when(pl.col(column.key) != "").then(pl.col(column.key))
    return text.str.normalize("NFC")


def remarks(column: TextColumn, numeric: bool) -> Iterator[str]:
    forms, name = column.forms, column.name
    if column.variable.type == "ignore" or column.is_id:
        return
    levels = column.variable.levels or ()
    if "n/a" in forms and (word := forms["n/a"].first[0]) not in levels:
        yield (
            f"Column {name!r}: {word!r} was read as a blank, to be imputed. If it means that the question does not "
            f'apply, add `skipped: ["{word}"]` under input or to the variable.'
        )
    initials = [text for text in _examples(forms, ("text",)) if re.fullmatch("[A-Z]{2}", text)]
    if len(initials) > 1 and "NA" in _examples(forms, ("blank",)) and "NA" not in levels:
        yield f"Column {name!r}: 'NA' was read as a blank. If it is an answer like {initials[0]!r}, list its `levels`."
    if not numeric and column.variable.type is None:
        if "padded" in forms and set(forms) <= {*NUMBERS, *NOT_ANSWERS}:
            yield (
                f"Column {name!r} stays text, to keep the zeros of {forms['padded'].first[0]!r}. "
                "If it is a quantity, declare it `continuous`."
            )
        elif count(forms, NUMBERS) > count(forms, ("text",)) > 0:
            value, row = forms["text"].first
            yield (
                f"Column {name!r} is mostly numbers, but is text because of {value[:60]!r} in row {row:,}. "
                "If that is no answer, list it under `missing` or `skipped`; if it is, declare the column's type."
            )
        elif count(forms, ("amount",)) > count(forms, ("text",)):
            yield (
                f"Column {name!r} stays text, because of the sign in {forms['amount'].first[0]!r}. "
                "If it is a quantity, save it as plain numbers."
            )
