"""A run's JSON record."""

import json
from collections.abc import Container, Iterator
from dataclasses import asdict

from gerbil.data.entries import codes_of
from gerbil.table.model import Model
from gerbil.table.planning.warnings import EMPTY

from .cluster.worker import versions
from .nightly.checks import compare_with_latest, unlike_last_run
from .nightly.comparison import Delivery
from .products import fingerprint
from .published.output import FORMAT
from .published.status import now
from .reading import Table
from .store.addresses import plain
from .workspace import Note, Workspace


def outline(workspace: Workspace) -> Note:
    """What is known before any chain has run."""
    products, notes = workspace.products, workspace.notes
    table = Table.from_json(notes["read"]["table"])
    changes = [asdict(change) for change in products.observed().changes]
    return {
        **{key: notes["read"][key] for key in ("rows", "respondents", "waves")},
        "method": products.settings.method,
        "imputations": products.settings.imputations,
        "seed": products.settings.seed,
        "items": notes.get("sample", {}).get("items", notes["profile"]["items"]),
        "changes": changes + [change for note in notes.values() for change in note.get("changes", ())],
        "warnings": [
            *_empty_items(products.observed()),
            *table.warnings,
            *_stand_in_warnings(table, products.model().plan.indices.keys() - {table.survey.weight}),
        ],
    }


def _empty_items(model: Model) -> Iterator[str]:
    for change in (change for change in model.changes if change.change == EMPTY):
        yield f"The declared item {change.item!r} has no answers at all, so it is not imputed. Check the delivery."


def _stand_in_warnings(table: Table, imputed: Container[str]) -> Iterator[str]:
    """Whoever reads a run's Parquet without exporting it must not take a stand-in for a value."""
    names = [
        repr(name)
        for name, item in table.codebook.long_items.items()
        if item.special and (name not in imputed or item.special.keys() & set(codes_of(name, table.survey)[1]))
    ]
    if names:
        yield (
            f"In the run's own Parquet files, the special values that are kept in {', '.join(names[:10])}"
            f"{' and others' if len(names) > 10 else ''} are numbers below -2,000,000,000. "
            "Analyse the result of `gerbil export`, which translates them back."
        )


def describe(workspace: Workspace) -> Note:
    files, notes, products = workspace.inputs.files, workspace.notes, workspace.products
    facts, comparison = outline(workspace), None
    building = notes["sample"].get("building")
    if building and building["base"] and building["used"] == "none" and products.settings.from_last_run == "keep":
        facts["warnings"].insert(0, f"{building['summary']} No imputed value was kept.")
    if not notes["sample"].get("applied"):
        tonight = Delivery(products.observed(), facts["rows"])
        comparison = compare_with_latest(workspace.output, products.run.name, tonight)
    record = {
        "format": FORMAT,
        "run": workspace.products.run.name,
        "created": now(),
        "input": {"hash": fingerprint([file["sha256"] for file in files]), "files": plain(files)},
        "config": plain(workspace.config.written),
        "versions": versions(),
        **facts,
        "warnings": [*unlike_last_run(comparison), *facts["warnings"]],
        "comparison": comparison,
        "request": products.request,
        "built_on": building["base"] if building and building["used"] != "none" else None,
        "building": building,
        "iterations": notes["sample"]["iterations"],
        "shared_iterations": notes["sample"].get("shared_iterations", 0),
        "passes": notes["sample"].get("passes"),
        "applied": notes["sample"].get("applied"),
        "imputed": notes["decode"]["imputed"],
        "verdict": notes.get("report", {}).get("verdict"),  # new respondents get no report
        "findings": notes.get("report", {}).get("findings", []),
        "timings": {step: note["seconds"] for step, note in notes.items()},
        "reused": list(workspace.reused),
        "memory": workspace.budget.total,
        "chains": workspace.products.chains.name,
    }
    return dict(json.loads(json.dumps(record)))
