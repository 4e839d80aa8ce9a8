"""The rows of one imputation that enter an analysis."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..errors import InputError
from .answers import Answers, read_answers
from .formula import Factor, Formula
from .options import SampleDesign
from .source import Imputations, Scratch, Stored

REASONS = ("skipped", "missing", "no_weight", "no_cluster", "no_stratum")
MOST_LEVELS = 2000

Groups = dict[tuple[Any, ...], int]  # the number of each combination of the `by` columns, in order of appearance


@dataclass
class Sample:
    """One imputation, cut down to what the formula needs and put aside for the passes of the fit.

    The parts hold y, the factors, offset, weight, cluster, stratum and group. A row that is left out has no group,
    but stays, because its cluster still belongs to the design.
    """

    imputation: int
    scratch: Scratch
    parts: list[Stored] = field(default_factory=list)
    rows: int = 0  # used or not
    left_out: Counter[str] = field(default_factory=Counter)
    skipped: Counter[str] = field(default_factory=Counter)  # by item
    levels: dict[str, set[Any]] = field(default_factory=dict)
    sizes: Counter[int] = field(default_factory=Counter)  # rows used, by group

    def frames(self, rows: int) -> Iterator[pl.DataFrame]:
        for part in self.parts:
            yield from part().iter_slices(rows)

    def used(self) -> Iterator[pl.DataFrame]:
        return (part().drop_nulls("group") for part in self.parts)


def rows_by_group(frame: pl.DataFrame) -> Iterator[tuple[int, slice | NDArray[np.intp]]]:
    """Each group that occurs among rows that are used, with their positions."""
    groups = frame["group"].to_numpy()
    order = np.argsort(groups, kind="stable")
    found, starts = np.unique(groups[order], return_index=True)
    for group, rows in zip(found.tolist(), np.split(order, starts[1:]), strict=False):
        yield group, slice(None) if len(found) == 1 else rows


def gather(
    source: Imputations, k: int, formula: Formula, design: SampleDesign, groups: Groups, scratch: Scratch
) -> Sample:
    """Adds to `groups` those that it meets for the first time."""
    sample = Sample(k, scratch)
    factors = formula.variables | {f"offset{at}": own for at, own in enumerate(formula.offsets)}
    offset = pl.sum_horizontal(pl.lit(0.0), *(own.values for own in formula.offsets))
    for read in read_answers(source, k, {*formula.columns, *design.columns}):
        inputs = pl.DataFrame({str(at): read[name].values for at, name in enumerate(formula.columns)})
        values = inputs.select(**{name: own.values for name, own in factors.items()}, offset=offset)
        values = values.with_columns(**_design_values(design, read, sample.rows))
        sample.skipped.update({name: int(read[name].skipped.sum()) for name in formula.columns})
        reasons = (
            pl.any_horizontal(pl.lit(read[name].skipped) for name in formula.columns),
            pl.any_horizontal(pl.all().is_null()),
            pl.lit(values["weight"] == 0),
            pl.lit(values["cluster"].is_null()),
            pl.lit(values["stratum"].is_null()),
        )
        used = pl.repeat(True, values.height, eager=True)
        for reason, applies in zip(REASONS, reasons, strict=True):
            dropped = used & inputs.select(applies).to_series()
            sample.left_out[reason] += int(dropped.sum())
            used &= ~dropped
        for name, own in factors.items():
            _note_values(sample, own, values[name].filter(used))
        group = _number_groups(values.select(list(formula.groups)), used, groups)
        sample.sizes.update(dict(group.drop_nulls().value_counts().iter_rows()))
        sample.parts.append(scratch(values.with_columns(group)))
        sample.rows += values.height
    return sample


def _design_values(design: SampleDesign, read: dict[str, Answers], first_row: int) -> dict[str, Any]:
    """With no clusters each row is its own, and with no strata there is one."""
    units = [pl.lit(read[name].values) for name in design.cluster] or [pl.int_range(pl.len()) + first_row]
    return {
        "weight": _weights(design.weight, read[design.weight].values) if design.weight else pl.lit(1.0),
        "cluster": pl.concat_str(units, separator="\0") if len(units) > 1 else units[0],
        "stratum": read[design.strata].values if design.strata else pl.lit(0, pl.Int8),
    }


def _note_values(sample: Sample, factor: Factor, entering: pl.Series) -> None:
    if entering.dtype.is_float() and not entering.is_finite().all():
        raise InputError(
            f"{factor.label} is infinite or undefined in some rows of imputation {sample.imputation}, as the log of 0 "
            "is. Shift it, as in log(x + 1), or choose another form."
        )
    if factor.categorical:
        sample.levels.setdefault(entering.name, set()).update(entering.unique())
        if len(sample.levels[entering.name]) > MOST_LEVELS:
            raise InputError(f"{factor.label} has over {MOST_LEVELS} levels. Group them, or use it as --cluster.")


def _number_groups(keys: pl.DataFrame, used: pl.Series, groups: Groups) -> pl.Series:
    if keys.width:
        seen = keys.filter(used).unique(maintain_order=True)
        numbers = pl.Series("group", [groups.setdefault(key, len(groups)) for key in seen.iter_rows()], pl.Int32)
        if len(groups) > MOST_LEVELS:
            raise InputError(f"--by makes over {MOST_LEVELS} groups. Use fewer columns, or merge their levels.")
        group: Any = keys.join(seen.with_columns(numbers), on=keys.columns, how="left", maintain_order="left")["group"]
    else:
        group = pl.lit(groups.setdefault((), 0), pl.Int32)
    return pl.select(group=pl.when(used).then(group)).to_series()


def _weights(name: str, values: pl.Series) -> pl.Series:
    if not values.dtype.is_numeric():
        raise InputError(f"The weight {name!r} holds {values.dtype}, not numbers. Choose another column.")
    weights = values.cast(pl.Float64).fill_null(0)
    if len(wrong := weights.filter((weights < 0) | weights.is_infinite())):
        raise InputError(f"The weight {name!r} holds {wrong[0]:g}. Weights must be finite and not negative.")
    return weights
