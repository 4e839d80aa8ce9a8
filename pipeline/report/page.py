"""The page: a Jinja template for the text and tables, and BokehJS, drawing in the browser, for the charts."""

from collections.abc import Mapping
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

import polars as pl
from jinja2 import Environment, PackageLoader, StrictUndefined

from gerbil.diagnostics import Diagnostics
from gerbil.diagnostics.groups import SMALLEST_CELL

from ..reading.codebook import Codebook
from .charts import chart_data
from .paragraph import methods_paragraph
from .tables import grouped_changes, item_table, largest_differences, slowest_traces


def percent(share: float | None) -> str:
    if share is None:
        return "\N{EN DASH}"
    return "<0.1%" if 0 < share < 0.001 else f"{share:.1%}"


def number(value: float | None, digits: int = 0) -> str:
    return "\N{EN DASH}" if value is None else f"{value:z,.{digits}f}"


TEMPLATES = Environment(
    loader=PackageLoader(__package__, "assets"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
TEMPLATES.filters |= {"percent": percent, "number": number}
TEMPLATES.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False, "ensure_ascii": False}


def render(diagnostics: Diagnostics, record: Mapping[str, Any], codebook: Codebook | None = None) -> str:
    """A run's page. Of its record, `changes`, `warnings`, `timings`, `versions`, `run` and `created` are shown."""
    items = item_table(diagnostics)
    imputed, answers = items["imputed"].to_numpy().sum(), items["observed"].to_numpy().sum()
    share = imputed / max(imputed + answers, 1)
    findings = diagnostics.findings
    return TEMPLATES.get_template("page.html").render(
        d=diagnostics,
        record=record,
        tone="bad" if "convergence" in findings["check"] else "warn" if findings.height else "good",
        imputed=imputed,
        share=share,
        items=items.to_dicts(),
        place={name: k for k, name in enumerate(items["item"])},
        findings=findings.to_dicts(),
        slowest=slowest_traces(diagnostics),
        differences=largest_differences(diagnostics),
        failed_checks=diagnostics.predictive.select(pl.col("flagged").sum()).item(),
        holdout=diagnostics.holdout.sort("flagged", descending=True, maintain_order=True).to_dicts(),
        audit=diagnostics.audit.to_dicts(),
        changes=grouped_changes(record.get("changes", ())),
        paragraph=methods_paragraph(diagnostics, items, share, record),
        smallest_cell=SMALLEST_CELL,
        data=chart_data(diagnostics, items, codebook.long_items if codebook else {}),
        library=bokeh_script(),
    )


def bokeh_script() -> str:
    """Read from Bokeh's package; importing it would take longer than all the rest."""
    folder = Path(str(distribution("bokeh").locate_file("bokeh/server/static/js")))
    return "\n".join((folder / name).read_text("utf-8") for name in ("bokeh.min.js", "bokeh-api.min.js"))
