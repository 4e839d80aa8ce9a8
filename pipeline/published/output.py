"""The folder or URL that `output.path` names: its runs, and the pointer to the latest.

latest.json     names the latest complete run
runs/NAME/      a run; complete once it has record.json
.gerbil/        ours alone: the lock, the status, working state and finished chains
"""

import json
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from gerbil.errors import InputError

from ..store.path import DamagedError, StoragePath

FORMAT = 1
RUN_NAME = re.compile(r"[0-9a-f]{16}")
PARTIAL = re.compile(r"(.*/)?\.[0-9a-f]{32}\.partial")
# We delete no other name from a run's folder, where users keep files of their own.
OURS = re.compile(
    r"(long/)?(original|imputation-\d+|flags-\d+)/part-\d+\.parquet"
    r"|model/(model\.json|codebook\.json|parameters-\d+\.npz)|report\.html"
)


class Output:
    def __init__(self, where: str | Path) -> None:
        self.root = StoragePath.of(where)
        self.runs, self.pointer, self.private = self.root / "runs", self.root / "latest.json", self.root / ".gerbil"
        self.work, self.chains = self.private / "work", self.private / "chains"

    def latest(self) -> str | None:
        pointer = _read_json(self.pointer)
        if pointer is None:
            return None
        if not isinstance(pointer, dict) or not RUN_NAME.fullmatch(str(pointer.get("run"))):
            raise InputError(f"{self.pointer.url} was not written by gerbil. Move it, or choose another output.")
        return str(pointer["run"])

    def record(self, name: str) -> dict[str, Any] | None:
        record = _read_json(self.runs / name / "record.json")
        return record if isinstance(record, dict) and record.get("run") == name else None

    def records(self) -> list[dict[str, Any]]:
        """Of the complete runs, oldest first."""
        records = (self.record(name) for name in self.runs.names() if RUN_NAME.fullmatch(name))
        return sorted(filter(None, records), key=lambda record: record["created"])

    def publish(self, record: dict[str, Any]) -> None:
        """Mark a run complete. All its other files must be in place."""
        folder = self.runs / record["run"]
        for name in filter(PARTIAL.fullmatch, folder.files()):
            (folder / name).remove()
        folder.sync(up_to=self.root)
        (folder / "record.json").write(json.dumps(record, indent=1, ensure_ascii=False).encode())

    def point_to(self, name: str) -> None:
        self.pointer.write(json.dumps({"format": FORMAT, "run": name, "path": f"runs/{name}"}).encode() + b"\n")

    def surplus(self, keep: int | None, inputs: Collection[str]) -> list[str]:
        """The runs beyond the newest `keep`. Never the latest, nor one that holds an input."""
        if not keep:
            return []
        latest = self.latest()
        older = [record["run"] for record in self.records() if record["run"] != latest]
        beyond = older[: max(0, len(older) + 1 - keep)]
        return [name for name in beyond if not any(map((self.runs / name).holds, inputs))]

    def tidy(self, keep: int | None, inputs: Collection[str]) -> list[str]:
        """Remove working state, abandoned runs and surplus runs. Returns the names of the last."""
        latest, records, pruned = self.latest(), self.records(), self.surplus(keep, inputs)
        for name in filter(RUN_NAME.fullmatch, self.runs.names()):
            if name in pruned or (name != latest and not (self.runs / name / "record.json").exists()):
                self._remove_run(name)
        needed = {record.get("chains") for record in records if record["run"] not in pruned}
        for name in set(self.chains.names()) - needed:
            (self.chains / name).remove()
        for name in filter(PARTIAL.fullmatch, self.root.names()):
            (self.root / name).remove()
        self.work.remove()
        return pruned

    def _remove_run(self, name: str) -> None:
        folder = self.runs / name
        (folder / "record.json").remove()  # first, so that what is left is never taken for a complete run
        for file in folder.files():
            if OURS.fullmatch(file) or PARTIAL.fullmatch(file):
                (folder / file).remove()
        folder.remove_empty_folders()


def _read_json(path: StoragePath) -> Any:
    try:
        return json.loads(path.read())
    except (DamagedError, ValueError):
        return None
