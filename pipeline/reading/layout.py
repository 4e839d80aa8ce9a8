"""Several files, or a wide one, arranged as one long table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

import numpy as np
import polars as pl

from gerbil.errors import InputError, nearest
from gerbil.spec.survey import Survey, Variable

from .columns.drift import common_type, recast
from .columns.naming import Names, spare_name
from .parts import FileTable, Span, batch_rows, batches, column_batches, count_rows, divide
from .source import Source, Wave

JOIN_ADVICE = "If they are modules of one survey, name one in input.path and the others in input.join (--join)."


@dataclass(frozen=True)
class Origin:
    """A column of one file."""

    sheet: FileTable
    name: str
    dtype: pl.DataType
    long_name: str
    wave: Wave | None
    recoded: Mapping[float, int] = field(default_factory=dict)  # its own codes that are answers in other waves

    def values(self) -> Iterator[pl.Series]:
        return column_batches(self.sheet.parts, self.name)


@dataclass(frozen=True)
class Layout:
    kind: Literal["long", "wide", "files"]
    sheets: Sequence[FileTable]
    origins: Sequence[Origin]
    schema: Mapping[str, pl.DataType]
    waves: tuple[Wave, ...]
    survey: Survey

    def is_ready(self) -> bool:
        """Whether the sheets' parts are the long table as they lie."""
        columns = list(self.schema.items())
        same = all(list(sheet.schema.items()) == columns for sheet in self.sheets)
        return self.kind == "long" and same and not any(origin.recoded for origin in self.origins)

    def by_sheet(self) -> list["Layout"]:
        """Each sheet's own share."""
        origins: dict[int, list[Origin]] = {id(sheet): [] for sheet in self.sheets}
        for origin in self.origins:
            origins[id(origin.sheet)].append(origin)
        return [replace(self, sheets=[sheet], origins=origins[id(sheet)]) for sheet in self.sheets]


def by_item(origins: Sequence[Origin]) -> dict[str, list[Origin]]:
    groups: dict[str, list[Origin]] = {}
    for origin in origins:
        groups.setdefault(origin.long_name, []).append(origin)
    return groups


def arrange(sheets: Sequence[FileTable], source: Source, survey: Survey, names: Names, warnings: list[str]) -> Layout:
    origins = []
    for sheet in sheets:
        schema = sheet.schema
        places = names.place(schema.names(), sheet.wave, sheet.name)
        origins += [Origin(sheet, *column, *place) for column, place in zip(schema.items(), places, strict=True)]
    items = by_item(origins)
    types = {
        name: common_type(name, [(each.dtype, each.values) for each in group], name in survey.ids, warnings)
        for name, group in items.items()
    }
    for name in survey.ids:
        check_ids(name, sheets, items.get(name, []))
    unnamed = {each.long_name: Variable(type="ignore") for each in origins if each.name in each.sheet.unnamed}
    survey = replace(
        survey, variables={k: v for k, v in unnamed.items() if k not in survey.ids} | dict(survey.variables)
    )
    waves = tuple(dict.fromkeys(origin.wave for origin in origins if origin.wave is not None))
    if not waves:
        partial_items = [name for name, group in items.items() if len(group) < len(sheets)]
        if partial_items:
            _refuse_modules(sheets, survey, items)
            modules = 2 * len(partial_items) >= len(items)
            warnings.append(
                f"Not every file has the columns {partial_items[:10]}. They are blank for the others' rows."
                + f" {JOIN_ADVICE}" * modules
            )
        return Layout("long", sheets, origins, types, (), survey)
    numbered = all(isinstance(wave, int) for wave in waves)
    waves = tuple(sorted(waves)) if numbered else waves
    # Named waves keep the order in which they were given: pre, post.
    wave_type = pl.Int64() if numbered else pl.Enum([str(wave) for wave in waves])
    plan = _files if isinstance(source.path, Mapping) else _wide
    kind, survey = plan(survey, items, warnings)
    keys = {name: types.get(name, pl.Int64()) for name in survey.ids} | {str(survey.wave): wave_type}
    return Layout(kind, sheets, origins, keys | {k: v for k, v in types.items() if k not in keys}, waves, survey)


def _wide(survey: Survey, items: dict[str, list[Origin]], warnings: list[str]) -> tuple[Literal["wide"], Survey]:
    if survey.wave in items:
        raise InputError("input.wave is for long data and input.wave_pattern for wide data. Drop one of them.")
    variables = dict(survey.variables)
    waves = {origin.wave for group in items.values() for origin in group} - {None}
    for name, (first, *others) in items.items():
        declared = variables.get(name, Variable())
        if first.wave is not None and (absent := waves - {origin.wave for origin in (first, *others)}):
            variables[name] = replace(declared, absent_waves=tuple(sorted(map(str, absent))))
        if first.wave is None and name not in (*survey.ids, survey.weight) and not declared.derived:
            if declared.constant is False:
                raise InputError(
                    f"{name!r} has one column for all waves, so it cannot have `constant: false`. Drop it."
                )
            variables[name] = declared if declared.type == "ignore" else replace(declared, constant=True)
        if first.wave is None and name == f"{first.name}_fixed":
            warnings.append(
                f"{first.name!r} is both a column and a series of waves. The config calls the column {name!r}."
            )
        if first.wave is not None and first.name in survey.variables and first.name not in items:
            raise InputError(f"{first.name!r} is one wave of {name!r}. Under variables, write {name!r} for all waves.")
    id, wave = survey.id or spare_name("respondent", items), survey.wave or spare_name("wave", items)
    return "wide", replace(survey, variables=variables, id=id, wave=wave)


def _files(survey: Survey, items: dict[str, list[Origin]], _: list[str]) -> tuple[Literal["files"], Survey]:
    if not survey.id:
        raise InputError("With a file per wave, input.id must name the column that links a respondent's rows.")

    def disagrees(origin: Origin) -> bool:
        return any((recast(part.unique(), pl.String()) != str(origin.wave)).any() for part in origin.values())

    wave = survey.wave or "wave"
    if wrong := next(filter(disagrees, items.get(wave, ())), None):
        if survey.wave:
            raise InputError(
                f"{wrong.sheet.name} is listed as wave {wrong.wave}, but its column {wave!r} says otherwise. "
                "Correct input.path, or drop input.wave."
            )
        wave = spare_name(wave, items)
    return "files", replace(survey, wave=wave)


def _refuse_modules(sheets: Sequence[FileTable], survey: Survey, items: dict[str, list[Origin]]) -> None:
    """Files with different columns and the same respondents cannot be stacked. Their first rows show that."""
    keys = [items.get(name, []) for name in survey.keys]
    if not survey.ids or any(len(origins) < len(sheets) for origins in keys):
        return
    seen: dict[tuple, str] = {}
    for origins in zip(*keys, strict=True):
        rows = set(zip(*(recast(next(each.values()).head(1000), pl.String()) for each in origins), strict=True))
        if shared := rows & seen.keys():
            raise InputError(
                f"{seen[shared.pop()]} and {origins[0].sheet.name} have different columns for the same respondents, "
                f"and the files of input.path are stacked. {JOIN_ADVICE}"
            )
        seen |= dict.fromkeys(rows, origins[0].sheet.name)


def check_ids(name: str, sheets: Sequence[FileTable], origins: Sequence[Origin]) -> None:
    """Refuse files that lack an id column, or that would not link by it."""
    for sheet in sheets:
        if not any(origin.sheet is sheet for origin in origins):
            raise InputError(f"input.id: {sheet.name} has no column {name!r}. {nearest(name, sheet.schema)}")
    texts = [origin for origin in origins if origin.dtype == pl.String]
    numbers = [origin for origin in origins if origin.dtype.is_numeric()]
    padded = [part.filter(part.str.contains("^0[0-9]+$")) for origin in texts if numbers for part in origin.values()]
    if padded and len(unpadded := pl.concat(padded).str.strip_chars_start("0")):
        for origin in numbers:
            if any(recast(part, pl.String()).is_in(unpadded.implode()).any() for part in origin.values()):
                raise InputError(
                    f"The id {name!r} has leading zeros in {texts[0].sheet.name} and has lost them in "
                    f"{origin.sheet.name}, so the files would not link. Save it the same way in both."
                )


def long_spans(layout: Layout, cells: int) -> Iterator[tuple[Layout, Span]]:
    """The rows of each sheet in spans of about so many cells, with that sheet's share of the layout."""
    done = 0
    for own in layout.by_sheet():
        parts = own.sheets[0].parts
        yield from ((own, Span(done + span.start, span.parts)) for span in divide(parts, cells))
        done += count_rows(parts)


def long_frames(layout: Layout, span: Span) -> Iterator[pl.DataFrame]:
    """One of `long_spans` in batches. A wide row becomes consecutive rows, one for each wave."""
    done, waves = span.start, layout.waves if layout.kind == "wide" else (layout.sheets[0].wave,)
    for batch in batches(span.parts, rows=batch_rows(len(waves) * len(layout.schema))):
        frame = pl.concat(map(partial(_one_wave, layout, batch, done), waves))
        done += batch.height
        yield frame[np.arange(frame.height).reshape(len(waves), -1).T.ravel()] if len(waves) > 1 else frame


def _one_wave(layout: Layout, batch: pl.DataFrame, done: int, wave: Wave | None) -> pl.DataFrame:
    columns = {}
    if layout.kind == "wide":
        columns[layout.survey.ids[0]] = pl.int_range(done + 1, done + 1 + batch.height, eager=True)
    for origin in layout.origins:
        if origin.wave in (None, wave):
            values = batch.get_column(origin.name).alias("")
            columns[origin.long_name] = values.replace(origin.recoded) if origin.recoded else values
    if wave is not None:
        columns[str(layout.survey.wave)] = pl.repeat(str(wave), batch.height, eager=True)
    blank = pl.repeat(None, batch.height, eager=True)
    return pl.DataFrame([recast(columns.get(name, blank), dtype).alias(name) for name, dtype in layout.schema.items()])
