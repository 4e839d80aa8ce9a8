"""All the diagnostics of a run, as frames."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from html import escape
from typing import TYPE_CHECKING

import polars as pl

from ..data.plan import Change
from ..mcmc.convergence import Traces
from ..mcmc.sharing import count_shared
from ..methods.interface import Arrays, Method
from ..spec.survey import Settings
from ..table.clusters import per_items
from . import associations, margins, mixing
from .audit import Broken, audit, not_kept
from .counts import FlagCounts, missingness
from .findings import findings
from .holdout import hold_out
from .predictive import predictive_checks

if TYPE_CHECKING:
    from ..table.model import Model


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """Polars frames of aggregates; docs/report.md gives their columns. Waves are given as text.

    Examples
    --------
    >>> import gerbil
    >>> diagnostics = gerbil.impute(pl.DataFrame({"smoker": ["no", None, "yes", "no"]})).diagnostics
    >>> diagnostics.missingness["item", "observed", "imputed"].row(0)
    ('smoker', 3, 1.0)
    """

    findings: pl.DataFrame  # what needs a look, worst first
    missingness: pl.DataFrame  # cells by item and wave
    dropout: pl.DataFrame  # respondents by wave
    distributions: pl.DataFrame  # shares of observed and of imputed values
    means: pl.DataFrame  # each item's course over the waves
    convergence: pl.DataFrame  # R-hat and effective sample size of each trace
    traces: pl.DataFrame
    correlations: pl.DataFrame
    transitions: pl.DataFrame
    predictive: pl.DataFrame  # posterior predictive checks
    holdout: pl.DataFrame  # empty unless asked for
    audit: pl.DataFrame  # the rows that break each rule, declared, learnt or suspected
    settings: Settings = field(kw_only=True)
    carried: Mapping[str, str] = field(kw_only=True)  # the columns that could not be imputed, with the reason
    respondents: int = field(kw_only=True)
    iterations: int = field(kw_only=True)
    shared_iterations: int = field(kw_only=True, default=0)  # the first ones, if the chains shared their warm-up

    @property
    def verdict(self) -> str:
        """One sentence on whether to trust the imputations."""
        items = self.findings["item"].drop_nulls().n_unique()
        count = "1 item needs a look" if items == 1 else f"{items} items need a look"
        unsettled = self.findings.filter(check="convergence")["item"]
        if unsettled.has_nulls():
            return f"The chains stopped too early, and {count}." if items else "The chains stopped too early."
        if len(unsettled):
            return f"{count}; the chains have not settled{'' if len(unsettled) == items else f' for {len(unsettled)}'}."
        if items:
            return f"{count}."
        if not self.missingness["imputed"].sum():
            return "No value was imputed."
        if self.predictive.is_empty():
            return "No check found a fault, but there are too few answers to check the model's fit."
        return "No check found a fault."

    def __repr__(self) -> str:
        lines = [f"  {item or 'All items'}: {text}" for item, text in self.findings["item", "finding"].head(10).rows()]
        return "\n".join([self.verdict, *lines, self._contents()])

    def _repr_html_(self) -> str:
        rows = "".join(
            "<tr>" + "".join(f'<td style="text-align:left">{escape(text or "")}</td>' for text in row) + "</tr>"
            for row in self.findings["item", "finding", "remedy"].head(20).rows()
        )
        return f"<p><strong>{self.verdict}</strong></p><table>{rows}</table><p><small>{self._contents()}</small></p>"

    def _contents(self) -> str:
        return "Frames: " + ", ".join(each.name for each in fields(self) if not each.kw_only)


def diagnose(
    model: "Model",
    method: Method,
    tallies: Arrays,
    counts: FlagCounts,
    broken: Broken,
    traces: Traces,
    parameters: Sequence[Arrays],
    changes: Sequence[Change],
) -> Diagnostics:
    """From the combined tallies, the chains' traces, the first REPLICATES chains' last parameters, and all changes."""
    respondents = int(tallies["respondents"][0])
    plan, waves, iterations = model.plan, [str(wave) for wave in model.waves], traces.shape[1]
    sample, clusters = tallies["sample"], tallies["sample clusters"]
    frames = {
        "missingness": missingness(plan, waves, counts, respondents),
        "dropout": margins.dropout(waves, tallies),
        "distributions": margins.distributions(plan, tallies),
        "means": margins.means(plan, waves, tallies),
        "convergence": mixing.convergence(method, waves, traces),
        "traces": mixing.trace_values(method, waves, traces),
        "correlations": associations.correlations(plan, tallies),
        "transitions": associations.transitions(plan, tallies),
        "predictive": predictive_checks(method, sample, clusters, per_items(model.survey), parameters),
        "holdout": hold_out(method, sample, clusters, parameters, iterations),
        "audit": audit(model, broken),
    }
    found = findings(method, parameters, iterations, frames, [*changes, *not_kept(frames["audit"])])
    return Diagnostics(
        found,
        **frames,
        settings=plan.settings,
        carried=model.carried,
        respondents=respondents,
        iterations=iterations,
        shared_iterations=count_shared(traces),
    )
