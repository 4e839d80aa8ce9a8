"""Pooled estimates as a table, for a terminal or a notebook."""

import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

COLUMNS = {  # the heading and the format
    "estimate": ("estimate", ".6g"),
    "std_error": ("std. error", ".4g"),
    "lower": ("95% from", ".5g"),
    "upper": ("to", ".5g"),
    "df": ("df", ".1f"),
    "p_value": ("p", ".3g"),
    "fraction_missing": ("missing info", ".3f"),
    "monte_carlo_error": ("MC error", ".2g"),
}

Cells = Sequence[Sequence[str]]  # the first row holds the headings


def number_text(value: float, form: str) -> str:
    """Totals of a population are written out, not with an exponent."""
    if not math.isfinite(value):
        return "."
    if form.endswith("f") and value >= 1e7:
        return f"{value:.0e}"
    return (
        f"{value:,.0f}" if form.endswith("g") and "e+" in f"{value:{form}}" and abs(value) < 1e15 else f"{value:{form}}"
    )


def cells_of(rows: Iterable[dict[str, Any]]) -> Cells:
    body = ([row["term"], *(number_text(row[key], form) for key, (_, form) in COLUMNS.items())] for row in rows)
    return [["", *(heading for heading, _ in COLUMNS.values())], *body]


def aligned(cells: Cells) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells]


def as_text(heading: Sequence[str], cells: Cells, notes: Sequence[str]) -> str:
    return "\n\n".join("\n".join(block) for block in (heading, aligned(cells), notes) if block)


def as_html(heading: Sequence[str], cells: Cells, notes: Sequence[str]) -> str:
    def row(texts: Sequence[str], tag: str) -> str:
        others = "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts[1:])
        return f'<tr><th style="text-align:left">{escape(texts[0])}</th>{others}</tr>'

    def paragraph(lines: Sequence[str]) -> str:
        return f"<p>{'<br>'.join(map(escape, lines))}</p>" if lines else ""

    body = "".join(row(texts, "td") for texts in cells[1:])
    table = f"<table><thead>{row(cells[0], 'th')}</thead><tbody>{body}</tbody></table>"
    return paragraph(heading) + table + paragraph(notes)
