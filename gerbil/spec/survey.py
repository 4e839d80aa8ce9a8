"""What the user declares: the survey's layout, its variables and the model's settings."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypedDict

from .design import ReplicateWeights, column_pattern
from .not_at_random import NotAtRandom

Value = str | int | float | bool
Kind = Literal["continuous", "binary", "ordinal", "categorical", "semicontinuous"]


class Bracket(TypedDict):
    column: str
    ranges: list[list[Any]]  # [that column's value, lowest, highest], with None for an open end


@dataclass(frozen=True)
class Variable:
    """One entry of the `variables` block. None means that the user said nothing."""

    type: Kind | Literal["checkbox", "ignore"] | None = None
    levels: tuple[Value, ...] | None = None
    missing: tuple[Value, ...] | None = None
    skipped: tuple[Value, ...] | None = None
    mass: float | None = None
    asked_if: str | None = None
    otherwise: Value | None = None
    constant: bool | None = None
    absorbing: Value | None = None
    derived: str | None = None
    predictors: tuple[str, ...] | None = None
    exclude: tuple[str, ...] = ()
    method: str | None = None  # this variable's regression under chained equations
    not_at_random: NotAtRandom | None = None
    absent_waves: tuple[str, ...] = ()  # not declared: those for which a wide file has no column, so no output
    question: str | None = None  # of a checkbox: the boxes that name the same one are asked, and refused, together
    per: str | Literal[False] | None = None  # the cluster column within which it has one value
    min: float | str | None = None
    max: float | str | None = None
    bracket: Bracket | None = None
    censored_if: str | None = None
    values: Literal["observed", "any"] | None = None

    @property
    def is_bounded(self) -> bool:
        return self.min is not None or self.max is not None or bool(self.bracket or self.censored_if)

    @property
    def needs_numbers(self) -> bool:
        """Whether it takes values that no level could stand for."""
        return self.values == "any" or bool(self.censored_if)


@dataclass(frozen=True)
class Survey:
    """How to read a long table: one row per respondent, or per respondent and wave."""

    id: str | tuple[str, ...] | None = None  # several columns identify a respondent together
    wave: str | None = None
    weight: str | None = None
    missing: tuple[Value, ...] = ()
    skipped: tuple[Value, ...] = ()
    add_absent_waves: bool = False
    variables: Mapping[str, Variable] = field(default_factory=dict)
    edits: tuple[str, ...] = ()  # conditions that no completed row may make false
    cluster: tuple[str, ...] = ()  # nested, outermost first
    strata: str | None = None
    replicate_weights: ReplicateWeights | None = None

    @property
    def ids(self) -> tuple[str, ...]:
        return () if self.id is None else (self.id,) if isinstance(self.id, str) else self.id

    @property
    def keys(self) -> tuple[str, ...]:
        """The columns that identify a row."""
        return self.ids if self.wave is None else (*self.ids, self.wave)

    def variable(self, name: str) -> Variable:
        """What is declared of a column. A role in the design fixes its type, and spares it the file's codes."""
        declared = self.variables.get(name) or Variable()
        if not self.in_design(name):
            return declared
        own = replace(declared, missing=declared.missing or (), skipped=declared.skipped or (), levels=None, mass=None)
        if name == self.strata and declared.type != "ignore":
            return replace(own, type="categorical", constant=bool(self.wave) or None)
        return replace(own, type="ignore")

    def in_design(self, name: str) -> bool:
        """Whether a column holds clusters, strata or replicate weights."""
        return name in self.cluster or name == self.strata or bool(self.replicates([name]))

    def replicates(self, columns: Iterable[str]) -> list[str]:
        """The replicate weights among these columns. A pattern never takes a column with another role."""
        if self.replicate_weights is None:
            return []
        pattern = column_pattern(tuple(self.replicate_weights["columns"]))
        others = (*self.keys, self.weight, self.strata, *self.cluster)
        return [name for name in columns if name not in others and pattern.fullmatch(name)]


@dataclass(frozen=True)
class Settings:
    """The `model` block."""

    method: str = "gerbil"
    imputations: int = 5
    iterations: int | Literal["auto"] = "auto"
    seed: int = 1
    categories_as: Literal["indicators", "latents"] = "indicators"
    max_lag: int = 1  # between different series
    max_series_lag: int | None = None  # within one series; None allows all its waves
    bootstrap: bool = True  # False gives the hot deck in its published, improper form
    holdout: float = 0.0  # the share of answers that the hold-out check hides; it changes no imputation
    learn_edits: bool = True  # keep the relations that the answers never break
    interactions: Literal["auto", "none"] | tuple[str, ...] = "auto"  # a list is kept besides those that are found
    learn_skips: bool = False  # True applies the skip rules that the answers show; False only warns of them
    from_last_run: Literal["none", "start", "keep"] = "none"  # what a pipeline run takes from the one before it
