"""The table as the imputation methods see it: wide columns of small integer codes."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ..spec.survey import Kind, Settings, Value
from .clusters import Level
from .edits import Edits
from .interactions import Interaction
from .logic import Logic
from .markers import Marker
from .series import Series
from .tails import Tail

FORMAT = 2
TERMS = 256


@dataclass(frozen=True)
class Change:
    """An automatic decision about the model, for the analyst to review.

    Attributes
    ----------
    item
        The column that it concerns.
    change
        What was done or found, in a few words.
    reason
        Why, and how to override it.
    kind
        What code may branch on: an inferred "type", an inferred "constant", a failure of "convergence", another
        "warning" that makes the imputations doubtful, or any other "decision".

    Examples
    --------
    >>> import gerbil, polars as pl
    >>> changes = gerbil.impute(pl.DataFrame({"smoker": ["no", None, "yes", "no"]})).changes
    >>> [(change.item, change.change) for change in changes if change.kind == "type"]
    [('smoker', 'inferred as binary')]
    """

    item: str
    change: str
    reason: str
    kind: Literal["type", "constant", "convergence", "warning", "decision"] = "decision"


@dataclass(frozen=True)
class Item:
    """A question, over all waves."""

    name: str
    kind: Kind
    levels: tuple[Value, ...] = ()  # of a discrete item, in order; all waves share them
    mass: float | None = None  # of a semicontinuous item
    absorbing: int | None = None  # the code that is never left
    asked_if: str | None = None  # items with equal text are asked of the same respondents
    gates: tuple[str, ...] = ()  # every item that decides, at any depth, whether this one is asked
    method: str | None = None
    persistence: float = 0  # of a discrete item in a panel: Cohen's kappa between successive waves
    # Of such an item: the answers beside one other, between two equal ones and between two unequal ones; each count is
    # followed by that of those which differ from all beside them.
    departures: tuple[int, ...] = ()
    splits: tuple[float, ...] = ()  # the values that part a continuous item's modes. Halves count as modes too.

    @property
    def discrete(self) -> bool:
        return self.kind in ("binary", "ordinal", "categorical")


@dataclass(frozen=True, eq=False)
class Column:
    """An item at one wave. Code k stands for `item.levels[k]` if it is discrete, else for `support[k]`.

    A `complete` column has a code in every cell and only predicts. An `imputed` one has at least one answer
    and two possible codes. Methods ignore a `fixed` one (a single value, or no answer at this wave).
    """

    item: Item
    wave: int | None  # position among the waves; None for a constant item and outside panels
    role: Literal["complete", "imputed", "fixed"]
    support: NDArray[np.float64]  # increasing observed values; 0, 1, 2... for a discrete item
    counts: NDArray[np.int64]  # answers with each code; a discrete level may have none at this wave
    missing: int  # cells that need, or may need, an answer
    exact: NDArray[Any] | None = None  # the support as integers, where they are too long for float64
    # Of a smooth series, whose waves share one support: each code on the scale of the model, standardised over them all
    scores: NDArray[np.float64] | None = None
    coarse: NDArray[np.float64] | None = None  # by code: the cells expected there, of those that hold no exact answer
    tails: tuple[Tail, ...] = ()  # fitted beyond the answers; they give the support values that nobody gave
    computed: bool = False  # it is `fixed` because an edit gives it exactly

    @property
    def margin(self) -> NDArray[Any]:
        return self.counts if self.coarse is None else self.counts + self.coarse

    @property
    def scale(self) -> NDArray[np.float64]:
        """The number by which each code enters a regression."""
        return self.support if self.scores is None else self.scores

    @property
    def modes(self) -> NDArray[np.intp]:
        """By code, counted from 0."""
        return np.searchsorted(self.item.splits, self.support)

    @property
    def mass_code(self) -> int | None:
        at = np.flatnonzero(self.support == self.item.mass)
        return int(at[0]) if len(at) else None


@dataclass(frozen=True, eq=False)
class Plan:
    """All that a method may know before it sees a respondent."""

    settings: Settings
    respondents: int
    items: tuple[Item, ...]
    columns: tuple[Column, ...]  # constant items first, then wave by wave
    may_predict: NDArray[np.bool_]  # [target column, predictor column], by the user's rules and the lag rule
    together: NDArray[np.int64]  # [item, item]: rows of the long table that answer both
    logic: Logic = field(default_factory=Logic)  # for `scan_joint_gates`
    markers: tuple[Marker, ...] = ()
    interactions: tuple[Interaction, ...] = ()
    relatedness: NDArray[np.uint8] | None = None  # [item, item], where equations may have too many terms
    format: int = FORMAT  # of the stored model. The order of a method's parameters depends on it.
    edits: Edits = field(default_factory=Edits)
    clusters: tuple[Level, ...] = ()  # those with random effects, outermost first
    series: tuple[Series, ...] = ()  # those with stayers or jumps

    @property
    def most_terms(self) -> int:
        """Of an equation in the default method: one for every two respondents, or TERMS if that is more."""
        return max(TERMS, self.respondents // 2)

    @cached_property
    def indices(self) -> dict[str, list[int]]:
        """The columns of each item, in wave order."""
        indices: dict[str, list[int]] = {item.name: [] for item in self.items}
        for index, column in enumerate(self.columns):
            indices[column.item.name].append(index)
        return indices

    @cached_property
    def repeating(self) -> list[str]:
        """The amounts that have stayers, who must keep their exact values."""
        return [
            each.item
            for each in self.series
            if each.stayers and not self.columns[self.indices[each.item][0]].item.discrete
        ]

    @cached_property
    def markers_of(self) -> dict[int, list[Marker]]:
        """By the column whose gaps they mark."""
        found: dict[int, list[Marker]] = {}
        for marker in self.markers:
            found.setdefault(marker.target, []).append(marker)
        return found

    @cached_property
    def follow_ups(self) -> dict[int, list[int]]:
        """For each imputed gate's column, the columns behind it. An absorbing gate is bounded by its other waves."""
        behind: dict[int, list[int]] = {}
        for index, column in enumerate(self.columns):
            for gate in (gate for name in column.item.gates for gate in self.indices.get(name, [])):
                other = self.columns[gate]
                same_wave = column.wave is None or other.wave in (None, column.wave)
                if same_wave and other.role == "imputed" and other.item.absorbing is None:
                    behind.setdefault(gate, []).append(index)
        return behind
