"""A run's JSON record."""

import json
import re
from dataclasses import asdict
from typing import Any

from .cluster.worker import versions
from .output import FORMAT
from .products import fingerprint
from .reading import Table
from .status import now
from .workspace import Note, Workspace


def outline(workspace: Workspace) -> Note:
    """What is known before any chain has run."""
    products, notes = workspace.products, workspace.notes
    changes = [asdict(change) for change in products.model().changes]
    return {
        **{key: notes["read"][key] for key in ("rows", "respondents", "waves")},
        "method": products.settings.method,
        "imputations": products.settings.imputations,
        "seed": products.settings.seed,
        "items": notes.get("sample", {}).get("items", notes["profile"]["items"]),
        "changes": changes + [change for note in notes.values() for change in note.get("changes", ())],
        "warnings": list(Table.from_json(notes["read"]["table"]).warnings),
    }


def describe(workspace: Workspace) -> Note:
    files, notes = workspace.inputs.files, workspace.notes
    record = {
        "format": FORMAT,
        "run": workspace.products.run.name,
        "created": now(),
        "input": {"hash": fingerprint([file["sha256"] for file in files]), "files": _plain(files)},
        "config": _plain(workspace.config.written),
        "versions": versions(),
        **outline(workspace),
        "iterations": notes["sample"]["iterations"],
        "applied": notes["sample"].get("applied"),
        "timings": {step: note["seconds"] for step, note in notes.items()},
        "reused": list(workspace.reused),
        "memory": workspace.budget.total,
        "chains": workspace.products.chains.name,
    }
    return dict(json.loads(json.dumps(record)))


def _plain(value: Any) -> Any:
    """As JSON can hold it, and without the passwords and tokens that URLs may carry."""
    if isinstance(value, dict):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, int | float | None):
        return value
    text = re.sub(r"://[^/@]*@", "://", str(value))
    return text.partition("?")[0] if text.startswith(("http://", "https://")) else text
