"""The rows that enter a fit. A code for "skipped" or "missing" never enters as a number."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from ..data.entries import OTHERWISE, SKIP, holds, overlay, read_entries
from ..errors import InputError
from ..spec.survey import Variable
from .formula import Formula
from .source import Imputations, Scratch, Stored

REASONS = ("skipped", "missing", "no_weight", "no_cluster")
MOST_LEVELS = 2000

Columns = dict[str, pl.Series]


@dataclass
class Sample:
    """One imputation, cut down to what the formula needs and put aside for the passes of the fit.

    The parts hold y, the factors, offset, weight, cluster, and `used`: rows left out still belong to their clusters.
    """

    parts: list[Stored] = field(default_factory=list)
    rows: int = 0  # used or not
    left_out: Counter[str] = field(default_factory=Counter)
    skipped: Counter[str] = field(default_factory=Counter)  # by item
    levels: dict[str, set[Any]] = field(default_factory=dict)

    def frames(self, rows: int) -> Iterator[pl.DataFrame]:
        for part in self.parts:
            yield from part().iter_slices(rows)


def gather(
    run: Imputations, k: int, formula: Formula, weight: str | None, cluster: str | None, scratch: Scratch
) -> Sample:
    sample = Sample()
    factors = {"y": formula.outcome, **formula.factors} | {f"offset{at}": own for at, own in enumerate(formula.offsets)}
    offset = pl.sum_horizontal(pl.lit(0.0), *(own.values for own in formula.offsets))
    names = [name for name in (*formula.columns, weight, cluster, run.model.survey.wave) if name]
    for frame, flag_frame in run.batches(k, {*names, *run.model.plan.logic.leaves(names)}):
        data, flags = frame.to_dict(), flag_frame.to_dict()
        read = {name: _read(run, name, data, flags) for name in {*formula.columns, weight, cluster} if name}
        inputs = pl.DataFrame({str(at): read[name][0] for at, name in enumerate(formula.columns)})
        weights = _weights(weight, read[weight][0]) if weight else pl.ones(frame.height, eager=True)
        clusters = read[cluster][0] if cluster else pl.int_range(sample.rows, sample.rows + frame.height, eager=True)
        sample.skipped.update({name: int(read[name][1].sum()) for name in formula.columns})
        reasons = (
            pl.any_horizontal(pl.lit(read[name][1]) for name in formula.columns),
            pl.any_horizontal(pl.all().is_null()),
            pl.lit(weights == 0),
            pl.lit(clusters.is_null()),
        )
        used = pl.repeat(True, frame.height, eager=True)
        for reason, applies in zip(REASONS, reasons, strict=True):
            dropped = used & inputs.select(applies).to_series()
            sample.left_out[reason] += int(dropped.sum())
            used &= ~dropped
        values = inputs.select(**{name: own.values for name, own in factors.items()}, offset=offset)
        for name, own in factors.items():
            entering = values[name].filter(used)
            if entering.dtype.is_float() and not entering.is_finite().all():
                raise InputError(
                    f"{own.label} is infinite or undefined in some rows of imputation {k}, as the log of 0 is. "
                    "Shift it, as in log(x + 1), or choose another form."
                )
            if own.categorical:
                sample.levels.setdefault(name, set()).update(entering.unique())
                if len(sample.levels[name]) > MOST_LEVELS:
                    raise InputError(f"{own.label} has over {MOST_LEVELS} levels. Group them, or use it as --cluster.")
        sample.parts.append(scratch(values.with_columns(weight=weights, cluster=clusters, used=used)))
        sample.rows += frame.height
    return sample


def answer_types(run: Imputations) -> dict[str, pl.DataType]:
    """The type in which each column reaches a formula: numbers that a text code made into text are numbers again."""
    empty = pl.DataFrame(schema=run.schema)
    return {column.name: _answers(run, column.name, column, None)[0].dtype for column in empty}


def _read(run: Imputations, name: str, data: Columns, flags: Columns) -> tuple[pl.Series, pl.Series]:
    """A derived item counts as skipped where it is blank because something that it is computed from was."""
    values, skipped = _answers(run, name, data[name], flags.get(name))
    model = run.model
    absent = model.survey.variable(name).absent_waves
    if absent and not any(column.wave is None for column in model.plan.columns if column.item.name == name):
        # A wide file has no such column, so whatever the long rows hold there was never asked.
        unasked = data[str(model.survey.wave)].alias("").cast(pl.String).is_in(absent)
        values, skipped = overlay(values, unasked.to_numpy(), pl.Series([None])), skipped | unasked
    for part in set(run.model.plan.logic.leaves([name])) - {name}:
        skipped |= values.is_null() & _answers(run, part, data[part], flags.get(part))[1]
    return values, skipped


def _answers(run: Imputations, name: str, values: pl.Series, flags: pl.Series | None) -> tuple[pl.Series, pl.Series]:
    """The column with nulls in place of its codes, and where it was skipped."""
    survey, values = run.model.survey, values.alias("")
    if name in survey.keys:
        return values, pl.repeat(False, len(values), eager=True)
    if survey.variables.get(name, Variable()).derived:  # a computed -8 is a number, whatever the file's codes are
        survey = replace(survey, missing=(), skipped=())
    entries = read_entries(name, values, survey)
    skipped = entries.state == SKIP
    if flags is not None:
        # `otherwise` is the user's own answer for those who were not asked, such as 0 hours of work.
        skipped |= (flags.alias("") == "skipped").fill_null(False).to_numpy() & (entries.state != OTHERWISE)
    absent = skipped | holds(entries.values, run.special_values(name))
    return overlay(entries.values, absent, pl.Series([None])), pl.Series(skipped)


def _weights(name: str, values: pl.Series) -> pl.Series:
    if not values.dtype.is_numeric():
        raise InputError(f"The weight {name!r} holds {values.dtype}, not numbers. Choose another column.")
    weights = values.cast(pl.Float64).fill_null(0)
    if len(wrong := weights.filter((weights < 0) | weights.is_infinite())):
        raise InputError(f"The weight {name!r} holds {wrong[0]:g}. Weights must be finite and not negative.")
    return weights
