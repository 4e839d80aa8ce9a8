"""The bounds and edits of a plan, and what a chunk knows of the cells that they read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ..spec.edits import parse_edit

TOLERANCE, FLOAT32_TOLERANCE = 1e-12, 2e-7  # of a sum, relative to the sizes of its terms

# The bits of a cell's status.
UNKNOWN = 1  # it has no answer, and gets a value
OPTIONAL = 2  # its gate is missing, so it may turn out null, and it limits no other cell until it is drawn
HIDDEN = 4  # its row is absent, but `previous` reaches across it
INFORMED = 8  # its limits say something that the model does not know, as a bracket does
SPLIT = 16  # it shares a known total with other missing cells


@dataclass(frozen=True)
class EditRule:
    text: str
    fitted: bool = True  # the answers keep it and all its terms predict, so the model has learnt it as well as it can
    solved_for: str | None = None  # the item that this equality gives, and that has left the model
    implied: bool = False  # by `otherwise` or `absorbing`, whose breaches are counted elsewhere
    follow_up: str | None = None  # the item whose `otherwise` it ties to the item's gates


@dataclass(frozen=True, eq=False)
class Edits:
    rules: Sequence[EditRule] = ()  # in order of precedence, where they conflict
    limited: Sequence[str] = ()  # items with a bracket or with censored values
    loose: Sequence[str] = ()  # items with `values: any`
    closed: Sequence[str] = ()  # items that can take no value but their levels
    orders: Mapping[str, Sequence[str]] = field(default_factory=dict)  # of text items: their levels, as `<` has them
    single: Sequence[str] = ()  # columns held as Float32
    constants: Sequence[str] = ()  # items that are never imputed: the weight and the strata
    waves: int = 1
    absences: bool = False  # whether a respondent may lack a row at some wave

    @cached_property
    def spanned(self) -> set[str]:
        """The columns that an edit reads at the wave before."""
        return {term.name for rule in self.rules for term in parse_edit(rule.text).terms if term.kind == "previous"}

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> "Edits":
        return cls(**{**fields, "rules": [EditRule(**rule) for rule in fields.get("rules", ())]})

    def __bool__(self) -> bool:
        return bool(self.rules or self.limited or self.loose)
