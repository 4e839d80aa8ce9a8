"""Profile the chunks, plan the model, and work out what it will cost."""

from collections import Counter
from dataclasses import asdict
from functools import reduce

from gerbil.survey import Survey
from gerbil.table.model import Model, model_to_json
from gerbil.table.planning import make_model
from gerbil.table.profile import Profile, merge, profile_chunk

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
    missing: Counter[str] = Counter()
    for column in model.plan.columns:
        missing[column.item.name] += int(column.missing)
    levels = {item.name: list(item.levels) for item in model.plan.items}
    items = [
        {"name": name, "type": kind, "levels": levels.get(name, []), "missing": missing[name]}
        for name, kind in model.types.items()
    ]
    return {"demand": asdict(demand), "items": items}


def _profile(products: Products, chunk: Note, survey: Survey) -> Profile:
    return profile_chunk(chunk_frame(products, chunk), survey)
