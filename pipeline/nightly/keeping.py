"""`from_last_run: keep`, chunk by chunk. A row of an imputation comes from one of three sources.

copied   the last run's, if the respondent is unchanged, and so is all of the respondent's cluster
drawn    from the chain's last parameters, given what the respondent keeps
chain    the chain's own draw, for a respondent who keeps nothing, on a night with a new fit
"""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from gerbil.data.cells import Cells, Codes
from gerbil.data.entries import Mask
from gerbil.mcmc.chains import ChainState
from gerbil.methods.interface import Key
from gerbil.table.chunking import ROW
from gerbil.table.decoding import decode
from gerbil.table.encoding import encode

from ..products import Products
from ..sampling.state import read_state
from ..store.pieces import read_pieces
from ..workspace import Note
from .conditioning import Completion, impute_given
from .matching import Status, released, statuses
from .rows import NO_CODE, Rows, imputable, splice, written

ATTEMPT_STEPS = 1000  # more than a method's `apply` takes


@dataclass(frozen=True)
class Keeping:
    imputations: int = 0  # the first so many keep their values
    refitted: bool = True
    recheck: bool = False  # the rules, items or types differ, so no row can be copied as it is

    @classmethod
    def of(cls, profile_note: Note) -> "Keeping":
        return cls(**profile_note.get("keeping", {}))

    def sources(self, products: Products, number: int, frame: pl.DataFrame) -> tuple[Mask, Mask]:
        """The rows of a chunk that are copied, and those that are drawn."""
        status = statuses(products, number)
        touched = (status != Status.UNCHANGED) | self.recheck
        if products.model().survey.cluster:
            touched = Rows(frame, products.model()).of_clusters(touched)
            return ~touched, touched
        return ~touched, touched & ((status <= Status.EXTENDED) | (not self.refitted))


def draw_chunk(products: Products, number: int, chunk: Note, keeping: Keeping) -> int:
    """Store a chunk's drawn rows. Returns the released values that moved, in all imputations together."""
    model, frame = products.model(), read_pieces(products.read, chunk["pieces"])
    _, drawn = keeping.sources(products, number, frame)
    if not drawn.any():
        return 0
    rows = Rows(frame.drop(ROW).filter(drawn[: len(frame)]), model)
    cells, moved = encode(rows.frame, model), 0
    some_keep = (statuses(products, number)[drawn] <= Status.EXTENDED).any()
    for chain in range(keeping.imputations):
        draw = partial(_apply, products, read_state(products.ending(chain)), chain, number)
        before = released(products, number, chain) if some_keep else None
        tables, count = impute_given(rows, cells, before and before.only(drawn), draw, chain + 1)
        moved += count
        for kind, table in zip(("values", "flags"), tables, strict=True):
            data = pl.DataFrame([table.get_column(name) for name in written(model)]).write_ipc(None, compression="lz4")
            (products.sample / f"{kind}-{chain}-{number}").write_sealed(data.getvalue(), durable=False)
    return moved


def _apply(products: Products, last: ChainState, chain: int, number: int, cells: Cells, attempt: int) -> Codes:
    key = Key(products.night_seed, chain, last.step + 1 + ATTEMPT_STEPS * attempt, number)
    return products.method().apply(cells, last.parameters or {}, key)


def completions(
    products: Products, number: int, frame: pl.DataFrame, cells: Cells, keeping: Keeping
) -> Iterator[Completion]:
    """A chunk's imputations in turn. With nothing to keep, they are the chains' own."""
    model, blank = products.model(), None
    if keeping.imputations:
        copied, drawn = keeping.sources(products, number, frame)
    for chain in range(products.settings.imputations):
        if keeping.refitted:
            tables = decode(frame, model, cells, products.codes(chain, number, cells), chain + 1)
        else:  # only for the rows, the types and the columns that are carried through
            tables = blank = blank or decode(frame, model, cells, cells.codes.clip(0), 1)
        if chain < keeping.imputations:
            if copied.any() and (before := released(products, number, chain)):
                before = before.only(copied)
                tables = splice(tables[0], copied, before.values), splice(tables[1], copied, before.flags)
            if drawn.any():
                values, flags = (_stored(products, f"{kind}-{chain}-{number}") for kind in ("values", "flags"))
                tables = splice(tables[0], drawn, values), splice(tables[1], drawn, flags)
        yield tables


def _stored(products: Products, name: str) -> pl.DataFrame:
    return pl.read_ipc(io.BytesIO((products.sample / name).read_sealed()))


def published_codes(products: Products, number: int, chunk: Note, cells: Cells, keeping: Keeping) -> Iterator[Codes]:
    """The codes of each imputation, for the diagnostics: they judge what is published, kept values included."""
    if not keeping.imputations:
        yield from (products.codes(chain, number, cells) for chain in range(products.settings.imputations))
        return
    frame = read_pieces(products.read, chunk["pieces"])
    rows, wanted = Rows(frame, products.model()), cells.wanted
    for completed, _ in completions(products, number, frame, cells, keeping):
        codes = np.where(wanted, np.int16(0), cells.codes)
        for name in imputable(rows.model):
            found, indices = rows.codes(name, completed.get_column(name).alias("")), rows.indices(name)
            filled = (found != NO_CODE) & wanted[indices, rows.respondent]
            codes[indices[filled], rows.respondent[filled]] = found[filled]
        yield codes
