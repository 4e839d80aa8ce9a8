"""Skip rules and derived items: who was asked what, as far as the answers known so far can tell."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import polars as pl

from ..errors import InputError
from ..spec.expressions import Condition, compares_order, first_line, parse
from ..spec.survey import Survey, Variable
from .entries import BLANK, SKIP, Entries, Mask, convert, overlay, working_type

MAX_DEPTH = 100  # rules that depend on rules


@dataclass(frozen=True)
class Rule:
    text: str
    derived: bool = False
    otherwise: Any = None  # in the item's working type
    telling: bool = False  # whether holding `otherwise` shows that the question was not asked
    carried: bool = False  # the follow-up is never imputed, though its answers tell about its gates

    @property
    def condition(self) -> Condition:
        return parse(self.text)


@dataclass(frozen=True, eq=False)
class Logic:
    rules: Mapping[str, Rule] = field(default_factory=dict)  # each after those that it depends on
    orders: Mapping[str, list[str]] = field(default_factory=dict)  # the levels of ordered text

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """Every column that a rule reads."""
        return tuple(dict.fromkeys(name for rule in self.rules.values() for name in rule.condition.inputs))

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The inputs and follow-ups that are read from the table."""
        return tuple(name for name in dict.fromkeys([*self.inputs, *self.rules]) if not self.is_derived(name))

    def is_derived(self, name: str) -> bool:
        return name in self.rules and self.rules[name].derived

    def leaves(self, names: Iterable[str]) -> tuple[str, ...]:
        """These names, with each derived item replaced by what it is computed from."""
        return tuple(dict.fromkeys(leaf for name in names for leaf in self._leaves.get(name, (name,))))

    @cached_property
    def _leaves(self) -> dict[str, tuple[str, ...]]:
        found: dict[str, tuple[str, ...]] = {}
        for name, rule in self.rules.items():
            if rule.derived:
                found[name] = tuple({leaf: 0 for part in rule.condition.inputs for leaf in found.get(part, (part,))})
        return found

    @cached_property
    def above(self) -> dict[str, tuple[str, ...]]:
        """All that each rule depends on, at any depth."""
        found: dict[str, tuple[str, ...]] = {}
        for name, rule in self.rules.items():
            found[name] = tuple({gate: 0 for part in rule.condition.inputs for gate in (part, *found.get(part, ()))})
        return found

    def only(self, names: Iterable[str]) -> "Logic":
        """The rules that these names need."""
        kept = {gate for name in names for gate in (name, *self.above.get(name, ()))}
        return Logic({name: rule for name, rule in self.rules.items() if name in kept}, self.orders)

    def evaluate(self, name: str, condition: Condition, values: Mapping[str, pl.Series]) -> pl.Series:
        """The value of the rule of `name`, or of a part of it."""
        text = self.rules[name].text
        frame = {part: values[part] for part in condition.inputs or [next(iter(values))]}
        for part in condition.inputs:
            if part in self.orders and compares_order(text, part):
                frame[part] = frame[part].cast(pl.Enum(self.orders[part]), strict=False)
        try:
            result = pl.DataFrame(frame).with_columns(condition.expression.alias("")).get_column("")
        except pl.exceptions.PolarsError as error:
            raise InputError(f"Variable {name!r}: {text!r} cannot be computed: {first_line(error)}.") from None
        result = result.cast(pl.Float64) if result.dtype.is_decimal() else result
        if result.dtype.is_float() and not result.is_finite().all():  # a division by zero has no value
            return overlay(result, ~result.is_finite().fill_null(True).to_numpy(), pl.Series([None]))
        return result

    def is_met(self, name: str, condition: Condition, values: Mapping[str, pl.Series]) -> Mask:
        return self.evaluate(name, condition, values).cast(pl.Boolean).fill_null(False).to_numpy()


class Routing:
    """Follows the rules from the top. A blank cell without a value is unknown; once all are filled, nothing is."""

    def __init__(self, logic: Logic, entries: Mapping[str, Entries]) -> None:
        self.logic = logic
        self.values = {name: entries[name].values for name in logic.inputs if not logic.is_derived(name)}
        self.unknown = {
            name: (entries[name].state == BLANK) & values.is_null().to_numpy() for name, values in self.values.items()
        }
        self.surely: dict[str, Mask] = {}
        self.possibly: dict[str, Mask] = {}
        self._judged: dict[Condition, tuple[Mask, Mask]] = {}
        for name, rule in logic.rules.items():
            if rule.derived:
                self.values[name] = logic.evaluate(name, rule.condition, self.values)
                self.unknown[name] = self._any_unknown(rule.condition)
                continue
            surely, possibly = self.surely[name], self.possibly[name] = self.judge(name, rule.condition)
            if name in self.values:
                blank = entries[name].state == BLANK
                skipped = (blank & ~possibly) | (entries[name].state == SKIP)
                self.values[name] = overlay(self.values[name], skipped, pl.Series([rule.otherwise]))
                self.unknown[name] = (self.unknown[name] | (blank & ~surely)) & ~skipped & (not rule.carried)

    def _any_unknown(self, condition: Condition) -> Mask:
        nowhere = np.zeros_like(next(iter(self.unknown.values())))
        return np.logical_or.reduce([nowhere, *(self.unknown[name] for name in condition.inputs)])

    def judge(self, name: str, condition: Condition) -> tuple[Mask, Mask]:
        """Where a part of the rule of `name` is surely met, and where it possibly is."""
        if condition not in self._judged:
            if condition.parts:
                join = np.logical_and if condition.connective == "and" else np.logical_or
                surely, possibly = join.reduce([self.judge(name, part) for part in condition.parts])
            else:
                met, unknown = self.logic.is_met(name, condition, self.values), self._any_unknown(condition)
                surely, possibly = met & ~unknown, met | unknown
            self._judged[condition] = surely, possibly
        return self._judged[condition]


def rule_order(variables: Mapping[str, Variable]) -> list[str]:
    """The names that have a rule, each after those that it depends on."""
    needs = {name: parse(text).inputs for name, each in variables.items() if (text := each.derived or each.asked_if)}
    try:
        order = [name for name in TopologicalSorter(needs).static_order() if name in needs]
    except CycleError as error:
        cycle = " -> ".join(map(repr, reversed(error.args[1])))
        raise InputError(f"The rules form a cycle: {cycle}. Remove one `asked_if` or `derived` from it.") from None
    depth: dict[str, int] = {}
    for name in order:
        depth[name] = 1 + max(depth.get(gate, 0) for gate in needs[name])
        if depth[name] > MAX_DEPTH:
            raise InputError(f"The rule of {name!r} is nested more than {MAX_DEPTH} deep, which is the limit.")
    return order


def build_logic(schema: pl.Schema, survey: Survey) -> Logic:
    rules = {}
    for name in rule_order(survey.variables):
        variable = survey.variables[name]
        dtype = None if variable.otherwise is None else working_type(schema[name], variable)
        otherwise = None if dtype is None or variable.otherwise is None else convert(variable.otherwise, dtype)
        rules[name] = Rule(variable.derived or variable.asked_if or "", bool(variable.derived), otherwise)
    orders = {}
    for name in Logic(rules).inputs:
        variable, dtype = survey.variable(name), schema.get(name)
        if dtype is not None and not variable.derived and working_type(dtype, variable) == pl.String:
            levels = list(variable.levels or (dtype.categories if isinstance(dtype, pl.Enum) else ()))
            if levels and variable.otherwise not in (None, *levels):
                levels.insert(0, variable.otherwise)
            if levels:
                orders[name] = list(dict.fromkeys(convert(level, pl.String()) for level in levels))
    return Logic(rules, orders)
