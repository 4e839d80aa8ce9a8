"""Telling a worker that hangs from one that is merely slow."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

SILENT_SECONDS = 90.0  # without a heartbeat or, on this machine, any use of the processor
STALLED_SECONDS = 900.0  # in a task, but idle, while no task ends; longer than the wait for another's compilation
IDLE_SHARE = 0.08  # of a core; a worker at rest uses less
LONGEST_GLANCE = 5.0  # seconds. A longer gap between two looks means that we were suspended or busy ourselves.


@dataclass
class Vigil:
    sign: object  # changes while the worker lives
    silent: float = 0  # seconds since it changed
    in_task: float = 0  # seconds since any task ended
    working: float = 0  # processor seconds in that time
    verdict: str | None = None


class Watchdog:
    """Each verdict doubles the patience, so that a task that is only slow does finish in the end."""

    def __init__(self) -> None:
        self._vigils: dict[str, Vigil] = {}
        self._looked, self._patience = time.monotonic(), 1

    def is_hung(self, address: str) -> bool:
        return address in self._vigils and self._vigils[address].verdict is not None

    def task_ended(self) -> None:
        for vigil in self._vigils.values():
            vigil.in_task = vigil.working = 0

    def review(self, workers: Mapping[str, Mapping[str, Any]], seconds_used: Mapping[str, float]) -> dict[str, str]:
        """The workers that are newly found to hang, and why. `workers` is the scheduler's account of them."""
        now = time.monotonic()
        passed, self._looked = min(now - self._looked, LONGEST_GLANCE), now
        self._vigils = {address: self._vigils.get(address) or Vigil(None) for address in workers}
        found = {}
        for address, vigil in self._vigils.items():
            info = workers[address]
            sign = info["last_seen"], seconds_used.get(info["name"])
            alive, vigil.sign = sign != vigil.sign, sign
            vigil.silent = 0 if alive else vigil.silent + passed
            if info["metrics"].get("task_counts", {}).get("executing"):
                vigil.in_task += passed
                vigil.working += passed * info["metrics"].get("cpu", 100) / 100
            else:
                vigil.in_task = vigil.working = 0
                vigil.verdict = None if alive else vigil.verdict
            if not vigil.verdict and (verdict := self._judge(vigil)):
                found[address] = vigil.verdict = verdict
        self._patience *= 2 if found else 1
        return found

    def _judge(self, vigil: Vigil) -> str | None:
        if vigil.silent > SILENT_SECONDS * self._patience:
            return f"has given no sign of life for {vigil.silent:.0f} seconds"
        if vigil.in_task > STALLED_SECONDS * self._patience:
            idle, seconds = vigil.working < IDLE_SHARE * vigil.in_task, vigil.in_task
            vigil.in_task = vigil.working = 0
            return f"has stood idle in a task for {seconds:.0f} seconds" if idle else None
        return None
