"""A transformer for scikit-learn, which is loaded only when this is asked for."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
import polars as pl

from ..data.cells import Cells, Codes
from ..data.coding import palette
from ..data.entries import ANSWER, overlay, read_entries
from ..errors import InputError
from ..methods.predictors import standardised
from ..spec.survey import Value
from ..table.decoding import decode, in_order, settle
from ..table.model import Model
from ..table.preparing import prepare_new
from .frames import adapt, is_frame
from .imputing import impute

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("gerbil.Imputer needs scikit-learn 1.6 or later: pip install scikit-learn") from error


class Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fills the gaps of features for prediction, in scikit-learn's pipelines.

    `fit` learns the model, and `transform` imputes any rows from it. One completed table understates the uncertainty:
    for standard errors, use `impute` and `Result.pool`.

    Parameters
    ----------
    variables
        As for `impute`. The columns of an array are called "x0", "x1" and so on, or go by their positions.
    imputations
        With more than one, each row is the most central of that many completions: less noisy, and within the rules.
    missing, skipped, edits, iterations, seed, method
        As for `impute`.

    Attributes
    ----------
    types_, changes_
        After `fit`, what `Result.types` and `Result.changes` hold.

    Examples
    --------
    >>> import numpy as np
    >>> known = np.column_stack([np.arange(50.0), 2 * np.arange(50.0)])
    >>> filled = Imputer().fit(known).transform([[10, np.nan], [np.nan, 80]])
    >>> bool(filled[0, 1] < 50 and filled[1, 0] > 25)
    True
    """

    def __init__(
        self,
        variables: Mapping[Any, Any] | None = None,
        imputations: int = 1,
        *,
        missing: Iterable[Value] | Value = (),
        skipped: Iterable[Value] | Value = (),
        edits: Iterable[str] = (),
        iterations: int | Literal["auto"] = "auto",
        seed: int = 1,
        method: str = "gerbil",
    ) -> None:
        self.variables, self.imputations, self.missing, self.skipped = variables, imputations, missing, skipped
        self.edits, self.iterations, self.seed, self.method = edits, iterations, seed, method

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from a pandas or Polars frame, or an array of numbers. `y` is ignored, so that it cannot leak."""
        X = self._checked(X, reset=True)
        self._columns = [str(name) for name in X.columns] if is_frame(X) else [f"x{at}" for at in range(X.shape[1])]
        options = self.get_params()
        if not is_frame(X) and isinstance(self.variables, Mapping):
            names = dict(enumerate(self._columns))
            options["variables"] = {names.get(key, key): entry for key, entry in self.variables.items()}
        result = impute(self._as_frame(X), **options)
        self._fitted, self.types_, self.changes_ = result._fitted.lightened(), result.types, result.changes
        return self

    def transform(self, X: Any) -> Any:
        """The same rows and columns, of the same kind, with their gaps filled."""
        check_is_fitted(self)
        X, model = self._checked(X, reset=False), self._fitted.model
        source = adapt(self._as_frame(X), model.survey)
        # A fold often holds a rare level that the others lack. The model takes it for a gap, and the output keeps it.
        unseen = _unseen_levels(source.table, model)
        blanked = (_overlaid(source.table[name], where, pl.Series([None])) for name, where in unseen.items())
        prepared = prepare_new(source.table.with_columns(blanked), model)
        codes = self._fitted.shifted(prepared, self._fitted.apply(prepared.chunks)[0])
        decoded = [
            decode(frame, model, cells, _most_central(model, cells, draws), 1)
            for frame, cells, *draws in zip(prepared.frames, prepared.chunks, *codes, strict=True)
        ]
        width = source.table.width  # derived items that the input lacks are not added
        completed, flags = (in_order(pl.concat(parts))[:, :width] for parts in zip(*decoded, strict=True))
        kept = (_overlaid(completed[name], where, source.table[name].filter(where)) for name, where in unseen.items())
        filled = source.completed(completed.with_columns(kept), flags)
        return filled if is_frame(X) else filled.to_numpy(order="c", writable=True).astype(X.dtype, copy=False)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _checked(self, X: Any, reset: bool) -> Any:
        if isinstance(X, pl.LazyFrame):
            X = X.collect()
        if is_frame(X):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        return validate_data(self, X, reset=reset, dtype=np.float64, ensure_all_finite="allow-nan")

    def _as_frame(self, X: Any) -> Any:
        if not is_frame(X):
            return pl.DataFrame(X, schema=self._columns, orient="row")
        if [str(name) for name in X.columns] != self._columns:
            raise InputError(f"The frame's columns must be those of the fit: {', '.join(self._columns[:10])}.")
        return X


def _unseen_levels(table: pl.DataFrame, model: Model) -> dict[str, np.ndarray]:
    found = {}
    for column in (column for column in model.plan.columns if column.item.discrete):
        name = column.item.name
        entries = read_entries(name, table[name].alias(""), model.survey)
        if (answered := entries.state == ANSWER).any():
            known = entries.values.is_in(palette(column, entries.values.dtype).implode()).fill_null(False)
            if (unseen := answered & ~known.to_numpy()).any():
                found[name] = unseen
    return found


def _overlaid(column: pl.Series, where: np.ndarray, values: pl.Series) -> pl.Series:
    return overlay(column.alias(""), where, values.alias("")).alias(column.name)


def _most_central(model: Model, cells: Cells, draws: Sequence[Codes]) -> Codes:
    """For each row, the draw nearest to the others: in squared standard deviations, or in differing categories."""
    if len(draws) == 1:
        return draws[0]
    settled, distances = [settle(model, cells, own) for own in draws], np.zeros((len(draws), draws[0].shape[1]))
    for index, column in enumerate(model.plan.columns):
        codes = np.array([own[index] for own in settled])
        if column.item.kind == "categorical":
            distances += np.mean([codes != other for other in codes], axis=0)
        else:
            values = np.where(codes < 0, 0, standardised(column.support, column.counts)[codes.clip(0)])
            distances += (values - values.mean(axis=0)) ** 2
    return np.take_along_axis(np.array(draws), distances.argmin(axis=0)[None, None], axis=0)[0]
