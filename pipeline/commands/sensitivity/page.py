"""The page of a sensitivity analysis. Its plots are plain SVG, so it prints, and needs no script."""

import re
from typing import Any

import numpy as np

from gerbil.analysis.display import number_text
from gerbil.analysis.sensitivity import Sensitivity
from gerbil.errors import InputError

from ...published.runs import Run
from ...report.page import TEMPLATES
from ...store.path import StoragePath

LEFT, RIGHT, TOP, BOTTOM = 76, 530, 16, 246  # the plot's edges, in a picture of 560 by 310


def write_page(found: Sensitivity, run: Run, to: str | None = None) -> str:
    """Returns its address. By default it lies beside the runs, since a published run is never changed."""
    if to is None:
        name = re.sub(r"[^\w.-]+", "_", found.item.name)
        path = StoragePath.of(run.path.rpartition("/runs/")[0]) / f"sensitivity-{name}.html"
    else:
        path = StoragePath.of(to)
    plots = {term: _plot(found, term) for term in found.terms}
    edges = {"left": LEFT, "right": RIGHT, "top": TOP, "bottom": BOTTOM}
    page = TEMPLATES.get_template("sensitivity.html").render(s=found, plots=plots, record=run.record, **edges)
    try:
        path.write(page.encode())
    except OSError as error:
        raise InputError(f"Cannot write the page {path.url}: {error.strerror or error}. Give --to FILE.") from None
    return path.url


def _plot(found: Sensitivity, term: str) -> dict[str, Any]:
    rows = found.terms[term]
    lower, estimate, upper = (np.array([row[key] for row in rows]) for key in ("lower", "estimate", "upper"))
    ends = np.r_[lower, estimate, upper]
    low, high = ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max()
    reach = (high - low) or 1.0
    if low - reach < found.against < high + reach:  # from farther off, it would flatten the curve
        low, high = min(low, found.against), max(high, found.against)
    low, high = low - reach / 12, high + reach / 12

    def x(shift: Any) -> Any:
        return np.interp(shift, [found.shifts[0], found.shifts[-1]], [LEFT + 14, RIGHT - 14]).round(1)

    def y(value: Any) -> Any:
        return np.interp(value, [low, high], [BOTTOM, TOP]).round(1)

    def points(across: Any, up: Any) -> str:
        return " ".join(f"{a},{b}" for a, b in zip(x(across), y(up), strict=True))

    power = 10 ** np.floor(np.log10((high - low) / 5))
    step = next(power * size for size in (1, 2, 5, 10) if (high - low) / (power * size) <= 6)
    ticks = np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step + 0.0
    start, every = found.conclusion(rows[found.at_random]), -(-len(rows) // 9)
    return {
        "band": points([*found.shifts, *found.shifts[::-1]], np.r_[lower, upper[::-1]]),
        "line": points(found.shifts, estimate),
        "dots": [
            (x(at), y(row["estimate"]), found.conclusion(row) != start)
            for at, row in zip(found.shifts, rows, strict=True)
        ],
        "levels": [(y(tick), number_text(tick, ".6g")) for tick in ticks],
        "shifts": [
            (x(shift), f"{shift:g}", number_text(mean, ".4g"))
            for shift, mean in list(zip(found.shifts, found.imputed_means, strict=True))[
                found.at_random % every :: every
            ]
        ],
        "against": y(found.against) if low < found.against < high else None,
        "tips": [x(tip.shift) for tip in found.tipping_points(term)],
    }
