"""Profile the chunks, learn their rules, plan the model, and work out what it will cost."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from typing import TypeVar

import polars as pl

from gerbil.discovery.learning import learn_model
from gerbil.table.model import Model, model_to_json

from ..budget import Demand
from ..cluster.worker import prepare
from ..nightly.building import as_note, decide
from ..products import Products
from ..workspace import Note, Workspace
from .read import chunk_frame, table_of

T = TypeVar("T")


@dataclass
class OnWorkers:
    workspace: Workspace
    passes: int = 0

    def each(self, work: Callable[[pl.DataFrame], T]) -> Iterable[T]:
        """Only the first pass tells its progress, as the number of passes depends on what is found."""
        workspace, self.passes = self.workspace, self.passes + 1
        tasks = [(chunk, work) for chunk in workspace.chunks]
        if self.passes == 1:
            return workspace.map(_on_chunk, tasks)
        return workspace.cluster().map(_on_chunk, ((workspace.products, *task) for task in tasks))

    def once(self, work: Callable[[], T]) -> T:
        outcome: T
        [outcome] = self.workspace.cluster().map(_alone, [(work,)])
        return outcome


def profile(workspace: Workspace) -> Note:
    model = learn_model(OnWorkers(workspace), table_of(workspace).survey, workspace.config.settings)
    if workspace.config.settings.from_last_run == "none":
        return adopt(workspace, model)
    decision = decide(workspace, model)
    if workspace.products.base:
        workspace.note(decision.account["summary"])
    items = list_items(model, (column.missing for column in model.plan.columns))
    return adopt(workspace, decision.model) | {"items": items} | as_note(decision)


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


def _on_chunk(products: Products, chunk: Note, work: Callable[[pl.DataFrame], T]) -> T:
    return work(chunk_frame(products, chunk))


def _alone(work: Callable[[], T]) -> T:
    return work()
