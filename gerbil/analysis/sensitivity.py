"""The same analysis under several shifts of one item, and where its conclusions tip."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..data.cells import Codes
from ..data.plan import Column, Item
from .display import Cells, aligned, cells_of, number_text
from .regression import Doubles
from .summary import Analysis

FORMAT = 1
CONCLUSIONS = {1: "lies above", 0: "includes", -1: "lies below"}


class Tipping(NamedTuple):
    shift: float  # interpolated between the two shifts on either side
    imputed_mean: float
    becomes: str  # what the interval does beyond it


def in_own_units(column: Column, codes: Codes) -> Doubles:
    """Numbers as they are; otherwise 0 and 1 for two levels, and 1, 2, 3... for more."""
    item = column.item
    if not item.discrete:
        return column.support[codes]
    values = item.levels if _is_numbered(item) else np.arange(len(item.levels)) + (len(item.levels) > 2)
    return np.array(values, np.float64)[codes]


def _is_numbered(item: Item) -> bool:
    return not any(isinstance(level, str | bool) for level in item.levels)


@dataclass(frozen=True, eq=False)
class Sensitivity:
    item: Item
    where: str | None
    against: float  # the value that the conclusions are about
    shifts: Sequence[float]  # increasing, with 0 among them
    analyses: Sequence[Analysis]
    cells: float  # that are shifted, in the mean imputation
    imputed_means: Sequence[float]  # of those cells, in the item's own units
    held: Sequence[str] = ()  # other items' assumptions, in words

    @property
    def at_random(self) -> int:
        return list(self.shifts).index(0)

    @property
    def unit(self) -> str:
        """What `imputed_means` are."""
        levels = self.item.levels
        if _is_numbered(self.item):
            return f"mean {self.item.name}"
        if len(levels) <= 2:
            return f"share with {self.item.name} = {levels[-1]}"
        return f"mean level of {self.item.name} (1 = {levels[0]}, {len(levels)} = {levels[-1]})"

    @cached_property
    def terms(self) -> dict[str, list[dict[str, Any]]]:
        """Each estimate's row at each shift. An intercept is left out beside other terms."""
        tables = [{row["term"]: row for row in each.pooled.table().to_dicts()} for each in self.analyses]
        names = [name for name in tables[self.at_random] if all(name in table for table in tables)]
        slopes = [name for name in names if name.rpartition(": ")[2] != "Intercept"]
        return {name: [table[name] for table in tables] for name in slopes or names}

    def conclusion(self, row: dict[str, Any]) -> int:
        return int(row["lower"] > self.against) - int(row["upper"] < self.against)

    def tipping_points(self, term: str) -> list[Tipping]:
        """The first change of the conclusion on each side of 0."""
        rows, start, found = self.terms[term], self.at_random, []
        for outwards in (range(start, -1, -1), range(start, len(rows))):
            for near, far in pairwise(outwards):
                before, after = self.conclusion(rows[near]), self.conclusion(rows[far])
                if before != after:
                    limit = "lower" if (before or after) > 0 else "upper"
                    share = (self.against - rows[near][limit]) / (rows[far][limit] - rows[near][limit])
                    shift, mean = (
                        each[near] + share * (each[far] - each[near]) for each in (self.shifts, self.imputed_means)
                    )
                    found.append(Tipping(shift, mean, CONCLUSIONS[0 if before else after]))
                    break
        return found

    def verdict(self, term: str) -> str:
        conclusion = CONCLUSIONS[self.conclusion(self.terms[term][self.at_random])]
        start = f"With no shift, the 95% interval {conclusion} {self.against:g}."
        tips = [
            f"Tipping point: at a shift of about {tip.shift:.2f} it {tip.becomes} {self.against:g}; "
            f"the imputed {self.unit} is then {number_text(tip.imputed_mean, '.4g')}."
            for tip in self.tipping_points(term)
        ]
        return " ".join(
            [start, *(tips or [f"No tipping point lies between {self.shifts[0]:g} and {self.shifts[-1]:g}."])]
        )

    def heading(self) -> list[str]:
        where = f" where {self.where}" if self.where else ""
        shifted = f"Shifting {self.cells:,.0f} cells of {self.item.name}{where}, in latent standard deviations"
        return [*self.analyses[self.at_random].described().heading, shifted]

    def notes(self) -> list[str]:
        held = [f"At every shift, {assumption}." for assumption in self.held]
        return [*held, *dict.fromkeys(note for each in self.analyses for note in each.notes)]

    def meaning(self) -> Cells:
        """What each shift does to the imputed cells."""
        changes = np.array(self.imputed_means) - self.imputed_means[self.at_random]
        rows = (
            [f"{shift:g}", number_text(mean, ".5g"), "+" * bool(change > 0) + number_text(change, ".4g")]
            for shift, mean, change in zip(self.shifts, self.imputed_means, changes, strict=True)
        )
        return [["shift", f"imputed {self.unit}", "change"], *rows]

    def table(self, term: str) -> Cells:
        rows = (row | {"term": f"{shift:g}"} for shift, row in zip(self.shifts, self.terms[term], strict=True))
        headings, *body = cells_of(rows)
        return [["shift", *headings[1:]], *body]

    def _blocks(self) -> Iterator[Sequence[str]]:
        yield self.heading()
        yield aligned(self.meaning())
        for term in self.terms:
            yield [term, *aligned(self.table(term)), self.verdict(term)]
        yield self.notes()

    def to_text(self) -> str:
        return "\n\n".join("\n".join(block) for block in self._blocks() if block)

    def to_json(self, page: str) -> str:
        shifts = [
            {"shift": shift, "imputed_mean": mean} | analysis.to_dict()
            for shift, mean, analysis in zip(self.shifts, self.imputed_means, self.analyses, strict=True)
        ]
        tips = {term: [tip._asdict() for tip in self.tipping_points(term)] for term in self.terms}
        own = {
            "item": self.item.name,
            "where": self.where,
            "cells": self.cells,
            "unit": self.unit,
            "against": self.against,
        }
        whole = {"format": FORMAT} | own | {"shifts": shifts, "tipping_points": tips, "page": page}
        return json.dumps(whole, indent=2, default=str)
