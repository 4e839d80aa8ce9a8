"""Hashes that say whose row it is and what it answers, whatever the file's types, codes and order of columns.

Both nights are hashed tonight, by the same Polars. Two seeds give 128 bits, so that no two rows agree by chance.
"""

import zlib
from collections.abc import Callable, Iterable

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gerbil.data.entries import BLANK, is_blank, is_text, read_entries
from gerbil.spec.survey import Survey
from gerbil.table.chunking import ROW
from gerbil.table.model import Model

from .rows import written

KEY, ANSWERS = ("key_1", "key_2"), ("answers_1", "answers_2")
Hashes = NDArray[np.uint64]  # [seed, row]


def digest(column: Callable[[str], pl.Series], names: Iterable[str], survey: Survey, model: Model) -> pl.DataFrame:
    """Of a table of either night, which `survey` describes. `model` is tonight's, and says which columns count.

    KEY        the id; without one, every column but the weights and the design
    wave       its position among tonight's waves; null if tonight lacks it
    ANSWERS    0 if all are blank
    answered   whether it holds an answer that belongs to its wave
    """
    names = [name for name in names if name != ROW]
    size, read = len(column(names[0])), _read_by(model)
    series = {each.item.name for each in model.plan.columns if each.wave is not None} - {model.survey.weight}
    key, answers, answered = np.zeros((2, size), np.uint64), np.zeros((2, size), np.uint64), np.zeros(size, np.bool_)
    for name in names:
        identifies = not survey.ids and name != survey.weight and not survey.in_design(name)
        if name in survey.ids:
            key += _hash(name, _label(column(name)), np.ones(size, np.bool_))
        elif name != survey.wave and (name in read or identifies) and not column(name).dtype.is_nested():
            given = (read_entries(name, column(name), survey).state != BLANK) & ~is_blank(column(name))
            hashes = _hash(name, _canonical(column(name)), given)
            key += hashes * identifies
            answers += hashes * (name in read)
            answered |= given & (name in series)
    wave = pl.zeros(size, pl.Int64, eager=True)
    if survey.wave is not None:
        labels = _label(pl.Series(model.waves))
        wave = _label(column(survey.wave)).replace_strict(labels, range(len(labels)), default=None).cast(pl.Int64)
    hashed = dict(zip((*KEY, *ANSWERS), (*key, *answers), strict=True))
    return pl.DataFrame(hashed | {"wave": wave, "answered": answered | (survey.wave is None)})


def _read_by(model: Model) -> set[str]:
    """A new weight is no new answer, nor is a change in a column that is only carried through. A new cluster is."""
    return {*written(model), *model.plan.logic.columns, *model.edit_inputs, *model.survey.cluster}


def _label(values: pl.Series) -> pl.Series:
    """An id or a wave, the same whether it is read as 7, 7.0 or "7"."""
    text = values.cast(pl.Datetime("us")).cast(pl.String) if values.dtype == pl.Datetime else values.cast(pl.String)
    return text.str.strip_suffix(".0") if values.dtype.is_float() else text


def _canonical(values: pl.Series) -> pl.Series:
    if is_text(values.dtype):
        return values.cast(pl.String)
    return values.cast(pl.Float64) if values.dtype.is_numeric() or values.dtype == pl.Boolean else values


def _hash(name: str, values: pl.Series, given: NDArray[np.bool_]) -> Hashes:
    """Columns' hashes are added, so a blank adds nothing, as if the column were not there."""
    salt = np.uint64(zlib.crc32(name.encode()))
    return np.array([pl.Series(values.hash(seed).to_numpy() ^ salt).hash(seed).to_numpy() * given for seed in (1, 2)])
