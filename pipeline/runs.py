"""Published runs, for their readers."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl


class Run:
    """`record` holds: format, run, created, input {files: [{path, bytes, sha256}], hash}, config, versions, seed, method,
    imputations, iterations, rows, respondents, waves, items [{name, type, levels, missing}], changes [{item, change,
    reason}], warnings [str], timings {step: seconds}, reused [step], memory, workers.
    """

    path: str  # the run's folder or URL
    report: str  # of its report.html
    record: dict[str, Any]
    model: Any
    codebook: Any
    imputations: int
    memory: int

    def batches(self, k: int) -> Iterator[pl.DataFrame]:
        """Imputation k (0: the original data) in the input's layout and order, in frames of bounded size."""
        raise NotImplementedError

    def long_batches(self, k: int) -> Iterator[pl.DataFrame]:
        """The same with one row per respondent and wave. Batches of different k hold the same rows."""
        raise NotImplementedError

    def flag_batches(self, k: int) -> Iterator[pl.DataFrame]:
        """The flags of imputation k, row for row beside `long_batches(k)`."""
        raise NotImplementedError


def open_run(output: str | Path) -> Run:
    """The latest complete run under `output`; InputError if there is none."""
    raise NotImplementedError
