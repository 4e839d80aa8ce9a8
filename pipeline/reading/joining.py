"""`input.join`: further items of the same respondents, matched on id and wave in bounded memory.

It is a partitioned hash join. The keys of the main files and the rows of a module are dealt into buckets by the hash of
the key. Each bucket is joined in memory, and its rows are dealt to the batches of the main files, whose order is kept.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from gerbil.errors import InputError
from gerbil.spec.survey import Survey

from ..store.path import StoragePath
from ..store.pieces import Piece, deal, read_pieces, write_pieces
from .columns.drift import recast
from .columns.naming import Names, spare_name
from .documentation import merge_items, separate_codes
from .layout import Layout, Origin, arrange, check_ids, long_frames, long_spans
from .parts import BATCH_CELLS, FileTable, batches, count_batches, count_rows, write_parts
from .source import Source

SEPARATOR = "\x1f"


class _Buckets:
    """Frames on disk, by receiver."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._written = StoragePath.of(folder), 0
        self._pieces: dict[int, list[Piece]] = defaultdict(list)

    def add(self, frame: pl.DataFrame, receivers: pl.Series) -> None:
        if frame.height:
            self._written += 1
            for k, piece in write_pieces(self._folder, str(self._written), deal(frame, receivers)).items():
                self._pieces[k].append(piece)

    def take(self, k: int, schema: Mapping[str, pl.DataType]) -> pl.DataFrame:
        pieces = self._pieces.pop(k, None)
        return read_pieces(self._folder, pieces) if pieces else pl.DataFrame(schema=schema)


@dataclass(frozen=True)
class _Main:
    """A file of `input.path`."""

    sheet: FileTable
    own: Mapping[str, str]  # its columns, by the lower-case form of the names that the config uses

    def key(self, frame: pl.DataFrame, keys: Sequence[str], wave: str) -> pl.Series:
        return _key(
            pl.repeat(str(self.sheet.wave), frame.height, eager=True)
            if name == wave and self.sheet.wave is not None
            else frame.get_column(self.own[name.lower()])
            for name in keys
        )


def _key(columns: Iterable[pl.Series]) -> pl.Series:
    """As text, since 7 in one format is 7.0 in another. Null if any part is."""
    parts = {str(at): recast(column.alias(""), pl.String()) for at, column in enumerate(columns)}
    return pl.DataFrame(parts).select(key=pl.concat_str(pl.all().str.replace(r"\.0+$", ""), separator=SEPARATOR))["key"]


def split_modules(files: Sequence[FileTable], survey: Survey) -> list[list[FileTable]]:
    """The files of one entry of `input.join`. Those with mostly the same columns, or one for each wave, are stacked."""
    modules: list[tuple[set[str], list[FileTable]]] = []
    for file in files:
        own = {name.lower() for name in file.schema} - {name.lower() for name in survey.keys}
        alike = (held for names, held in modules if file.wave is not None or 2 * len(own & names) > len(own | names))
        if module := next(alike, None):
            module.append(file)
        else:
            modules.append((own, [file]))
    return [module for _, module in modules]


def join_module(
    sheets: Sequence[FileTable], module: Sequence[FileTable], source: Source, survey: Survey, folder: Path
) -> list[FileTable]:
    """`sheets` with the columns of one entry of `input.join`, whose own `source` is given, and with its warnings."""
    wave, name, by_wave = survey.wave or "wave", module[0].name, isinstance(source.path, Mapping)
    warnings = [warning for sheet in module for warning in sheet.warnings]
    spelling = Names(source.wave_pattern if by_wave else None, survey, several=True)
    layout = separate_codes(arrange(module, source, survey, spelling, warnings))
    mains = [_main(sheet, source.wave_pattern, survey) for sheet in sheets]
    has_waves = all(main.sheet.wave is not None or (survey.wave and wave.lower() in main.own) for main in mains)
    if by_wave and not has_waves:
        raise InputError(f"input.join has a file per wave ({name}), but the rows of input.path have no wave.")
    keys = [*survey.ids, *[wave] * (has_waves and wave in layout.schema)]
    for key in survey.ids:
        own = [_origin(main, key) for main in mains if key.lower() in main.own]
        check_ids(key, [*sheets, *module], [*own, *(each for each in layout.origins if each.long_name == key)])

    columns = [column for column in layout.schema if column not in keys]
    matches = _match(mains, layout, keys, wave, columns, folder, warnings)
    taken = [column for sheet in sheets for column in sheet.schema]
    clashing = [column for column in columns if any(column.lower() in main.own for main in mains)]
    names = {column: column for column in columns} | {
        column: spare_name(f"{column}_{name.partition('.')[0]}", [*taken, *columns]) for column in clashing
    }
    differing: set[str] = set()
    widened = [
        write_parts(_widen(main, matches, names, clashing, differing), folder, f"joined-{at}")
        for at, main in enumerate(mains)
    ]
    if copies := [column for column in clashing if column not in differing]:
        warnings.append(f"{name} repeats the columns {copies} with the same values, so they are kept once.")
        names = {column: names[column] for column in columns if column not in copies}
        for at, (sheet, parts) in enumerate(zip(sheets, widened, strict=True)):
            widened[at] = write_parts(batches(parts, [*sheet.schema, *names.values()]), folder, f"kept-{at}")
    if differing:
        renamed = ", ".join(f"{column!r} is now {names[column]!r}" for column in clashing if column in differing)
        warnings.append(f"{name} has other values under names that are taken, so both columns are kept: its {renamed}.")

    items = merge_items(layout, warnings)
    if module[0].format != sheets[0].format:  # display formats are in the dialect of input.path
        items = {column: replace(item, format=None) for column, item in items.items()}
    unnamed = [names[column] for sheet in module for column in sheet.unnamed if column in names]
    return [
        replace(
            sheet,
            parts=parts,
            items={**sheet.items, **{names[column]: items[column] for column in names}},
            warnings=(*sheet.warnings, *warnings),
            unnamed=(*sheet.unnamed, *unnamed),
        )
        for sheet, parts in zip(sheets, widened, strict=True)
    ]


def _main(sheet: FileTable, pattern: str | None, survey: Survey) -> _Main:
    columns = sheet.schema.names()
    places = Names(None if sheet.wave is None else pattern, survey, several=True).place(columns, sheet.wave, sheet.name)
    return _Main(sheet, {long.lower(): column for column, (long, _) in zip(columns, places, strict=True)})


def _origin(main: _Main, key: str) -> Origin:
    column = main.own[key.lower()]
    return Origin(main.sheet, column, main.sheet.schema[column], key, main.sheet.wave)


def _match(
    mains: Sequence[_Main],
    layout: Layout,
    keys: Sequence[str],
    wave: str,
    columns: Sequence[str],
    folder: Path,
    warnings: list[str],
) -> Iterator[pl.DataFrame]:
    """For each batch of the main files, the module's rows that belong to it: "row", then `columns` by position."""
    own_parts = [part for main in mains for part in main.sheet.parts]
    module_parts = [part for sheet in layout.sheets for part in sheet.parts]
    count = 2 * count_batches(module_parts) + count_batches(own_parts, columns=8)
    wanted, offered, found = (_Buckets(folder / stage) for stage in ("wanted", "offered", "found"))
    numbered = enumerate((main, frame) for main in mains for frame in batches(main.sheet.parts))
    for batch, (main, frame) in numbered:
        rows = pl.DataFrame({"key": main.key(frame, keys, wave)}).with_row_index("row").drop_nulls()
        wanted.add(rows.with_columns(batch=pl.lit(batch, pl.Int64)), (rows["key"].hash() % count).cast(pl.Int64))
    for frame in (frame for span in long_spans(layout, BATCH_CELLS) for frame in long_frames(*span)):
        values = {str(at): frame.get_column(column).alias("") for at, column in enumerate(columns)}
        rows = pl.DataFrame({"key": _key(map(frame.get_column, keys)), **values}).drop_nulls("key")
        offered.add(rows, (rows["key"].hash() % count).cast(pl.Int64))

    types = {str(at): layout.schema[column] for at, column in enumerate(columns)}
    tally: Counter[str] = Counter()
    repeated = []
    for bucket in range(count):
        left = wanted.take(bucket, {"row": pl.UInt32(), "key": pl.String(), "batch": pl.Int64()})
        right = offered.take(bucket, {"key": pl.String(), **types})
        twice = right["key"].filter(right["key"].is_duplicated()).unique().sort()
        repeated += twice.head(1).to_list()
        tally.update(repeated=len(twice), used=right.select("key").join(left, "key", "semi").height)
        # Many waves may share one row of the module, so a bucket is joined a slice at a time.
        for piece in left.iter_slices(max(right.height, 1024)) if not repeated else ():
            joined = piece.join(right, "key")
            found.add(joined.select("row", *types), joined["batch"])
            tally.update(matched=joined.height)
    _report(layout, keys, tally, min(repeated, default=None), count_rows(own_parts), warnings)
    return (found.take(k, {"row": pl.UInt32(), **types}) for k in range(batch + 1))


def _report(
    layout: Layout, keys: Sequence[str], tally: Counter[str], repeated: str | None, rows: int, warnings: list[str]
) -> None:
    name, on = layout.sheets[0].name, " and ".join(map(repr, keys))
    offered = count_rows(part for sheet in layout.sheets for part in sheet.parts)
    if repeated is not None:
        raise InputError(
            f"{name} cannot be joined: {tally['repeated']:,} values of {on} are on several rows, such as "
            f"{repeated.replace(SEPARATOR, ' and ')}. Keep one row for each, or name the column that tells them apart "
            "under input.id or input.wave."
        )
    if not tally["matched"]:
        raise InputError(f"No row of {name} has the {on} of a row of input.path. Check input.id, and its spelling.")
    if lacking := rows - tally["matched"]:
        warnings.append(
            f"{name} has no match for {lacking:,} of the {rows:,} rows. Its items are blank there, "
            "and are imputed unless their `asked_if` is not met."
        )
    if surplus := offered - tally["used"]:
        warnings.append(f"{name}: {surplus:,} of its {offered:,} rows have no {on} of input.path, and were left out.")


def _widen(
    main: _Main, matches: Iterator[pl.DataFrame], names: Mapping[str, str], clashing: Sequence[str], differing: set[str]
) -> Iterator[pl.DataFrame]:
    """`differing` gathers the clashing columns that hold something that their namesakes do not."""
    for frame in batches(main.sheet.parts):
        rows = pl.DataFrame({"row": pl.int_range(frame.height, dtype=pl.UInt32, eager=True)})
        aligned = rows.join(next(matches), "row", "left", maintain_order="left").drop("row")
        added = dict(zip(names, aligned, strict=True))
        for column in clashing:
            own = frame.get_column(main.own[column.lower()]) if column.lower() in main.own else None
            if own is None or not _repeats(added[column], own.alias("")):
                differing.add(column)
        yield frame.hstack([values.alias(names[column]) for column, values in added.items()])


def _repeats(values: pl.Series, own: pl.Series) -> bool:
    if values.dtype.is_nested() or own.dtype.is_nested():
        return False
    given = values.is_not_null()
    return recast(values.filter(given), pl.String()).equals(recast(own.filter(given), pl.String()))
