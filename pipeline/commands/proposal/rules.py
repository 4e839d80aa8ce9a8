"""The rules that a run with `learn_skips` would learn from a file, for `gerbil init` to write down."""

import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import polars as pl

from gerbil.discovery.learning import learn_model
from gerbil.discovery.skip_rules import skip_codes
from gerbil.discovery.words import Fate, fate_of_words
from gerbil.spec.survey import Settings, Survey, Value
from gerbil.table.chunking import ROW, cut
from gerbil.table.encoding import encode_counting
from gerbil.table.model import Discovered, Model
from gerbil.table.preparing import InMemory, plan_model

from ...reading import Table
from ...reading.columns.codes import Codes
from ...reading.parts import batches
from ...store.path import StoragePath
from ...store.pieces import Piece, deal, read_pieces, write_pieces

T = TypeVar("T")


class OnDisk:
    """The chunks that a run would cut, in a scratch folder."""

    def __init__(self, table: Table, survey: Survey, folder: Path) -> None:
        shape, start = cut(table.scan(), survey), 0
        self._folder = StoragePath.of(folder)
        self._chunks: list[list[Piece]] = [[] for _ in range(shape.chunks)]
        for number, batch in enumerate(batch for batch in batches(table.parts) if batch.height):
            frame, start = numbered(batch, start), start + batch.height
            dealt = deal(frame, frame.select(shape.expression()).to_series())
            for chunk, piece in write_pieces(self._folder, str(number), dealt).items():
                self._chunks[chunk].append(piece)

    def each(self, work: Callable[[pl.DataFrame], T]) -> Iterable[T]:
        return (work(read_pieces(self._folder, pieces)) for pieces in self._chunks)

    def once(self, work: Callable[[], T]) -> T:
        return InMemory(()).once(work)


def numbered(frame: pl.DataFrame, start: int = 0) -> pl.DataFrame:
    return frame.hstack([pl.int_range(start, start + frame.height, dtype=pl.Int64, eager=True).alias(ROW)])


def with_skip_codes(sample: pl.DataFrame, table: Table, survey: Survey, codes: Mapping[str, Codes]) -> dict[str, Codes]:
    """A code that no label explains is a skip if it occurs just where a gate is closed. `survey` has it as missing."""
    doubtful = {
        name: [
            code
            for code in (survey.variable(name).missing or ())[:12]
            if code not in found.declared
            and not fate_of_words(str(table.codebook.long_items[name].value_labels.get(code, code)))
        ]
        for name, found in codes.items()
    }
    revised = dict(codes)
    if any(doubtful.values()):
        frame = numbered(sample)
        for name, skip in skip_codes(frame, plan_model(InMemory([frame]), survey, Settings()), doubtful):
            marked = {code: fate for code, fate in revised[name].marked.items() if code != skip}
            doubts = {code: doubt for code, doubt in revised[name].doubts.items() if code != skip}
            suspected: dict[Value, Fate] = {**revised[name].suspected, skip: "skipped"}
            revised[name] = replace(revised[name], marked=marked, suspected=suspected, doubts=doubts)
    return revised


def find_rules(table: Table, survey: Survey) -> list[Discovered]:
    """Each skip rule has the count of contradictions that `gerbil check` gives when all are switched on."""
    with tempfile.TemporaryDirectory(prefix="gerbil-init-") as folder:
        chunks = OnDisk(table, survey, Path(folder))
        model = learn_model(chunks, survey, Settings(learn_skips=True))
        has_skips = any(rule.kind == "skip" for rule in model.discovered)
        against = sum(chunks.each(partial(_contradictions, model=model)) if has_skips else (), Counter[str]())
    return [replace(rule, broken=against[rule.item]) if rule.kind == "skip" else rule for rule in model.discovered]


def _contradictions(frame: pl.DataFrame, model: Model) -> Counter[str]:
    found = encode_counting(frame, model)[1]
    return Counter({name: found[name, "answered"] + found[name, "skipped"] for name in model.plan.logic.rules})
