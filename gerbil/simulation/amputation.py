"""Making complete data incomplete on purpose: van Buuren et al. (2006), appendix B, after Brand (1999)."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..errors import InputError, nearest

Frame = TypeVar("Frame")
Doubles = NDArray[np.float64]

# The quantiles that cut the scores into subgroups, and each subgroup's relative chance of deletion.
MECHANISMS = {
    "MCAR": ((), (1,)),
    "MARRIGHT": ((0.5,), (1, 4)),
    "MARTAIL": ((0.25, 0.75), (4, 1, 4)),
    "MARMID": ((0.25, 0.75), (1, 4, 1)),
}
MOST_LEVELS = 20  # text with more values than this is taken for an identifier, and stays out of the scores


def ampute(
    frame: Frame,
    *,
    share: float = 0.5,
    mechanism: str = "MARRIGHT",
    patterns: Sequence[str | Sequence[str]] | None = None,
    frequencies: Sequence[float] | None = None,
    weights: Sequence[Mapping[str, float] | None] | None = None,
    breaks: Sequence[float] | None = None,
    odds: Sequence[float] | None = None,
    seed: int = 1,
) -> Frame:
    """A copy of a Polars or pandas frame in which about `share` of the rows have lost cells.

    Each row is a candidate for one pattern. Its score is a weighted sum of the standardised columns that the
    pattern keeps, and the score's quantile sets its chance of losing the pattern's cells.

    Parameters
    ----------
    frame
        The complete data, which are left as they are.
    share
        The share of rows that lose cells.
    mechanism
        MARRIGHT makes deletion four times as likely for high scores, MARTAIL for extreme and MARMID for middling
        ones. MCAR ignores the score.
    patterns
        The columns to delete together, such as ["a", ["b", "c"]]. By default, each column alone.
    frequencies
        How often each pattern occurs. By default, equally often.
    weights
        For each pattern, {column: weight}. By default, those of the regression of its first column on the kept ones.
    breaks
        Quantiles of the score, in place of the mechanism's.
    odds
        The relative chance of deletion between the breaks, so one more than those.
    seed
        The same seed deletes the same cells.

    Returns
    -------
    A frame of the same kind.

    Raises
    ------
    InputError
        If a column does not exist, or the options contradict each other.

    Examples
    --------
    >>> table = pl.DataFrame({"age": range(1000), "income": range(1000)})
    >>> 250 < ampute(table, share=0.3, patterns=["income"])["income"].null_count() < 350
    True
    """
    columns = columns_of(frame)
    listed = list(columns) if patterns is None else patterns
    groups = [list(each) if isinstance(each, Iterable) and not isinstance(each, str) else [each] for each in listed]
    cuts, chances = subgroups(mechanism, breaks, odds)
    check_patterns(columns, patterns, groups, weights)
    if not isinstance(share, Real) or not 0 <= float(share) <= 1:
        raise InputError(f"`share` is the share of rows that lose cells, from 0 to 1, not {share!r}.")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"`seed` must be a whole number, 0 or more, not {seed!r}.")
    relative = proportions("frequencies", [1] * len(groups) if frequencies is None else frequencies, len(groups))
    probabilities = deletion_probabilities(share, np.diff([0, *cuts, 1]), chances)

    random, rows = np.random.default_rng(seed), len(next(iter(columns.values())))
    block = random.choice(len(groups), rows, p=relative)
    terms = {name: standardised(column) for name, column in columns.items()} if len(cuts) and rows else {}
    deleted = {name: np.zeros(rows, bool) for group in groups for name in group}
    for k, group in enumerate(groups):
        candidates = random.permutation(np.flatnonzero(block == k))  # shuffled, so that ties fall at random
        if terms:
            scores = score(terms, group, None if weights is None else weights[k])
            candidates = candidates[np.argsort(scores[candidates], kind="stable")]
        quantile = (np.arange(len(candidates)) + random.random()) / max(len(candidates), 1)
        hit = candidates[random.random(len(candidates)) < probabilities[cuts.searchsorted(quantile)]]
        for name in group:
            deleted[name][hit] = True
    return blanked(frame, deleted)


def columns_of(frame: Any) -> dict[str, pl.Series]:
    if isinstance(frame, pl.DataFrame):
        # Nameless, because Polars takes a name such as `^a.*$` for a pattern.
        columns = {column.name: column.alias("") for column in frame.get_columns()}
    elif type(frame).__module__.startswith("pandas") and hasattr(frame, "columns"):
        if not frame.columns.is_unique:
            raise InputError(f"Two columns are named {frame.columns[frame.columns.duplicated()][0]!r}; rename one.")
        columns = {n: pl.Series("", c.astype("string") if c.dtype == object else c) for n, c in frame.items()}
    else:
        raise InputError(f"ampute takes a Polars or pandas DataFrame, not {type(frame).__name__}.")
    if not columns:
        raise InputError("The frame has no columns to delete from.")
    return columns


def check_patterns(
    columns: Mapping[str, pl.Series],
    patterns: object,
    groups: list[list[str]],
    weights: Sequence[Mapping[str, float] | None] | None,
) -> None:
    if isinstance(patterns, str) or not groups or not all(groups):
        raise InputError('`patterns` lists the columns to delete together, such as ["a", ["b", "c"]].')
    if weights is not None and (
        len(weights) != len(groups) or not all(w is None or isinstance(w, Mapping) for w in weights)
    ):
        raise InputError(
            f"`weights` needs a list with a {{column: weight}} or None for each of {len(groups)} patterns."
        )
    for group, given in zip(groups, weights or [None] * len(groups), strict=True):
        for name in [*group, *(given or {})]:
            if name not in columns:
                raise InputError(f"There is no column {name!r}. {nearest(name, columns)}")
        for name, weight in (given or {}).items():
            if name in group and weight:
                raise InputError(f"{name!r} is deleted by its pattern, so a weight on it would not be MAR. Remove it.")
            if not isinstance(weight, Real) or not np.isfinite(weight):
                raise InputError(f"The weight of {name!r} must be a number, not {weight!r}.")


def subgroups(mechanism: str, breaks: Sequence[float] | None, odds: Sequence[float] | None) -> tuple[Doubles, Doubles]:
    if (name := str(mechanism).upper()) not in MECHANISMS:
        raise InputError(f"There is no mechanism {mechanism!r}. {nearest(mechanism, MECHANISMS)}")
    cuts = np.array(MECHANISMS[name][0] if breaks is None else breaks, float, ndmin=1)
    if not np.all(np.diff([0, *cuts, 1]) > 0):
        raise InputError(f"`breaks` must be increasing quantiles between 0 and 1, not {breaks!r}.")
    return cuts, proportions("odds", MECHANISMS[name][1] if odds is None else odds, len(cuts) + 1)


def proportions(argument: str, numbers: Sequence[float], count: int) -> Doubles:
    values = np.array(numbers, float, ndmin=1)
    if values.shape != (count,) or not np.all(values >= 0) or not 0 < values.sum() < np.inf:
        raise InputError(f"`{argument}` needs {count} numbers, none negative and not all 0, not {numbers!r}.")
    return values / values.sum()


def deletion_probabilities(share: float, sizes: Doubles, chances: Doubles) -> Doubles:
    """In proportion to `chances`, with mean `share`. What would take a subgroup past 1 falls on the others."""
    if share > sizes @ (chances > 0) + 1e-12:
        raise InputError(f"With these `odds` no more than {sizes @ (chances > 0):g} of the rows can lose cells.")
    full = np.zeros(len(sizes), bool)
    while True:
        scale = (share - sizes @ full) / np.maximum(sizes @ (chances * ~full), 1e-300)
        over = ~full & (scale * chances > 1)
        if not over.any():
            return np.where(full, 1, scale * chances)
        full |= over


def standardised(column: pl.Series) -> Doubles:
    """[row, term]: a number as itself, and text as indicators. A blank counts as the mean."""
    if column.dtype.is_numeric() or column.dtype.is_temporal() or column.dtype == pl.Boolean:
        values = (column.to_physical() if column.dtype.is_temporal() else column).cast(pl.Float64).to_numpy()[:, None]
    elif column.dtype in (pl.String, pl.Categorical, pl.Enum) and 1 < column.n_unique() <= MOST_LEVELS:
        text = column.cast(pl.String)
        values = np.column_stack([(text == level).cast(pl.Float64) for level in text.drop_nulls().unique().sort()])
    else:
        return np.zeros((len(column), 0))
    known = np.isfinite(values)
    count = np.maximum(known.sum(0), 1)
    centred = np.where(known, values - np.where(known, values, 0).sum(0) / count, 0)
    varies = np.where(known, values, -np.inf).max(0) > np.where(known, values, np.inf).min(0)
    return centred[:, varies] / np.sqrt((centred[:, varies] ** 2).sum(0) / count[varies])


def score(terms: Mapping[str, Doubles], group: list[str], weights: Mapping[str, float] | None) -> Doubles:
    if weights is not None:
        for name, weight in weights.items():
            if weight and terms[name].shape[1] != 1:
                raise InputError(f"{name!r} is not a number that varies, so it cannot be weighted. Recode or omit it.")
        kept = [terms[name] * weight for name, weight in weights.items() if weight]
    else:
        kept = [values for name, values in terms.items() if name not in group and values.size]
    if not kept:
        raise InputError(f"Nothing is left to decide who loses {group}. Keep or weight a column, or use MCAR.")
    design = np.hstack(kept)
    if weights is not None or not terms[group[0]].size:
        return design.sum(1)
    return design @ np.linalg.lstsq(design.T @ design, design.T @ terms[group[0]][:, -1], rcond=1e-10)[0]


def blanked(frame: Any, deleted: Mapping[str, NDArray[np.bool_]]) -> Any:
    if isinstance(frame, pl.DataFrame):
        rows, columns = pl.int_range(frame.height, eager=True), columns_of(frame)
        columns |= {name: columns[name].gather(rows.set(pl.Series(gone), None)) for name, gone in deleted.items()}
        return pl.DataFrame(columns)
    copy = frame.copy()
    for name, gone in deleted.items():
        # NumPy's integers and booleans hold no blank; pandas' nullable ones keep them exact.
        copy[name] = (frame[name].convert_dtypes() if frame[name].dtype.kind in "iub" else frame[name]).mask(gone)
    return copy
