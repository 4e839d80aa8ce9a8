"""All the diagnostics of a run, as frames."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import polars as pl

from ..convergence import Traces
from ..methods.seam import Arrays, Method

if TYPE_CHECKING:
    from ..planning import Model


@dataclass(frozen=True, eq=False)
class Diagnostics:
    findings: pl.DataFrame

    def _repr_html_(self) -> str:
        return self.findings._repr_html_()


def diagnose(
    model: "Model", method: Method, tallies: Arrays, traces: Traces, parameters: Sequence[Arrays]
) -> Diagnostics:
    """From the combined tallies, the chains' traces, and the last parameters of the first REPLICATES chains."""
    return Diagnostics(pl.DataFrame())
