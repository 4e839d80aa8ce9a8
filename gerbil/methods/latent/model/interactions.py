"""Products of two answers, as rows of the matrix.

A factor is a function of a block's state, so that it stands still for an answered cell, whose draw stays as it is. Of
an interaction's three items, the last in the order of the equations gets the product of the other two. That is exact
only if the target is last, so the target of a strong one is put behind its factors, and gets an equation even if it is
complete.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....data.interactions import Factor, Interaction, describe
from ....data.plan import Change, Plan
from ..numerics.registers import Doubles
from .blocks import LatentBlock
from .rows import Covariate, Row
from .terms import PRODUCT, Terms


class CarriedFactor(NamedTuple):
    """A factor at one wave."""

    factor: Factor
    column: int
    block: int  # or -1 if the column is complete
    row: int  # a covariate's term or an indicator, which is the factor but for a constant; or else the latent
    by_state: Doubles  # or by code, if the column is complete


class Product(NamedTuple):
    row: int
    first: int  # among the carried factors
    second: int


def with_complete_targets(plan: Plan) -> Plan:
    """The plan as the blocks see it."""
    incomplete = {column.item.name for column in plan.columns if column.role == "imputed"}
    given = {gate for item in plan.items for gate in item.gates} | {
        plan.columns[each.column].item.name for each in plan.markers
    }
    given |= {plan.columns[k].item.name for level in plan.clusters for k in level.uniform}  # they describe a cluster
    names = {
        each.target.item
        for each in plan.interactions
        if each.promotes and incomplete & {each.first.item, each.second.item}
        if each.target.part != "level"  # a category's indicators say more than its probits would
    } - given
    promoted = (
        replace(each, role="imputed") if each.role == "complete" and each.item.name in names else each
        for each in plan.columns
    )
    return replace(plan, columns=tuple(promoted)) if names else plan


class ProductRows:
    def __init__(
        self, plan: Plan, blocks: list[LatentBlock], first_rows: list[int], covariates: list[Covariate], ruled: set[int]
    ) -> None:
        """`ruled` has the columns that other moves change, and that therefore cannot be factors."""
        self.plan, self.blocks, self.first_rows, self._ruled = plan, blocks, first_rows, ruled
        self.factors: list[CarriedFactor] = []
        self.products: list[Product] = []
        self._covariates = {each.column: each for each in reversed(covariates)}
        self._numbers: dict[object, int] = {(block.column, block.part): k for k, block in enumerate(blocks)}
        self._positions: dict[int, list[int]] = {}
        for k, block in enumerate(blocks):
            self._positions.setdefault(block.column, []).extend([k] * (block.part == "position"))
        self._wanted: dict[int, dict[tuple[Factor, Factor], tuple[CarriedFactor, CarriedFactor]]] = {}
        self._known: dict[object, int] = {}
        self._sources: dict[tuple[Factor, Factor], set[tuple[Factor, Factor]]] = {}  # the pairs that asked for each
        self._roles: dict[tuple[Factor, Factor], int] = {}
        self._used: dict[str, list[tuple[Factor, Factor]]] = {}
        for each in plan.interactions:
            for wave in sorted({column.wave for column in plan.columns}, key=lambda wave: wave or 0):
                triple = [self._carried(factor, wave) for factor in (each.first, each.second, each.target)]
                for carried in self._with_positions([each for each in triple if each]):
                    self._place(sorted(carried, key=lambda each: each.block), each)

    def _with_positions(self, triple: list[CarriedFactor]) -> Iterator[list[CarriedFactor]]:
        """An item with separate modes is a factor by its mode. Its positions are only targets, and it has no square."""
        modal = [k for k, each in enumerate(triple) if self._positions.get(each.column)]
        if len({triple[k].column for k in modal}) < len(modal):
            return
        yield triple
        for k in modal:
            others = triple[:k] + triple[k + 1 :]
            later = (at for at in self._positions[triple[k].column] if all(each.block < at for each in others))
            yield from ([*others, triple[k]._replace(block=at)] for at in later)

    def _carried(self, factor: Factor, wave: int | None) -> CarriedFactor | None:
        indices = self.plan.indices[factor.item]
        index = indices[0] if self.plan.columns[indices[0]].wave is None else None if wave is None else indices[wave]
        if index is None:
            return None
        column = self.plan.columns[index]
        if covariate := self._covariates.get(index):
            term = {"score": 0, "mass": int(len(column.counts) > 2), "level": factor.level}[factor.part]
            return (
                CarriedFactor(factor, index, -1, covariate.first_row + term, covariate.terms[term])
                if term < len(covariate.terms)
                else None
            )
        scored = "mode" if column.item.splits else "value" if column.mass_code is None else "amount"
        k = self._numbers.get((index, "mass" if factor.part == "mass" else scored))
        if k is None or self.blocks[k].scores is not None:
            return None
        block, row = self.blocks[k], self.first_rows[k]
        if block.nested:
            state = block.states[factor.level] if factor.part == "level" and block.indicators is not None else -1
            if not 0 <= state < block.latents:
                return None
            return CarriedFactor(
                factor, index, k, row + block.latents + state, replace(factor, level=state).values(block.counts)
            )
        return CarriedFactor(factor, index, k, row, Factor(factor.item).values(block.counts))

    def _place(self, carried: list[CarriedFactor], source: Interaction) -> None:
        if len(carried) == 3 and carried[1].block < carried[2].block and not self._is_in_levels(carried, source):
            first, second = sorted(carried[:2], key=lambda each: each.factor)
            waves = [self.plan.columns[each.column].wave for each in carried]
            movable = all(each.block < 0 or each.column not in self._ruled for each in (first, second))
            if movable and (waves[2] is not None or waves == [None] * 3):
                self._wanted.setdefault(carried[2].block, {})[first.factor, second.factor] = first, second
                self._sources.setdefault((first.factor, second.factor), set()).add((source.first, source.second))

    def _is_in_levels(self, carried: list[CarriedFactor], source: Interaction) -> bool:
        """A square says nothing more of an item that predicts by its levels. One that the user listed stays."""
        first, second, _ = carried
        is_square = first.factor == second.factor and first.block >= 0 and source.strength < 1
        return is_square and self.blocks[first.block].indicators is not None

    def _predicts(self, each: CarriedFactor, terms: Terms) -> bool:
        first, width = (each.row, 1) if each.block < 0 else (self.first_rows[each.block], self.blocks[each.block].width)
        return bool(((terms.predictors >= first) & (terms.predictors < first + width)).any())

    def extended(self, block: int, terms: Terms, rows: list[Row]) -> Terms:
        """A block's terms with its products, whose factors must be among those terms. Adds new ones to `rows`."""
        added = {}
        for key, pair in self._wanted.get(block, {}).items():
            if all(self._predicts(each, terms) for each in pair):
                first, second = (self._number(self.factors, (each.factor, each.column), each) for each in pair)
                number = self._number(self.products, (first, second), Product(len(rows), first, second))
                if self.products[number].row == len(rows):
                    rows.append(Row(pair[1].column, -1, -1, predicts=False))
                added[self.products[number].row] = -2 - self._roles.setdefault(key, len(self._roles))
                name = self.plan.columns[self.blocks[block].column].item.name
                self._used.setdefault(name, []).append(key)
        if not added:
            return terms
        return Terms(
            np.r_[terms.predictors, list(added)],
            np.r_[terms.groups, [PRODUCT] * len(added)],
            np.r_[terms.roles, np.array(list(added.values())) + (1 << 62)],
        )

    def _number(self, table: list[CarriedFactor] | list[Product], key: object, entry: object) -> int:
        if key not in self._known:
            self._known[key] = len(table)
            table.append(entry)  # type: ignore[arg-type]
        return self._known[key]

    def changes(self) -> Iterator[Change]:
        yield from (Change(*describe(name, pairs)) for name, pairs in self._used.items())
        kept = {(first.item, second.item) for key in self._roles for first, second in self._sources[key]}
        listed = dict.fromkeys(
            (each.first.item, each.second.item) for each in self.plan.interactions if each.strength == 1
        )
        for first, second in (pair for pair in listed if pair not in kept and self.blocks):
            reason = (
                f"no equation can hold {first}:{second}. A factor must predict, and cannot be a part of a total, "
                "`per` a cluster, or a category under `categories_as: latents`"
            )
            yield Change(first, "listed interaction left out", reason, "warning")
