"""The plan, with what it takes to get from a table to codes and back; and its stored form."""

import base64
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import polars as pl

from ..data.clusters import Level
from ..data.edits import Edits
from ..data.interactions import Interaction
from ..data.logic import Logic, Rule
from ..data.markers import Marker
from ..data.plan import FORMAT, Change, Column, Item, Plan
from ..data.series import Series
from ..data.tails import Tail
from ..errors import InputError
from ..spec.bounds import declared_edits
from ..spec.edits import parse_edit
from ..spec.expressions import parse
from ..spec.survey import Settings, Survey, Variable

ARRAYS = ("support", "counts", "exact", "scores", "coarse")  # of a column


@dataclass(frozen=True)
class Discovered:
    """A rule that the answers suggest. If it is applied, it is in the model's survey too."""

    kind: Literal["skip", "after refusal", "edit"]
    item: str
    text: str  # SQL; or the item after whose missing codes this one was asked
    support: int = 0  # the blanks that a skip rule leaves unasked; the rows in which an edit could be checked
    broken: int = 0  # by observed cells
    applied: bool = False


@dataclass(frozen=True, eq=False)
class Model:
    plan: Plan
    changes: tuple[Change, ...]
    survey: Survey
    waves: tuple[Any, ...]  # in order; empty outside panels
    carried: Mapping[str, str]  # the columns that cannot be imputed, with the reason
    skip_codes: Mapping[str, Any]  # what a follow-up without `otherwise` gets where it was not asked
    working: Mapping[str, str]  # the name of the Polars type in which each item's answers were held
    discovered: tuple[Discovered, ...] = ()

    @cached_property
    def edit_inputs(self) -> tuple[str, ...]:
        """The columns that bounds and edits read, with derived items beside what they are computed from."""
        edits, variables = self.plan.edits, self.survey.variables.values()
        texts = [*declared_edits(self.survey), *(rule.text for rule in edits.rules)]
        names = [*edits.limited, *edits.loose, *(name for text in texts for name in parse_edit(text).inputs)]
        names += [name for each in variables if each.censored_if for name in parse(each.censored_if).inputs]
        return tuple(dict.fromkeys([*names, *self.plan.logic.leaves(names)]))

    def is_written(self, column: Column) -> bool:
        """False at a wave for which a wide file has no column of the item."""
        absent = self.survey.variable(column.item.name).absent_waves
        return column.wave is None or str(self.waves[column.wave]) not in absent

    @property
    def types(self) -> dict[str, str]:
        """The type of every item, declared or inferred; "derived" and "ignore" for the other columns."""
        declared = self.survey.variables.items()
        return (
            {item.name: str(item.kind) for item in self.plan.items}
            | {name: "derived" for name, variable in declared if variable.derived}
            | {name: each.type for name, each in declared if each.type in ("checkbox", "ignore")}
            | dict.fromkeys(self.carried, "ignore")
        )


def _pack(array: Any) -> Any:
    if array is None:
        return None
    data = np.packbits(array) if array.dtype == np.bool_ else np.ascontiguousarray(array)
    return {"type": array.dtype.str, "shape": array.shape, "bytes": base64.b64encode(data.tobytes()).decode()}


def _unpack(packed: Any) -> Any:
    if packed is None:
        return None
    data, dtype = base64.b64decode(packed["bytes"]), np.dtype(packed["type"])
    if dtype == np.bool_:
        bits = np.unpackbits(np.frombuffer(data, np.uint8), count=int(np.prod(packed["shape"])))
        return bits.astype(np.bool_).reshape(packed["shape"])
    return np.frombuffer(data, dtype).reshape(packed["shape"]).copy()


def _tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in fields.items()}


def model_to_json(model: Model) -> str:
    plan = model.plan
    waves = pl.DataFrame({"wave": list(model.waves)}).write_ipc_stream(None).getvalue()  # keeps dates as dates
    return json.dumps(
        {
            "version": plan.format,
            "settings": asdict(plan.settings),
            "survey": vars(model.survey) | {"variables": {k: asdict(v) for k, v in model.survey.variables.items()}},
            "changes": [asdict(change) for change in model.changes],
            "carried": dict(model.carried),
            "skip_codes": dict(model.skip_codes),
            "working": dict(model.working),
            "discovered": [asdict(rule) for rule in model.discovered],
            "respondents": plan.respondents,
            "items": [asdict(item) for item in plan.items],
            "rules": [[name, asdict(rule)] for name, rule in plan.logic.rules.items()],
            "orders": dict(plan.logic.orders),
            "waves": _pack(np.frombuffer(waves, np.uint8)),
            "columns": [
                {"item": column.item.name, "wave": column.wave, "role": column.role, "missing": column.missing}
                | {name: _pack(getattr(column, name)) for name in ARRAYS}
                | {"tails": [asdict(tail) for tail in column.tails], "computed": column.computed}
                for column in plan.columns
            ],
            "interactions": [asdict(each) for each in plan.interactions],
            "series": [asdict(series) for series in plan.series],
            "markers": [asdict(marker) for marker in plan.markers],
            "edits": asdict(plan.edits),
            "clusters": [asdict(level) for level in plan.clusters],
            "may_predict": _pack(plan.may_predict),
            "relatedness": _pack(plan.relatedness),
            "together": _pack(plan.together),
        }
    )


def model_from_json(text: str | bytes) -> Model:
    stored = json.loads(text)
    if stored.get("version") not in range(1, FORMAT + 1):
        raise InputError(
            f"The saved model has format version {stored.get('version')}, and this release reads up to {FORMAT}. "
            "Use the release that wrote it, or fit the model again."
        )
    items = {fields["name"]: Item(**_tuples(fields)) for fields in stored["items"]}
    columns = tuple(
        Column(
            **fields
            | {"item": items[fields["item"]]}
            | {name: _unpack(fields.get(name)) for name in ARRAYS}
            | {"tails": tuple(Tail(**tail) for tail in fields.get("tails", ()))}
        )
        for fields in stored["columns"]
    )
    plan = Plan(
        Settings(**_tuples({"learn_edits": False} | stored["settings"])),
        stored["respondents"],
        tuple(items.values()),
        columns,
        _unpack(stored["may_predict"]),
        _unpack(stored["together"]),
        Logic({name: Rule(**fields) for name, fields in stored["rules"]}, stored["orders"]),
        clusters=tuple(map(Level.from_json, stored.get("clusters", ()))),
        markers=tuple(map(Marker.from_json, stored.get("markers", ()))),
        interactions=tuple(map(Interaction.from_json, stored.get("interactions", ()))),
        series=tuple(map(Series.from_json, stored.get("series", ()))),
        relatedness=_unpack(stored.get("relatedness")),
        format=stored["version"],
        edits=Edits.from_json(stored.get("edits", {})),
    )
    variables = {name: Variable(**_tuples(fields)) for name, fields in stored["survey"]["variables"].items()}
    return Model(
        plan,
        tuple(Change(**fields) for fields in stored["changes"]),
        Survey(**_tuples(stored["survey"] | {"variables": variables})),
        tuple(pl.read_ipc_stream(_unpack(stored["waves"]).tobytes()).to_series()),
        stored["carried"],
        stored["skip_codes"],
        stored["working"],
        tuple(Discovered(**fields) for fields in stored.get("discovered", ())),
    )
