"""Profile the chunks, plan the model, and work out what it will cost."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict
from functools import reduce

from gerbil.spec.survey import Survey
from gerbil.table.model import Model, model_to_json
from gerbil.table.planning.planner import make_model
from gerbil.table.profiling.profile import Profile, merge, profile_chunk

from ..budget import Demand
from ..cluster.worker import prepare
from ..products import Products
from ..workspace import Note, Workspace
from .read import chunk_frame, table_of


def profile(workspace: Workspace) -> Note:
    survey = table_of(workspace).survey
    whole = reduce(merge, workspace.map(_profile, [(chunk, survey) for chunk in workspace.chunks]))
    return adopt(workspace, make_model(whole, survey, workspace.config.settings))


def adopt(workspace: Workspace, model: Model) -> Note:
    (workspace.products.profile / "model").write_sealed(model_to_json(model).encode())
    prepare()
    method = workspace.products.method()  # built now, because it refuses the options that it cannot honour
    respondents = -(-workspace.notes["read"]["respondents"] // len(workspace.chunks))
    demand = Demand.of(max(chunk["bytes"] for chunk in workspace.chunks), method, respondents)
    return {"demand": asdict(demand), "items": list_items(model, (column.missing for column in model.plan.columns))}


def list_items(model: Model, gaps: Iterable[int]) -> list[Note]:
    """For the record. `gaps` has a count for each of the plan's columns."""
    missing: Counter[str] = Counter()
    for column, count in zip(model.plan.columns, gaps, strict=True):
        missing[column.item.name] += int(count) if model.is_written(column) else 0
    levels = {item.name: list(item.levels) for item in model.plan.items}
    return [
        {"name": name, "type": kind, "levels": levels.get(name, []), "missing": missing[name]}
        for name, kind in model.types.items()
    ]


def _profile(products: Products, chunk: Note, survey: Survey) -> Profile:
    return profile_chunk(chunk_frame(products, chunk), survey)
