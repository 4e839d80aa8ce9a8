"""What the user declares: the survey's layout, its variables and the model's settings."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

Value = str | int | float | bool
Kind = Literal["continuous", "binary", "ordinal", "categorical", "semicontinuous"]


@dataclass(frozen=True)
class Variable:
    """One entry of the `variables` block. None means that the user said nothing."""

    type: Kind | Literal["ignore"] | None = None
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
    absent_waves: tuple[str, ...] = ()  # not declared: those for which a wide file has no column, so no output


@dataclass(frozen=True)
class Survey:
    """How to read a long table: one row per respondent, or per respondent and wave."""

    id: str | None = None
    wave: str | None = None
    weight: str | None = None
    missing: tuple[Value, ...] = ()
    skipped: tuple[Value, ...] = ()
    add_absent_waves: bool = False
    variables: Mapping[str, Variable] = field(default_factory=dict)

    def variable(self, name: str) -> Variable:
        return self.variables.get(name) or Variable()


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
