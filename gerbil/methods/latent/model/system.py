"""The system of equations: each latent's predictors, and which parts of the model feed which."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....data.plan import Change, Plan
from ..numerics.registers import Floats, Indices
from .blocks import Unit, make_units
from .order import make_stages
from .rows import lay_out
from .terms import SERIES, Chooser

# Entries in all groups' cross-products, beyond which neighbouring groups are merged.
MOST_PRODUCTS = 40_000_000


@dataclass(frozen=True, eq=False)
class Equation:
    row: int
    unit: int
    margin: NDArray[np.float64]
    family: tuple[int, int, int]  # equal for the waves of one latent, which share a prior mean
    predictors: Indices  # these three are described in terms.py
    classes: Indices
    roles: NDArray[np.int64]


class Partition(NamedTuple):
    of_unit: Indices
    feeds: NDArray[np.bool_]  # [part, part]: the first is, or predicts at any remove, the second


@dataclass(frozen=True, eq=False)
class System:
    """Row 0 is the intercept. A unit has its latents, then its features, from `unit_rows`."""

    size: int
    units: list[Unit]  # in the order of the equations
    unit_rows: list[int]
    stages: Partition
    groups: Partition
    covariates: list[tuple[int, int, Floats]]  # column, first row, terms
    equations: list[Equation]
    changes: tuple[Change, ...]

    @cached_property
    def evidence(self) -> Indices:
        """[unit, (its row of codes, an answer that says nothing of it or -1)]"""
        table = [(unit.source, unit.states.argmin() if unit.part == "amount" else -1) for unit in self.units]
        return np.array(table, np.intp).reshape(-1, 2)


def make_system(plan: Plan) -> System:
    stages = make_stages(plan, make_units(plan))
    units = [unit for stage in stages for unit in stage.units]
    unit_stages = np.array([k for k, stage in enumerate(stages) for _ in stage.units], dtype=np.intp)
    rows, unit_rows, covariates = lay_out(plan, units)
    chooser, equations = Chooser(plan, stages, rows), []
    used, feeds = np.zeros((len(stages), len(rows)), dtype=bool), np.eye(len(stages), dtype=bool)
    for k, (unit, first, stage) in enumerate(zip(units, unit_rows, unit_stages, strict=True)):
        terms = chooser.terms(unit, first)
        feeds[chooser.stage[terms.predictors], stage] = used[stage, terms.predictors] = True
        # An item's first wave has no past to lean on, so its coefficients mean something else.
        alone = -1 if (terms.classes == SERIES).any() else k
        for row, margin in enumerate(unit.margins(), first):
            equations.append(Equation(row, k, margin, (int(chooser.item[row]), rows[row].term, alone), *terms))
    by_stage = _partition(unit_stages, feeds, np.arange(len(stages)))
    by_group = _partition(unit_stages, feeds, _affordable(np.array([stage.group for stage in stages]), used))
    return System(len(rows), units, unit_rows, by_stage, by_group, covariates, equations, chooser.changes())


def _affordable(group: Indices, used: NDArray[np.bool_]) -> Indices:
    """Each stage's group, after merging. A merged group is fitted on more respondents: as exact, but slower to mix."""
    while group[-1] > 1 and sum(used[group == k].any(0).sum() ** 2 for k in range(1, group[-1] + 1)) > MOST_PRODUCTS:
        group = (group + 1) // 2
    return group


def _partition(unit_stages: Indices, direct: NDArray[np.bool_], part: Indices) -> Partition:
    """Merge stages into parts, given which stages predict which directly."""
    feeds = np.zeros((part[-1] + 1, part[-1] + 1), dtype=bool)
    early, late = direct.nonzero()
    feeds[part[early], part[late]] = True
    for k in reversed(range(len(feeds))):
        feeds[k] = feeds[feeds[k]].any(0)
    return Partition(part[unit_stages], feeds)
