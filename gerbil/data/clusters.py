"""What a plan knows of the clusters."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Level:
    """One of the nested cluster columns."""

    name: str
    depth: int  # its position among those declared, and in `Cells.clusters`
    count: int  # of clusters
    size: float  # the mean over respondents, of the cluster that each is in
    resemblance: tuple[float, ...]  # by column: the intraclass correlation of its answers
    uniform: tuple[int, ...]  # the columns whose answers never differ within a cluster
    items: tuple[str, ...]  # those that are `per` this level

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Level":
        lists: dict[str, Any] = {name: tuple(fields[name]) for name in ("resemblance", "uniform", "items")}
        return cls(**fields | lists)
