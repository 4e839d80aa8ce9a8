"""From a method's codes back to a chunk's rows. Observed cells come from the frame, never from codes."""

from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..constraints.joint_gates import stay_absorbed
from ..constraints.restricting import closed_by
from ..data.cells import MISSING, SKIPPED, Cells, Codes
from ..data.coding import fill_blanks, fill_values, palettes
from ..data.entries import (
    BLANK,
    OTHERWISE,
    SKIP,
    Entries,
    Mask,
    as_stored,
    codes_of,
    derived_type,
    holds,
    is_text,
    overlay,
    read_entries,
    working_type,
)
from ..data.logic import Routing
from ..data.plan import Plan
from ..data.series import repeated_waves
from ..spec.survey import Survey
from .boxes import blank_where_not_ticked
from .chunking import ROW
from .clusters import per_items, share_imputations
from .conforming import open_grid, read_all
from .degenerate import fill_fixed
from .grid import Grid
from .model import Model

if TYPE_CHECKING:
    from .exact_values import Exact

FLAGS = pl.Enum(["observed", "imputed", "skipped", "derived"])
OBSERVED, IMPUTED, NOT_ASKED, DERIVED, STILL_BLANK = range(5)
_FLAG_VALUES = pl.Series([*FLAGS.categories, None], dtype=FLAGS)


def _as_if_asked(model: Model, cells: Cells, codes: Codes, imputation: int) -> tuple[Codes, "Exact"]:
    """Complete codes, and the values that they stand for only roughly."""
    codes = stay_absorbed(model.plan, cells.codes, codes + (cells.codes >= 0) * (cells.codes - codes))
    fill_fixed(model.plan, cells, codes, imputation)
    codes = stay_absorbed(model.plan, cells.codes, codes)
    exact: Exact = {}
    if len(cells.bounded):
        from .exact_values import keep_edits  # on demand: it brings compiled kernels

        exact = keep_edits(model.plan, cells, codes, imputation)
    share_imputations(model.plan, model.survey, cells, codes, exact)
    return codes, exact


def settle(model: Model, cells: Cells, codes: Codes, imputation: int = 1) -> Codes:
    """The codes that reach the output: SKIPPED where a question was not asked, ABSENT where there is no row."""
    final = np.where(cells.wanted, _as_if_asked(model, cells, codes, imputation)[0], cells.codes)
    final[closed_by(model.plan, cells, lambda respondents: final[:, respondents])] = SKIPPED
    return final


def _write_plain(
    name: str, stored: pl.Series, cells: Cells, codes: Codes, order: NDArray[np.intp], model: Model
) -> tuple[pl.Series, NDArray[np.uint8]]:
    """The column and flags of an item without rules or deductions, whose codes alone say which cells are gaps."""
    indices = model.plan.indices[name]
    encoded = cells.codes[indices].take(order)
    blank = encoded == MISSING
    if blank.any():
        working = working_type(stored.dtype, model.survey.variable(name)) or stored.dtype
        values, starts = palettes(model.plan, indices, working)
        imputed = as_stored(values, stored.dtype).gather((codes[indices] + starts).take(order.compress(blank)))
        stored = overlay(stored, blank, imputed)
    return stored, blank * np.uint8(IMPUTED) + (encoded == SKIPPED) * np.uint8(NOT_ASKED)


def _write_item(
    name: str, stored: pl.Series, entries: Entries, asked: Mask | None, model: Model
) -> tuple[pl.Series, NDArray[np.uint8]]:
    """An item's column and flags. All arguments are in the order of the output's rows."""
    blank, skipped = entries.state == BLANK, entries.state == SKIP
    if asked is not None:
        closed, otherwise = blank & ~asked, model.plan.logic.rules[name].otherwise
        if otherwise is None:
            stored = overlay(stored, closed, pl.Series([model.skip_codes[name]]))
        else:
            stored = overlay(stored, closed | skipped, as_stored(pl.Series([otherwise]), stored.dtype))
        blank, skipped = blank & asked, skipped | closed | ((entries.state == OTHERWISE) & ~asked)
    if name in model.carried:
        return stored, blank * np.uint8(STILL_BLANK) + skipped * np.uint8(NOT_ASKED)
    if blank.any():
        stored = overlay(stored, blank, as_stored(entries.values.filter(blank), stored.dtype))
    return stored, blank * np.uint8(IMPUTED) + skipped * np.uint8(NOT_ASKED)


def _repeated(entries: Entries, indices: list[int], plan: Plan, cells: Cells, codes: Codes) -> Entries:
    """Give stayers the very value that they stay at. Under edits, `keep_edits` has seen to that."""
    source, size = repeated_waves(codes[indices], cells.codes[indices] >= 0), codes.shape[1]
    if len(cells.bounded):
        from ..constraints.edits.system import ground  # on demand, as its package brings compiled kernels

        if ground(plan).slot_of.keys() & set(indices):
            source[:, cells.bounded] = np.arange(len(indices))[:, None]
    repeated = entries.values.gather((source * size + np.arange(size)).ravel())
    where = (entries.state == BLANK) & repeated.is_not_null().to_numpy()
    return entries.filled(where, repeated.filter(where))


def _unimputed_flags(name: str, stored: pl.Series, survey: Survey) -> NDArray[np.uint8]:
    """A code is no observation here either. Unlike an item, the column may hold numbers of any width."""
    blank = stored.is_null() | stored.is_nan() if stored.dtype.is_float() else stored.is_null()
    flags = blank.to_numpy() * np.uint8(STILL_BLANK)
    missing, skipped = codes_of(name, survey)
    if (missing or skipped) and (is_text(stored.dtype) or stored.dtype.is_numeric()):
        values = stored if stored.dtype.is_float() else stored.cast(pl.String if is_text(stored.dtype) else pl.Float64)
        flags[holds(values, missing)], flags[holds(values, skipped)] = STILL_BLANK, NOT_ASKED
    return flags


def _write_derived(
    name: str, computed: pl.Series, stored: pl.Series | None, model: Model
) -> tuple[pl.Series, NDArray[np.uint8]]:
    """What the data holds already is kept, like any observed cell."""
    computed = computed.cast(derived_type(computed.dtype, None if stored is None else stored.dtype))
    if stored is None:
        return computed, np.full(len(computed), DERIVED, np.uint8)
    state = read_entries(name, stored, model.survey).state
    kept = state != BLANK
    flags = ~kept * np.uint8(DERIVED) + (state == SKIP) * np.uint8(NOT_ASKED)
    return overlay(computed, kept, stored.filter(kept).cast(computed.dtype, strict=False)), flags


def stored_columns(grid: Grid, order: NDArray[np.intp]) -> dict[str, pl.Series]:
    """The frame's columns, with the rows of added waves at the end."""
    if len(order) == len(grid.frame):
        return {column.name: column.alias("") for column in grid.frame}
    return {name: grid.column(name).gather(order) for name in grid.frame.columns}


def decode(
    frame: pl.DataFrame, model: Model, cells: Cells, codes: Codes, imputation: int
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """One imputation (1..m) of a chunk, and its flags. Added waves come last, by id and wave, with a null ROW.

    A blank that stays blank, in a weight or a column that is carried through, has a null flag.
    """
    plan, grid = model.plan, open_grid(frame, model)
    codes, exact = _as_if_asked(model, cells, codes, imputation)
    plain = {
        name
        for name, indices in plan.indices.items()
        if len(indices) == grid.shape[0] and plan.columns[indices[0]].item.absorbing is None
    } - {*plan.logic.columns, *model.edit_inputs, *per_items(model.survey), model.survey.weight, model.survey.strata}
    plain -= {*plan.repeating}
    entries = dict(read_all(grid, model, {*plan.indices, *plan.logic.columns} - plain))
    for index, (respondents, values) in exact.items():
        name = plan.columns[index].item.name
        entries[name] = fill_values(plan.columns[index], entries[name], grid.shape, respondents, values)
    for name in entries.keys() & plan.indices.keys():
        filled = fill_blanks(plan, plan.indices[name], entries[name], codes[plan.indices[name]])
        if name in plan.repeating:
            filled = _repeated(filled, plan.indices[name], plan, cells, codes)
        entries[name] = grid.as_given(name, filled)
    routing = Routing(plan.logic, entries)
    order = grid.output_cells()
    columns, flags = stored_columns(grid, order), {}
    rows = columns.pop(ROW, None)
    for name, stored in columns.items():
        if name in plain:
            columns[name], flags[name] = _write_plain(name, stored, cells, codes, order, model)
        elif name in routing.surely or (
            name in plan.indices and name not in (model.survey.weight, model.survey.strata)
        ):
            asked = routing.surely[name][order] if name in routing.surely else None
            ordered = entries[name] if model.survey.wave is None else entries[name].take(order)
            columns[name], flags[name] = _write_item(name, stored, ordered, asked, model)
        elif name in model.survey.keys:
            flags[name] = _unimputed_flags(name, stored, Survey())
            flags[name][len(frame) :] = DERIVED
        else:
            flags[name] = _unimputed_flags(name, stored, model.survey)
    for name in (name for name in plan.indices if model.survey.variable(name).type == "checkbox"):
        columns[name] = blank_where_not_ticked(columns[name], flags[name] == IMPUTED, frame.schema[name])
    for name in (name for name in model.survey.variables if plan.logic.is_derived(name)):
        columns[name], flags[name] = _write_derived(name, routing.values[name].gather(order), columns.get(name), model)
    row = {} if rows is None else {ROW: rows}
    return pl.DataFrame(columns | row), pl.DataFrame({name: _FLAG_VALUES.gather(flags[name]) for name in columns} | row)


def in_order(frame: pl.DataFrame) -> pl.DataFrame:
    """Decoded chunks, concatenated in chunk order, as the input's rows and then the added waves by id and wave."""
    rows = frame.get_column(ROW)
    if not rows.null_count() and rows.is_sorted():
        return frame
    return frame.sort(ROW, nulls_last=True, maintain_order=True)
