"""To Polars and back, column by column. Only cells that change are written, so all else stays exactly as it was."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
from pandas.api.types import infer_dtype, is_bool_dtype, is_integer_dtype

from ..data.entries import codes_of
from ..errors import InputError, refuse
from ..spec.survey import Survey, Variable
from ..table.decoding import FLAGS
from .frames import CallerFrame


def _objects(column: pd.Series) -> pl.Series:
    """Text, numbers, booleans and dates keep their kind. A mixture becomes text; anything else is opaque."""
    kind, blank = infer_dtype(column, skipna=True), column.isna().to_numpy()
    values = [None if absent else value for value, absent in zip(column.to_numpy(object), blank, strict=True)]
    if blank.all():
        return pl.Series(values, dtype=pl.Null)
    if kind in ("floating", "mixed-integer-float", "decimal"):
        return pl.Series(column.to_numpy(np.float64, na_value=np.nan))
    if kind in ("string", "boolean", "integer", "date", "datetime", "time", "timedelta"):
        try:
            return pl.Series(values)
        except (TypeError, ValueError, OverflowError, pl.exceptions.PolarsError):
            pass  # such as dates in several time zones
    if all(np.isscalar(value) or isinstance(value, pd.Interval | pd.Period | None) for value in values):
        return pl.Series([None if value is None else str(value) for value in values], dtype=pl.String)
    return pl.Series([None if value is None else b"" for value in values], dtype=pl.Binary)


def _to_polars(column: pd.Series) -> pl.Series:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = _to_polars(pd.Series(dtype.categories))
        if levels.dtype == pl.String:
            levels = levels.cast(pl.Enum(levels.unique(maintain_order=True)) if dtype.ordered else pl.Categorical)
        return levels.extend_constant(None, 1).gather(column.cat.codes.to_numpy().astype(np.int64))
    if isinstance(dtype, pd.SparseDtype):
        return _to_polars(column.sparse.to_dense())
    if dtype == np.dtype(object) or isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype):
        return _objects(column)
    if dtype.kind == "c":
        return pl.Series([b""] * len(column))
    return pl.Series(column.rename("").copy(), nan_to_null=True)


def _categories_declared(name: str, column: pd.Series, survey: Survey) -> Variable:
    """Numbered categories reach Polars as plain numbers, so what their dtype says is declared in its place."""
    dtype, variable = column.dtype, survey.variable(name)
    numbered = isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype.kind in "iuf"
    if not numbered or len(dtype.categories) <= 2 or variable.derived or variable.mass is not None:
        return variable
    kind = variable.type or ("ordinal" if dtype.ordered else "categorical")
    if kind != "ordinal" or variable.levels or dtype.categories.is_monotonic_increasing:
        return replace(variable, type=kind)
    codes = [code for codes in codes_of(name, survey) for code in codes]
    return replace(
        variable, type=kind, levels=tuple(level for level in dtype.categories.tolist() if level not in codes)
    )


def _nullable(column: pd.Series) -> pd.Series:
    plain = isinstance(column.dtype, np.dtype) and (is_integer_dtype(column) or is_bool_dtype(column))
    return column.convert_dtypes() if plain else column


def _write(column: pd.Series, before: pl.Series, after: pl.Series) -> pd.Series:
    """The column with the values of `after` wherever they differ from `before`, and with its added rows."""
    before = before.extend_constant(None, len(after) - len(before))
    if before.dtype == pl.Binary or before.dtype.is_nested():
        changed = np.zeros(0, np.intp)
    else:
        changed = np.flatnonzero(before.cast(after.dtype).ne_missing(after).to_numpy())
    given, dtype = len(column), column.dtype
    column = _nullable(column) if len(after) > given or after.null_count() else column
    column = column.reindex(range(len(after))) if len(after) > given else column.copy()
    if not len(changed):
        return column
    values = after.gather(changed)
    if isinstance(dtype, pd.SparseDtype):
        return _write(column.sparse.to_dense(), before, after).astype(dtype)
    if dtype == np.dtype(object) or isinstance(dtype, pd.CategoricalDtype | pd.PeriodDtype | pd.IntervalDtype):
        firsts = before.head(given).arg_unique().to_numpy()
        own = dict(zip(before.gather(firsts), column.iloc[firsts], strict=True))
        if isinstance(dtype, pd.CategoricalDtype):
            own |= dict(zip(_to_polars(pd.Series(dtype.categories)), dtype.categories, strict=True))
        objects = [None if value is None else own.get(value, value) for value in values]
        if isinstance(dtype, pd.CategoricalDtype):
            column = column.cat.add_categories(
                list({value: 0 for value in objects if value is not None and value not in dtype.categories})
            )
        column.iloc[changed] = objects
    else:
        column.iloc[changed] = values.to_pandas(use_pyarrow_extension_array=True).astype(column.dtype).array
    return column if after.null_count() or isinstance(dtype, pd.CategoricalDtype) else column.astype(dtype)


@dataclass(frozen=True, eq=False)
class PandasSource(CallerFrame):
    frame: pd.DataFrame  # with a plain index
    index: pd.Index
    index_keys: list[Any]  # the index's names, if it holds the id or the wave and was turned into columns

    def _labelled(self, columns: dict[str, pd.Series]) -> pd.DataFrame:
        frame = pd.DataFrame(columns, copy=False)
        added = list(columns)[self.frame.shape[1] :]
        frame.columns = self.frame.columns.append(pd.Index(added)) if added else self.frame.columns
        frame.attrs = dict(self.frame.attrs)
        if self.index_keys:
            return frame.set_index(self.index_keys)
        index, extra = self.index, len(frame) - len(self.index)
        if extra and is_integer_dtype(index):
            index = index.append(pd.RangeIndex(index.max() + 1, index.max() + 1 + extra, name=index.name))
        elif extra:
            index = index.take(np.r_[np.arange(len(index)), np.full(extra, -1)], fill_value=np.nan)
        return frame.set_axis(index)

    def _column(self, position: int, completed: pl.DataFrame) -> pd.Series:
        after = completed.to_series(position)
        if position >= self.frame.shape[1]:
            return after.alias("").to_pandas()
        column, variable = self.frame.iloc[:, position], self.survey.variable(after.name)
        if variable.derived and after.dtype != self.table.dtypes[position]:
            return after.alias("").to_pandas()
        return _write(column, self.table.to_series(position).alias(""), after.alias(""))

    def completed(self, completed: pl.DataFrame, flags: pl.DataFrame) -> pd.DataFrame:
        return self._labelled(
            {name: self._column(position, completed) for position, name in enumerate(completed.columns)}
        )

    def flags(self, completed: pl.DataFrame, flags: pl.DataFrame) -> pd.DataFrame:
        keys, names = set(map(str, self.index_keys)), FLAGS.categories.to_list()
        columns = {}
        for position, column in enumerate(flags):
            codes = column.alias("").to_physical().cast(pl.Int8).fill_null(-1).to_numpy()
            flagged = pd.Series(pd.Categorical.from_codes(codes, names))
            columns[column.name] = self._column(position, completed) if column.name in keys else flagged
        return self._labelled(columns)


def from_pandas(frame: pd.DataFrame, survey: Survey) -> PandasSource:
    keys = set(survey.keys) - set(map(str, frame.columns))
    index_keys = list(frame.index.names) if keys & set(map(str, frame.index.names)) else []
    if None in index_keys:
        raise InputError("The index holds the id or the wave beside an unnamed level. Call reset_index() first.")
    plain = frame.reset_index(drop=not index_keys)
    names = [str(name) for name in plain.columns]
    refuse(
        f"Column {name!r} appears {count} times. Rename the copies."
        for name, count in Counter(names).items()
        if count > 1
    )
    variables, columns = dict(survey.variables), {}
    for position, name in enumerate(names):
        columns[name] = _to_polars(plain.iloc[:, position])
        declared = _categories_declared(name, plain.iloc[:, position], survey)
        if name not in (*survey.keys, survey.weight) and declared != Variable():
            variables[name] = declared
    return PandasSource(pl.DataFrame(columns), replace(survey, variables=variables), plain, frame.index, index_keys)
