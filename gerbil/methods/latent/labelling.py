"""A name for every parameter, by which two runs can be matched."""

from typing import NamedTuple

import numpy as np

from ...data.plan import Plan
from .model.labels import Label, cut_label, row_labels
from .model.system import System
from .numerics.tables import Table
from .p_step.priors import Priors, in_families


class Coefficient(NamedTuple):
    """A common mean has no wave on either side, and its `lag` is that of its predictor, if that has waves."""

    equation: Label
    predictor: Label
    lag: int | None = None


class Labels(NamedTuple):
    """In the order of the arrays of `Parameters`."""

    equations: list[Label]  # of the variances
    entries: list[Label]  # of the group scales: the equations, then the families of common means
    coefficients: list[Coefficient]  # and of their local scales
    thresholds: list[Label]


def label_parameters(plan: Plan, system: System, priors: Priors, thresholds: Table) -> Labels:
    rows = row_labels(plan, system)
    equations = [rows[row] for row in priors.equations["row"]]
    owners = np.repeat(np.arange(len(equations)), np.diff(priors.starts)[: len(equations)])
    coefficients = [Coefficient(equations[e], rows[row]) for e, row in zip(owners, priors.rows, strict=True)]
    entries, ordered = list(equations), in_families(system)
    for family in priors.families[priors.families["common"] >= 0]:
        first, end = priors.starts[family["first"]], priors.starts[family["end"]]
        examples = first + np.unique(priors.roles[first:end], return_index=True)[1]
        is_rare = ordered[family["first"]].family.alone < -1
        coefficients += [_common(coefficients[k], is_rare) for k in examples]
        entries.append(coefficients[-1].equation)
    ranks = np.arange(len(thresholds)) - _firsts(thresholds)
    blocks = [system.blocks[system.equations[latent].block] for latent in thresholds["latent"]]
    states = thresholds["cut"] - system.cuts_at[thresholds["row"]] - 1
    cuts = [cut_label(plan, *each) for each in zip(blocks, states, ranks + 1, strict=True)]
    return Labels(equations, entries, coefficients, cuts)


def _firsts(thresholds: Table) -> Table:
    """For each threshold, the position of its latent's first."""
    return thresholds["latent"].searchsorted(thresholds["latent"])


def _common(example: Coefficient, is_rare: bool) -> Coefficient:
    equation, predictor, _ = example
    lag = None if equation.wave is None or predictor.wave is None else equation.wave - predictor.wave
    term = equation.term + ", at rare waves" * is_rare
    return Coefficient(equation._replace(wave=None, term=term), predictor._replace(wave=None), lag)
