"""Analyses one imputation after another, a batch of rows at a time, and combines the results."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from ..errors import InputError
from ..spec.survey import Variable
from .answers import answer_types
from .estimator import Estimator, choose_statistic, group_text
from .formula import Formula, level_text, parse_formula
from .options import Options, SampleDesign, choose_design
from .pooling import Pooled, WaldTest, pool, require_several
from .rows import REASONS, Groups, Sample, gather
from .source import Imputations
from .summary import Analysis
from .variance import Estimates

FEW_DF = 8


def check_analysis(source: Imputations, formula: str, options: Options) -> tuple[Formula, SampleDesign]:
    """Refuses what can be refused before any row is read."""
    require_several(source.imputations)
    schema = answer_types(source)
    parsed = parse_formula(formula, schema, options.groups)
    choose_statistic(parsed, options)
    return parsed, choose_design(options, source.model.survey, schema)


def analyse(
    source: Imputations, formula: str, options: Options, fitted: Callable[[int], None] = lambda k: None
) -> Analysis:
    """`fitted` is told of each imputation that is done."""
    parsed, design = check_analysis(source, formula, options)
    groups: Groups = {}
    estimator, samples, fits = None, [], []
    with threadpool_limits(1):  # tall, thin matrices gain nothing from more threads
        for k in range(1, source.imputations + 1):
            with source.scratch() as scratch:
                samples.append(gather(source, k, parsed, design, groups, scratch))
                _require_rows(samples, parsed, groups)
                estimator = estimator or Estimator(source, parsed, options, design, samples[0], groups)
                fits.append(estimator.estimate(samples[-1]))
                samples[-1].parts.clear()
            fitted(k)
    assert estimator
    pooled = _combine(estimator, fits)
    notes = [*_formula_notes(source, parsed, estimator), *_design_notes(source, options, design, estimator, fits[0])]
    return Analysis(
        formula,
        estimator.statistic,
        estimator.family,
        design,
        pooled,
        groups=[estimator.groups[group] for group in estimator.order for _ in estimator.terms],
        joint_tests=_joint_tests(estimator, pooled),
        rows=[sample.sizes.total() for sample in samples],
        clusters=[fit.units for fit in fits] if design.cluster else None,
        left_out={reason: [sample.left_out[reason] for sample in samples] for reason in REASONS},
        skipped_by_item={
            name: counts for name in parsed.columns if any(counts := [sample.skipped[name] for sample in samples])
        },
        notes=list(dict.fromkeys([*notes, *(note for fit in fits for note in fit.notes)])),
    )


def _combine(estimator: Estimator, fits: Sequence[Estimates]) -> Pooled:
    size, order = len(estimator.terms), estimator.order
    shown = (np.array(order)[:, None] * size + np.arange(size)).ravel()
    df = np.maximum(fits[0].df[order], 1).repeat(size)
    pooled = pool(
        [fit.estimate.ravel()[shown] for fit in fits],
        [fit.covariance[np.ix_(shown, shown)] for fit in fits],
        df if np.ptp(df) else df[0],
    )
    names = (_within(estimator, group, term) for group in order for term in estimator.terms)
    return replace(pooled, names=tuple(names))


def _within(estimator: Estimator, group: int, term: str) -> str:
    return f"{group_text(levels)}: {term}" if (levels := estimator.groups[group]) else term


def _joint_tests(estimator: Estimator, pooled: Pooled) -> dict[str, WaldTest]:
    tests = {}
    for at, group in enumerate(estimator.order):
        for term, positions in estimator.matrix.positions.items():
            with suppress(InputError):  # too few clusters for so many levels
                if len(positions) > 1:
                    which = [at * len(estimator.terms) + position for position in positions]
                    tests[_within(estimator, group, term)] = pooled.wald(which)
    return tests


def _require_rows(samples: Sequence[Sample], formula: Formula, groups: Groups) -> None:
    first, last = samples[0], samples[-1]
    if not last.sizes:
        counts = ", ".join(f"{reason.replace('_', ' ')}: {rows:,}" for reason, rows in (+last.left_out).items())
        raise InputError(f"No row is left to fit ({counts}). Use items that were asked of the same respondents.")
    advice = "occurs among the rows used in some imputations only, so it cannot be pooled. Merge it with another"
    for name, levels in last.levels.items():
        if odd := levels ^ first.levels[name]:
            label = formula.variables[name].label
            raise InputError(f"The level {level_text(min(odd))!r} of {label} {advice}, as in I(x in ['a', 'b']).")
    if odd := last.sizes.keys() ^ first.sizes.keys():
        raise InputError(f"The group {', '.join(map(level_text, list(groups)[min(odd)]))} {advice}.")


def _formula_notes(source: Imputations, formula: Formula, estimator: Estimator) -> Iterator[str]:
    if estimator.event:
        no, yes = map(level_text, estimator.event)
        yield f"The outcome is 1 where {formula.outcome.label} is {yes}, and 0 where it is {no}."
    nominal = {item.name for item in source.model.plan.items if item.kind == "categorical"}
    for factor in formula.variables.values():
        if factor.column in nominal and not factor.categorical:
            yield f"{factor.label} is categorical, but its codes enter as numbers. C(...) gives each its own term."
    for name in formula.columns:
        if (otherwise := source.model.survey.variables.get(name, Variable()).otherwise) is not None:
            yield f"Where {name} was not asked it enters as {otherwise!r}, unless that is a skip code."


def _design_notes(
    source: Imputations, options: Options, design: SampleDesign, estimator: Estimator, first: Estimates
) -> Iterator[str]:
    survey = source.model.survey
    if survey.weight and not design.weight:
        yield f"The fit is unweighted. To weight it, add --weight {survey.weight}."
    elif options.total and not design.weight:
        yield "With no weight, this is the total of the sample, not of the population."
    ignored = {
        "clusters": survey.cluster and not options.cluster,
        "strata": survey.strata and not options.strata,
        "replicate weights": survey.replicate_weights,
    }
    if not options.design and any(ignored.values()):
        yield f"The errors ignore the survey's {' and '.join(filter(ignored.get, ignored))}. Add --design."
    weakest = int(first.df.argmin())
    where = f" where {group_text(levels)}" if (levels := estimator.groups[weakest]) else ""
    if first.df[weakest] < 1:
        yield f"There are no more clusters than coefficients{where}, so the standard errors are not to be trusted."
    elif where and first.df[weakest] < FEW_DF:
        yield f"The design has only {first.df[weakest]:g} degrees of freedom{where}, so that error is itself uncertain."
