"""The terms that clusters add to the equations. For latent j of a member of cluster c, at each level:

    z[j] = ... + gamma[j]' m[c] + lambda[j]' f[c] + d[j] v[c, j] + noise

m holds the cluster's means of complete items. The factors f and the own effects v are standard normal, so the effects
have the covariance Lambda Lambda' + D^2. All are further rows of the matrix, and gamma, lambda and d are coefficients
like any other. In a panel the rows are repeated for each wave, since people move; a cluster keeps its factors.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ....data.clusters import Level
from ....data.plan import Plan
from ....errors import InputError
from ..model.blocks import FEW_LEVELS, covariate_terms
from ..model.labels import Label, row_labels
from ..model.rows import MOST_ROWS, Covariate
from ..model.system import Equation, System
from ..model.terms import CONTEXT, EFFECT, INTERCEPT
from ..numerics.registers import Indices

MOST_FACTORS = 8
MOST_MEANS = 32  # rows at one level and wave, for the columns in which members are most alike
MOST_UNIFORM = 128  # likewise, of the columns that describe the cluster itself


@dataclass(frozen=True, eq=False)
class Tier:
    """The rows of one level at one wave."""

    level: int  # among the plan's
    wave: int
    equations: Indices  # of that wave, in the system's order. Those of constant items belong to the first.
    uniform: list[Covariate]  # the complete columns in which members never differ
    averaged: list[Covariate]  # the plain terms of other complete columns
    means: Indices  # a row for each of those terms
    factors: Indices
    own: Indices  # by equation


def first_row(tiers: list[Tier]) -> int:
    return int(tiers[0].own[0]) - len(tiers[0].factors) - len(tiers[0].means)


def rows_of(covariates: list[Covariate]) -> Indices:
    return np.array([each.first_row + k for each in covariates for k in range(len(each.terms))], np.intp)


def per_levels(plan: Plan, system: System) -> Indices:
    """By equation: the level at which its item has one value, or the number of levels."""
    level_of = {name: k for k, level in enumerate(plan.clusters) for name in level.items}
    names = (plan.columns[system.blocks[each.block].column].item.name for each in system.equations)
    return np.array([level_of.get(name, len(plan.clusters)) for name in names], np.intp)


def with_cluster_terms(plan: Plan, system: System) -> tuple[System, list[Tier]]:
    """The tiers come wave by wave, the outermost level first."""
    labels, tiers, per = row_labels(plan, system), [], per_levels(plan, system)
    waves = np.array([plan.columns[system.blocks[each.block].column].wave or 0 for each in system.equations])
    # An item that is `per` a cluster is related to the earlier incomplete ones by the factors alone.
    shared = int((per < len(plan.clusters)).sum())
    factors = min((len(waves) + shared + 1) // 2, len(waves) - 1, MOST_FACTORS)
    for wave, (k, level) in product(np.unique(waves).tolist(), enumerate(plan.clusters)):
        equations, first = np.flatnonzero(waves == wave), len(labels)
        uniform, averaged = _covariates(plan, system, level, wave)
        described, at = [labels[row] for row in rows_of(averaged)], labels[system.latent_rows[equations[-1]]].wave
        labels += [Label(each.item, at, f"{each.term}, mean in {level.name}") for each in described]
        labels += [Label(level.name, at, f"factor {number + 1}") for number in range(factors)]
        labels += [Label(level.name, at, "own effect")] * len(equations)
        rows = np.split(np.arange(first, len(labels)), [len(described), len(described) + factors])
        tiers.append(Tier(k, wave, equations, uniform, averaged, *rows))
    if len(labels) > MOST_ROWS:
        raise InputError(
            f"With its clusters the model needs {len(labels):,} columns, and the limit is {MOST_ROWS:,}. Declare fewer "
            "levels under `cluster`, set some items to `ignore`, or impute fewer waves at once."
        )
    extended = [
        _extended(each, e, [tier for tier in tiers if tier.wave == waves[e]], per[e])
        for e, each in enumerate(system.equations)
    ]
    # Members repeat one answer, which would count many times over in the draw of a threshold.
    repeated = {each.block for each, level in zip(extended, per, strict=True) if level < len(plan.clusters)}
    blocks = [replace(block, sampled="none") if k in repeated else block for k, block in enumerate(system.blocks)]
    further = tuple(labels[system.size :])
    return replace(system, size=len(labels), blocks=blocks, equations=extended, further_rows=further), tiers


def _covariates(plan: Plan, system: System, level: Level, wave: int) -> tuple[list[Covariate], list[Covariate]]:
    originals = {each.column: each for each in reversed(system.covariates)}  # not the copies without markers
    own = [originals[k] for k in sorted(originals) if plan.columns[k].wave in (None, wave)]
    uniform = sorted((each for each in own if each.column in level.uniform), key=lambda each: len(each.terms))
    plain = (each._replace(terms=each.terms[: covariate_terms(plan.columns[each.column])[1]]) for each in own)
    others = [each for each in plain if each.column not in level.uniform and len(each.terms) <= FEW_LEVELS]
    others.sort(key=lambda each: -abs(level.resemblance[each.column]))
    return _leading(uniform, MOST_UNIFORM), _leading(others, MOST_MEANS)


def _leading(covariates: list[Covariate], rows: int) -> list[Covariate]:
    return covariates[: np.cumsum([len(each.terms) for each in covariates]).searchsorted(rows, "right")]


def _extended(equation: Equation, e: int, tiers: list[Tier], per: int) -> Equation:
    """A mean predicts where its column does. An item that is `per` a cluster keeps only what describes the cluster."""
    role_of = dict(zip(equation.predictors.tolist(), equation.roles.tolist(), strict=True))
    terms = list(zip(equation.predictors, equation.groups, equation.roles, strict=True))
    if per < len(tiers):
        kept = {0, *rows_of(tiers[per].uniform)}
        terms = [term for term in terms if term[0] in kept]
    for tier in tiers[: per + 1]:
        base, effects = -(tier.level + 1 << 52), [*tier.factors, tier.own[tier.equations.searchsorted(e)]]
        means = zip(tier.means, rows_of(tier.averaged), strict=True)
        terms += [(row, CONTEXT, base + role_of[source]) for row, source in means if source in role_of]
        terms += [(row, EFFECT, base - 1 - k) for k, row in enumerate(effects)]
    predictors, groups, roles = np.array(terms, np.int64).T.copy()
    if per < len(tiers):  # its noise is slight, so its coefficients are on the scale of its effects
        groups[groups != INTERCEPT] = EFFECT
    return replace(equation, predictors=predictors, groups=groups, roles=roles)
