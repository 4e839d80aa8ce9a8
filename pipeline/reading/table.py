"""The product of reading: long Parquet parts and what is known about them."""

import json
from dataclasses import asdict, dataclass
from typing import Any

import polars as pl

from gerbil.data.plan import Change
from gerbil.errors import InputError
from gerbil.spec.survey import Survey, Variable

from .codebook import Codebook
from .parquet import Part

VERSION = 1


@dataclass(frozen=True)
class Table:
    """The input in long layout. The parts share one schema, and a user's own Parquet file may be of any size."""

    parts: tuple[Part, ...]  # they last only as long as the reading, and are not stored with the rest
    rows: int
    survey: Survey  # the given one, completed by what the files declare; use it from here on
    codebook: Codebook
    warnings: tuple[str, ...] = ()
    changes: tuple[Change, ...] = ()  # what the values added to the survey

    def scan(self) -> pl.LazyFrame:
        """All rows, in the input's order. For parts on a disk."""
        return pl.scan_parquet([part.url for part in self.parts], glob=False, hive_partitioning=False)

    def to_json(self) -> str:
        return json.dumps(
            {
                "version": VERSION,
                "rows": self.rows,
                "survey": asdict(self.survey),
                "codebook": self.codebook.to_json(),
                "warnings": self.warnings,
                "changes": [asdict(change) for change in self.changes],
            }
        )

    @classmethod
    def from_json(cls, text: str) -> "Table":
        data = json.loads(text)
        if data.get("version") != VERSION:
            raise InputError("The stored table was written by another version of gerbil. Use a new output.path.")
        variables = {name: Variable(**_tuples(fields)) for name, fields in data["survey"]["variables"].items()}
        return cls(
            parts=(),
            rows=data["rows"],
            survey=Survey(**_tuples(data["survey"] | {"variables": variables})),
            codebook=Codebook.from_json(data["codebook"]),
            warnings=tuple(data["warnings"]),
            changes=tuple(Change(**fields) for fields in data.get("changes", ())),
        )


def _tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in fields.items()}
