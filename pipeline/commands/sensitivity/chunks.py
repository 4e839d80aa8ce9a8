"""A published run's input, cut again into the chunks that its chains were drawn on."""

from collections.abc import Iterator

import polars as pl

from gerbil.table.chunking import ROW, cut

from ...published.runs import Run
from ...published.source import numbered, scan
from ...store.path import StoragePath
from ...store.pieces import Piece, deal, read_pieces, write_pieces


class Chunks:
    def __init__(self, run: Run, folder: StoragePath) -> None:
        """The rows go to `folder`, without the added waves and derived items of the run's `original`."""
        survey, rows, self._folder = run.model.survey, run.record["rows"], folder
        table = scan(run, "original", long=True).head(rows)
        names = table.collect_schema().names()
        given = [
            at for at, name in enumerate(names) if not survey.variable(name).derived or name in run.codebook.long_items
        ]
        shape = cut(table.select(pl.nth(given)), survey)
        self._pieces: list[list[Piece]] = [[] for _ in range(shape.chunks)]
        for number, frame in enumerate(numbered(part[:, given] for part in run.long_batches(0))):
            if (frame := frame.filter(pl.col(ROW) < rows)).height:
                frames = deal(frame, frame.select(shape.expression()).to_series())
                for chunk, piece in write_pieces(folder, f"part-{number}", frames).items():
                    self._pieces[chunk].append(piece)

    def __len__(self) -> int:
        return len(self._pieces)

    def __iter__(self) -> Iterator[pl.DataFrame]:
        return (read_pieces(self._folder, pieces) for pieces in self._pieces)
