"""How imputations are stacked for each program, and what to type there to load them."""

import json
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path, PurePosixPath

import numpy as np
import polars as pl

from gerbil.data.dates import to_days
from gerbil.data.entries import is_text
from gerbil.errors import InputError
from gerbil.spec.survey import Value

from ...reading.codebook import Metadata
from .dataset import Dataset, DatasetColumn, Notes, by_position, without_special
from .stata import EPOCH, MI_NAME_LENGTH, NAMING

# Imputation k as a sheet of its own; 0 is the original data.
Imputed = Callable[[int], Dataset]


@dataclass(frozen=True)
class Stacking:
    marker: str  # the column that numbers the imputations
    row: str | None = None  # the column that numbers the rows within each
    with_original: bool = False


STACKED = Stacking("_imputation")
LAYOUTS = {
    "r": Stacking(".imp", ".id", with_original=True),
    "stata": Stacking("mi_m", "mi_id", with_original=True),
    "spss": Stacking("Imputation_", with_original=True),
    "sas": Stacking("_Imputation_"),
}


def stack(imputed: Imputed, imputations: int, layout: Stacking, scratch: Path) -> tuple[Dataset, list[str]]:
    """The stacked sheet and, if it holds the original data, the columns in which imputations differ from that."""
    first = imputed(1)
    added = [DatasetColumn(layout.marker, pl.Int32())]
    added += [DatasetColumn(layout.row, pl.Int64())] if layout.row else []
    for name in {column.name for column in added} & {column.name for column in first.columns}:
        raise InputError(
            f"The data has a column {name!r} of its own, and this layout adds one. "
            "Choose another with --for, or export each imputation with --imputation."
        )
    filled = _mark_filled(imputed, imputations, scratch) if layout.with_original else []

    def frames() -> Iterator[pl.DataFrame]:
        for k in range(0 if layout.with_original else 1, imputations + 1):
            done = 0
            for at, frame in enumerate(imputed(k).frames()):
                marks = [pl.repeat(k, frame.height, dtype=pl.Int32, eager=True)]
                marks += [pl.int_range(done + 1, done + 1 + frame.height, eager=True)] if layout.row else []
                done += frame.height
                yield by_position(chain(marks, frame if k else _blanked(frame, np.load(scratch / f"{at}.npy"))))

    return replace(first, columns=(*added, *first.columns), frames=frames), [first.columns[at].name for at in filled]


def _mark_filled(imputed: Imputed, imputations: int, scratch: Path) -> list[int]:
    """Save, for each batch, one bit a cell: whether some imputation differs from the original there."""
    anywhere: set[int] = set()
    for k in range(1, imputations + 1):
        for at, (original, frame) in enumerate(zip(imputed(0).frames(), imputed(k).frames(), strict=True)):
            bits = np.array([np.packbits(a.ne_missing(b).to_numpy()) for a, b in zip(original, frame, strict=True)])
            np.save(scratch / f"{at}.npy", bits if k == 1 else bits | np.load(scratch / f"{at}.npy"))
            anywhere.update(np.flatnonzero(bits.any(axis=1)).tolist())
    return sorted(anywhere)


def _blanked(original: pl.DataFrame, bits: np.ndarray) -> Iterator[pl.Series]:
    """These programs take a blank to mean "imputed", and would keep a code such as -9 as though it were an answer."""
    for values, own in zip(original, bits, strict=True):
        filled = pl.Series(np.unpackbits(own, count=len(values)).astype(bool))
        yield values.zip_with(~filled, values.clear(len(values))) if own.any() else values


def readable_by_r(dataset: Dataset, notes: Notes) -> Dataset:
    """Text that `read.csv` takes as it stands: one `.a` would turn a column of numbers into words."""

    def frames() -> Iterator[pl.DataFrame]:
        for frame in dataset.frames():
            yield by_position(map(without_special, frame, (column.item for column in dataset.columns)))

    for column in dataset.columns:
        if column.item.special:
            notes.add("Special missing values became NA (.dta keeps them apart) in", column.name)
    columns = tuple(replace(column, item=replace(column.item, special={})) for column in dataset.columns)
    return replace(dataset, columns=columns, frames=frames, blank="NA")


def with_numbered_levels(dataset: Dataset, levels: Mapping[str, Sequence[Value]], notes: Notes) -> Dataset:
    """The text columns among `levels` as labelled numbers 1, 2..., since Stata's mi works on numbers."""
    found = {
        at: dict.fromkeys(map(str, levels[column.name]))
        for at, column in enumerate(dataset.columns)
        if column.name in levels and is_text(column.dtype)
    }
    if not found:
        return dataset
    for frame in dataset.frames():
        for at, seen in found.items():
            seen.update(dict.fromkeys(frame.to_series(at).cast(pl.String).drop_nulls().unique().sort()))
    codes = {at: {level: code for code, level in enumerate(seen, 1)} for at, seen in found.items()}
    columns = list(dataset.columns)
    for at, own in codes.items():
        name, item = columns[at].name, columns[at].item
        labels: dict[Value, str] = {code: item.value_labels.get(level, level) for level, code in own.items()}
        columns[at] = DatasetColumn(name, pl.Int32(), Metadata(item.label, labels, item.measure))
        notes.add("Imputed text became labelled numbers, which Stata's mi needs, in", name)

    def frames() -> Iterator[pl.DataFrame]:
        for frame in dataset.frames():
            yield frame.with_columns(
                pl.nth(at).cast(pl.String).replace_strict(own, return_dtype=pl.Int32) for at, own in codes.items()
            )

    return replace(dataset, columns=tuple(columns), frames=frames)


def with_plain_numbers(dataset: Dataset, filled: Collection[str], notes: Notes) -> Dataset:
    """Those `filled` columns of a text file that Stata would read as words, as numbers: booleans, dates and times."""
    changed = {
        at: column
        for at, column in enumerate(dataset.columns)
        if column.name in filled and (column.dtype == pl.Boolean or column.dtype.is_temporal())
    }
    for column in changed.values():
        notes.add("Booleans, dates and times became the numbers that Stata holds for them, in", column.name)

    def number(values: pl.Series) -> pl.Series:
        if values.dtype == pl.Boolean:
            return values.cast(pl.Float64)
        days = to_days(values) + EPOCH * (values.dtype in (pl.Date, pl.Datetime))
        return days if values.dtype == pl.Date else (days * 86_400_000).round()

    def frames() -> Iterator[pl.DataFrame]:
        for frame in dataset.frames():
            yield by_position(number(values) if at in changed else values for at, values in enumerate(frame))

    columns = (replace(each, dtype=pl.Float64()) if at in changed else each for at, each in enumerate(dataset.columns))
    return replace(dataset, columns=tuple(columns), frames=frames)


def with_mi_names(dataset: Dataset, filled: Collection[str], notes: Notes) -> tuple[Dataset, dict[str, str]]:
    """Names that Stata takes, those of the `filled` columns short enough for mi; and each column's new name."""
    own = [column.name for column in dataset.columns]
    names = dict(zip(own, NAMING.fit(own, dict.fromkeys(filled, MI_NAME_LENGTH)), strict=True))
    notes.renamed |= {old: new for old, new in names.items() if old != new}
    columns = tuple(
        DatasetColumn(names[each.name], each.dtype, replace(each.item, label=each.item.label or each.name))
        if each.name in notes.renamed
        else each
        for each in dataset.columns
    )
    return replace(dataset, columns=columns), names


def load_in_r(file: str, renamed: Mapping[str, str]) -> str:
    path = json.dumps(file, ensure_ascii=False)
    # These formats spell missing text as empty text, which mice would take for an answer.
    plain = 'function(x) if (is.character(x)) factor(x, exclude = "") else haven::zap_labels(x)'
    by_haven = f"as.data.frame(lapply(haven::{{}}({{}}), {plain}), check.names = FALSE)"
    read = {
        ".csv": f"read.csv({path}, stringsAsFactors = TRUE)",
        ".tsv": f"read.delim({path}, stringsAsFactors = TRUE)",
        ".parquet": f"as.data.frame(arrow::read_parquet({path}))",
        ".dta": by_haven.format("read_dta", path),
        ".sav": by_haven.format("read_sav", path),
        ".xpt": by_haven.format("read_xpt", path),
    }[PurePosixPath(file).suffix.lower()]
    marks = "".join(f', {mark} = "{renamed[mark]}"' for mark in (".imp", ".id") if mark in renamed)
    return f"imputed <- mice::as.mids({read}{marks})"


def label_in_stata(dataset: Dataset, names: Collection[str]) -> Iterator[str]:
    """Commands that give these columns of a text file their value labels. Stata would expand $ and ` in a label."""
    for column in (column for column in dataset.columns if column.name in names):
        texts = {
            code: re.sub(r"[$`\\]|[^\S ]", " ", text).replace('"', "'")
            for code, text in column.item.value_labels.items()
        }
        yield f"label define {column.name} " + " ".join(f'{code} "{text}"' for code, text in texts.items())
        yield f"label values {column.name} {column.name}"


def load_in_stata(imputed: Sequence[str], passive: Sequence[str]) -> str:
    lists = {"imputed": imputed, "passive": passive}
    registered = "".join(f" {kind}({' '.join(names)})" for kind, names in lists.items() if names)
    return f"mi import flong, m(mi_m) id(mi_id){registered} clear"
