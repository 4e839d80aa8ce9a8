"""The system of equations: each latent's predictors, and which parts of the model predict which."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....constraints.edits.system import ground
from ....data.plan import Change, Plan
from ..numerics.registers import Doubles, Flags, Indices
from .blocks import LatentBlock
from .interactions import CarriedFactor, Product, ProductRows, with_complete_targets
from .markers import MarkedRows, make_marked_blocks
from .order import order_equations
from .rows import Covariate, lay_out
from .subsamples import DRAW_COST, MOST_PRODUCTS, merge_subsamples
from .terms import SERIES, TermChooser

# A categorical item's latents get a new subsample whenever those at risk have fallen to this share.
FEW_AT_RISK = 0.3


class Family(NamedTuple):
    """Equal for the waves of one latent, whose coefficients have common means."""

    item: int
    term: int
    alone: int  # the block, if it shares with no other wave; else -1, or -2 among those that were moved as rare


@dataclass(frozen=True, eq=False)
class Equation:
    row: int
    block: int
    margin: Doubles
    family: Family
    predictors: Indices  # these three are described in terms.py
    groups: Indices
    roles: NDArray[np.int64]
    subsample: int


class AtRisk(NamedTuple):
    """Those of a subsample who are in none of a categorical item's first categories. Its later latents are free for all
    others, and appear in no other equation."""

    parent: int
    first_row: int  # of those categories' indicators
    end_row: int


class Partition(NamedTuple):
    of_block: Indices
    feeds: Flags  # [part, part]: the first is, or predicts at any remove, the second


@dataclass(frozen=True, eq=False)
class System:
    """Row 0 is the intercept. A latent block has its latents, then its indicators, from `first_rows`."""

    size: int
    blocks: list[LatentBlock]  # in the order of the equations
    first_rows: list[int]
    equation_blocks: Partition
    subsamples: Partition
    at_risk: list[AtRisk]  # further subsamples, numbered after those
    covariates: list[Covariate]
    factors: list[CarriedFactor]
    products: list[Product]  # their rows come last
    equations: list[Equation]
    changes: tuple[Change, ...]
    further_rows: tuple[tuple[str, int | None, str], ...] = ()  # the labels of the last ones, which clusters add

    @cached_property
    def latent_rows(self) -> Indices:
        return np.array([equation.row for equation in self.equations], np.intp)

    @cached_property
    def factor_blocks(self) -> Indices:
        return np.unique(np.array([each.block for each in self.factors if each.block >= 0], np.intp))

    @cached_property
    def cuts_at(self) -> Indices:
        """By latent row: where its cuts begin, among all latents' cuts end to end."""
        starts = np.zeros(self.size, np.intp)
        starts[self.latent_rows] = np.cumsum([0, *(self.blocks[each.block].cuts_each for each in self.equations)])[:-1]
        return starts


def make_system(plan: Plan) -> System:
    shared = {index for level in plan.clusters for name in level.items for index in plan.indices[name]}
    ruled = ground(plan).parts | shared
    plan, blocks = make_marked_blocks(with_complete_targets(plan))
    ordered = order_equations(plan, blocks)
    blocks = [block for each in ordered for block in each.blocks]
    owners = np.array([k for k, each in enumerate(ordered) for _ in each.blocks], dtype=np.intp)
    rows, first_rows, covariates = lay_out(plan, blocks)
    marked = MarkedRows(plan, blocks, rows, covariates)
    products = ProductRows(plan, blocks, first_rows, covariates, ruled)
    extended_rows = list(rows)
    chooser, equations = TermChooser(plan, ordered, rows), []
    used, feeds = np.zeros((len(ordered), len(rows)), dtype=bool), np.eye(len(ordered), dtype=bool)
    for k, (block, first, owner) in enumerate(zip(blocks, first_rows, owners, strict=True)):
        terms = chooser.terms(block, first, marked.allowed(k))
        feeds[chooser.equation_block[terms.predictors], owner] = used[owner, terms.predictors] = True
        terms = products.extended(k, terms, extended_rows)
        # An item's first wave has no past to lean on, so its coefficients mean something else.
        alone = -1 - ordered[owner].rare if (terms.groups == SERIES).any() else k
        for row, margin in enumerate(block.margins(), first):
            equations.append(Equation(row, k, margin, Family(int(chooser.item[row]), rows[row].term, alone), *terms, 0))
    equation_blocks = _partition(owners, feeds, np.arange(len(ordered)))
    sweep = sum(DRAW_COST + 2 * len(each.predictors) for each in equations)
    subsamples = _partition(owners, feeds, merge_subsamples(plan, ordered, used, equation_blocks.feeds, sweep))
    equations, at_risk = _assign_subsamples(blocks, first_rows, equations, subsamples, FEW_AT_RISK)
    return System(
        len(extended_rows),
        blocks,
        first_rows,
        equation_blocks,
        subsamples,
        at_risk,
        covariates,
        products.factors,
        products.products,
        equations,
        (*chooser.changes(), *products.changes()),
    )


def _assign_subsamples(
    blocks: list[LatentBlock], first_rows: list[int], equations: list[Equation], subsamples: Partition, few: float
) -> tuple[list[Equation], list[AtRisk]]:
    assigned: list[Equation] = []
    at_risk: list[AtRisk] = []
    entries = 0
    for equation in equations:
        block, first = blocks[equation.block], first_rows[equation.block]
        if equation.row == first:
            subsample, answers = int(subsamples.of_block[equation.block]), block.counts.sum()
        elif block.indicators is not None and equation.margin.sum() < few * answers:
            subsample, answers = len(subsamples.feeds) + len(at_risk), equation.margin.sum()
            indicators = first + block.latents
            at_risk.append(AtRisk(subsamples.of_block[equation.block], indicators, indicators + equation.row - first))
            entries += len(equation.predictors) ** 2
        assigned.append(replace(equation, subsample=subsample))
    if entries > MOST_PRODUCTS:
        return _assign_subsamples(blocks, first_rows, equations, subsamples, few / 2 if few > 1e-3 else 0)
    return assigned, at_risk


def _partition(owners: Indices, direct: Flags, part: Indices) -> Partition:
    """Merge equation blocks into parts, given which of them predict which directly."""
    feeds = np.zeros((part[-1] + 1, part[-1] + 1), dtype=bool)
    early, late = direct.nonzero()
    feeds[part[early], part[late]] = True
    for k in reversed(range(len(feeds))):
        feeds[k] = feeds[feeds[k]].any(0)
    return Partition(part[owners], feeds)
