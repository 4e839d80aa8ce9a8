"""Keeping markers out of the equations, while the rest of their columns goes on predicting.

- A complete column gets a second set of rows, in which the marked codes count as the mean of the others.
- An incomplete column is carried by latents that tell the marked codes from the rest, and latents for the rest. The
  first kind is cut from the target, both ways, as in a joint model either may predict the other. One marked value
  becomes a mass, as in a semicontinuous item. Several come first among nested latents.
- A number with one commonly marked value is carried like that even if it is complete. What it would have been is then
  inferred from the other columns, such as its own other waves.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ....constraints.edits.system import ground
from ....data.markers import Marker, estimable_terms
from ....data.plan import Plan
from .blocks import LatentBlock, covariate_terms, make_blocks
from .rows import Covariate, Row

Flags = NDArray[np.bool_]

COMMON = 0.2  # the share of a target's gaps from which a marker is worth carrying its column in another way


def _is_common(plan: Plan, marker: Marker) -> bool:
    return marker.respondents >= COMMON * plan.columns[marker.target].missing


def make_marked_blocks(plan: Plan) -> tuple[Plan, list[LatentBlock]]:
    """The blocks, and the plan as they see it. All waves of an item are carried alike, as they share common means."""
    values: dict[str, set[float]] = {}
    common = set()
    for marker in (each for each in plan.markers if not each.partners):
        column = plan.columns[marker.column]
        if marked := {column.support[code].item() for code in marker.codes if code >= 0}:
            values.setdefault(column.item.name, set()).update(marked)
            common |= {column.item.name} if _is_common(plan, marker) else set()
    gates = {gate for item in plan.items for gate in item.gates} | ground(
        plan
    ).drawn_items  # their states must stay whole
    columns, first = list(plan.columns), {}
    for name, marked in values.items():
        for index in plan.indices[name]:
            column, item = columns[index], columns[index].item
            if column.role == "fixed" or len(column.counts) < 3 or name in gates or item.absorbing is not None:
                continue
            if len(marked) == 1 and item.mass in (None, *marked) and min(marked) in column.support:
                if column.role == "imputed" or (name in common and not item.discrete):
                    columns[index] = replace(column, item=replace(item, mass=min(marked)), role="imputed")
            elif item.discrete and name in common:
                first[name] = sorted(map(int, marked))
    plan = replace(plan, columns=tuple(columns)) if values else plan
    return plan, make_blocks(plan, first)


def _unmarked_terms(plan: Plan, marker: Marker, first_row: int) -> list[Covariate]:
    """Those that add up to the column's second set of rows. Its own comes last."""
    column, codes = plan.columns[marker.column], list(marker.codes)
    counts = column.counts.copy()
    counts[codes] = np.maximum(counts[codes] - marker.respondents, 1) if marker.partners else 0
    terms = covariate_terms(replace(column, counts=counts))[0]
    # Of a set of dummies at most one is on, so one that is off takes its value where a partner is on.
    partners = [Covariate(k, first_row, terms[:, codes] * (np.arange(2) != code)) for k, code in marker.partners]
    terms[:, codes] = 0
    terms[np.abs(terms * (counts > 0)).max(1) < 1e-6] = 0
    return [*partners, Covariate(marker.column, first_row, terms)]


class MarkedRows:
    def __init__(self, plan: Plan, blocks: list[LatentBlock], rows: list[Row], covariates: list[Covariate]) -> None:
        """Adds the second sets to `rows` and `covariates`."""
        self.plan, self.blocks, self._plain = plan, blocks, len(rows)
        self._originals = {each.column: each for each in covariates}
        self._second: dict[Marker, Covariate] = {}
        self._by_column: dict[int, list[Marker]] = {}
        for marker in plan.markers:
            self._by_column.setdefault(marker.column, []).append(marker)
            original = self._originals.get(marker.column)
            if original and self._has_second(marker) and self._key(marker) not in self._second:
                covariates += _unmarked_terms(plan, marker, len(rows))
                self._second[self._key(marker)] = covariates[-1]
                rows += rows[original.first_row : original.first_row + len(original.terms)]
        self._block = np.array([row.block for row in rows])
        self._blocks_of: dict[int, list[int]] = {}
        for k, block in enumerate(blocks):
            for column in block.series or (block.column,):
                self._blocks_of.setdefault(column, []).append(k)

    @staticmethod
    def _key(marker: Marker) -> Marker:
        return Marker(-1, marker.column, marker.codes, marker.partners)

    def _has_second(self, marker: Marker) -> bool:
        if marker.partners:
            return all(column in self._originals for column, _ in marker.partners)
        return bool(
            marker.codes and np.count_nonzero(np.delete(self.plan.columns[marker.column].counts, marker.codes)) > 1
        )

    def _marking_blocks(self, marker: Marker) -> Iterator[int]:
        """Those of an incomplete column that tell the marked codes from the others."""
        codes = [code for code in marker.codes if code >= 0]
        for k in self._blocks_of.get(marker.column, ()) if codes or marker.whole else ():
            block = self.blocks[k]
            if marker.whole or marker.partners or block.series:
                yield k
            elif block.nested and block.indicators is None:
                yield from [k] * bool(np.isin([*block.nested], block.states[codes]).any())
            elif block.part == "mass":
                yield from [k] * bool((block.states[codes] == 0).any())
            elif (block.states[codes] >= 0).any() and (len(block.counts) == 2 or _is_common(self.plan, marker)):
                yield k

    def _marked_indicators(self, marker: Marker) -> list[int]:
        """Without their rows, a category's marked levels count as its commonest."""
        blocks = [(k, self.blocks[k]) for k in self._blocks_of.get(marker.column, ())]
        return [
            int(np.argmax(self._block == k)) + block.latents + state
            for k, block in blocks
            if block.nested and block.indicators is not None
            for state in block.states[[code for code in marker.codes if code >= 0]]
            if 0 <= state < block.latents
        ]

    def allowed(self, number: int) -> Flags:
        """The rows that the markers leave to a block's equations."""
        allowed, block = np.arange(len(self._block)) < self._plain, self.blocks[number]
        columns = block.series or (block.column,)
        markers = {each.column: each for column in columns for each in self.plan.markers_of.get(column, ())}
        for marker in markers.values():
            if (original := self._originals.get(marker.column)) is None:
                allowed &= ~np.isin(self._block, list(self._marking_blocks(marker)))
                allowed[self._marked_indicators(marker)] = False
                continue
            own = allowed[original.first_row : original.first_row + len(original.terms)]
            counts = self.plan.columns[marker.column].counts
            own[:] = estimable_terms(original.terms, counts, marker.span) if marker.span else False
            if second := self._second.get(self._key(marker)):
                allowed[second.first_row : second.first_row + len(own)] = second.terms.any(1)
        for marker in (each for column in columns for each in self._by_column.get(column, ())):
            if number in self._marking_blocks(marker):
                allowed &= ~np.isin(self._block, self._blocks_of.get(marker.target, []))
        return allowed
