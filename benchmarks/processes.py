"""Run `gerbil` as a user would, and watch the memory of all its processes."""

import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
from ruamel.yaml import YAML

from gerbil_pipeline.commands.simulate import simulate

GERBIL = (sys.executable, "-m", "gerbil_flows")


@dataclass(frozen=True)
class Usage:
    seconds: float
    resident: int  # the peak of the sum over all processes, in bytes; pages that they share count for each
    driver: float  # processor seconds of the command itself, which holds the local scheduler


def measure(command: Sequence[str]) -> Usage:
    """Memory is sampled every 50 ms. Raises if the command fails."""
    began, peak, driver = time.perf_counter(), 0, 0.0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        root, members, listed = psutil.Process(process.pid), [], 0.0
        while process.poll() is None:
            total = 0
            if time.perf_counter() - listed > 0.25:  # listing is slow enough to disturb the timing
                with suppress(psutil.Error):
                    members, listed = [root, *root.children(recursive=True)], time.perf_counter()
                    driver = sum(root.cpu_times()[:2])
            for member in members:
                with suppress(psutil.Error):
                    total += member.memory_info().rss
            peak = max(peak, total)
            time.sleep(0.05)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return Usage(time.perf_counter() - began, peak, driver)


def simulated(folder: Path, design: str, rows: int, shape: dict[str, int], **blocks: dict[str, Any]) -> Path:
    """The config of a simulated survey in `folder`, with further blocks. Its output is `folder / "out"`."""
    path = simulate(design, rows, folder / "survey.parquet", **shape)
    yaml = YAML()
    config = yaml.load(path)
    config.update(blocks | {"output": {"path": "out"}})
    yaml.dump(config, path)
    return path
