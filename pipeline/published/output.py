"""The folder or URL that `output.path` names: its runs, and the pointer to the latest.

latest.json     names the latest complete run
runs/NAME/      a run; complete once it has record.json, and held or withdrawn while it has held.json
.gerbil/        ours alone: the lock, the status, working state and finished chains
"""

import json
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from gerbil.errors import InputError

from ..store.path import DamagedError, StoragePath

FORMAT = 2
RUN_NAME = re.compile(r"[0-9a-f]{16}")
PARTIAL = re.compile(r"(.*/)?\.[0-9a-f]{32}\.partial")
# We delete no other name from a run's folder, where users keep files of their own.
OURS = re.compile(
    r"(long/)?(original|imputation-\d+|flags-\d+)/part-\d+\.parquet"
    r"|model/(model\.json|observed\.json|codebook\.json|parameters-\d+\.npz)|report\.html|held\.json"
)


class Tidied(NamedTuple):
    pruned: list[str]  # the runs that are gone
    refused: list[str]  # what could not be removed, by its path under the output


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
        (self.runs / name / "held.json").discard()

    def hold(self, name: str, reasons: list[str], withdrawn: bool = False) -> None:
        (self.runs / name / "held.json").write(json.dumps({"reasons": reasons, "withdrawn": withdrawn}).encode())

    def held(self) -> dict[str, dict[str, Any]]:
        """The `reasons` of each run that is held, and whether it was `withdrawn` after it had been published."""
        names = {name for name in self.runs.names() if RUN_NAME.fullmatch(name)} - {self.latest()}
        marks = {name: _read_json(self.runs / name / "held.json") for name in sorted(names)}
        return {name: mark for name, mark in marks.items() if isinstance(mark, dict)}

    def withdrawn(self, record: dict[str, Any]) -> str | None:
        """A run of the same input and config as this one's that `gerbil publish` went back from."""
        others = (self.record(name) for name, mark in self.held().items() if mark["withdrawn"])
        return next((other["run"] for other in others if other and request_of(other) == request_of(record)), None)

    def surplus(self, keep: int | None, inputs: Collection[str]) -> list[str]:
        """The runs beyond the newest `keep`. Never the latest, nor one that holds an input.

        Held runs are counted apart, so that bad nights push no good run out.
        """
        if not keep:
            return []
        latest, held = self.latest(), self.held()
        older = [record["run"] for record in self.records() if record["run"] != latest]
        kinds = [name for name in older if name not in held], [name for name in older if name in held]
        beyond = [name for names in kinds for name in names[: max(0, len(names) + 1 - keep)]]
        return [name for name in beyond if not any(map((self.runs / name).holds, inputs))]

    def tidy(self, keep: int | None, inputs: Collection[str]) -> Tidied:
        """Remove working state, abandoned runs and surplus runs."""
        latest, records, surplus = self.latest(), self.records(), self.surplus(keep, inputs)
        refused = []
        for name in filter(RUN_NAME.fullmatch, self.runs.names()):
            abandoned = name != latest and not (self.runs / name / "record.json").exists()
            if (name in surplus or abandoned) and not self._remove_run(name):
                refused.append(f"runs/{name}")
        pruned = [name for name in surplus if f"runs/{name}" not in refused]
        needed = {record.get("chains") for record in records if record["run"] not in pruned}
        waste = [f".gerbil/chains/{name}" for name in self.chains.names() if name not in needed]
        waste += [*filter(PARTIAL.fullmatch, self.root.names()), ".gerbil/work"]
        return Tidied(pruned, refused + [path for path in waste if not (self.root / path).discard()])

    def _remove_run(self, name: str) -> bool:
        folder = self.runs / name
        if not (folder / "record.json").discard():  # first, so that what is left is never taken for a complete run
            return False

        def ours() -> list[str]:
            return [file for file in folder.files() if OURS.fullmatch(file) or PARTIAL.fullmatch(file)]

        for file in ours():
            with suppress(OSError):  # Windows refuses while a reader has the file open
                (folder / file).remove()
        folder.remove_empty_folders()
        return not ours()


def request_of(record: dict[str, Any]) -> str:
    """A fingerprint of the run's input and config. Unlike its name, it does not depend on a run that it built on."""
    return str(record.get("request") or record["run"])


def _read_json(path: StoragePath) -> Any:
    try:
        return json.loads(path.read())
    except (DamagedError, ValueError):
        return None
