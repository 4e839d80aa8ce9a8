"""Tally the diagnostics chunk by chunk, and write report.html."""

from functools import reduce

import numpy as np

from gerbil.data.plan import Change
from gerbil.diagnostics import REPLICATES, combine, diagnose, tally
from gerbil.diagnostics.audit import Broken
from gerbil.diagnostics.counts import FlagCounts
from gerbil.methods.interface import Arrays
from gerbil.table.decoding import settle
from gerbil.table.not_at_random import declared_shifts

from ..nightly.keeping import Keeping, published_codes
from ..products import Products
from ..reading import Codebook
from ..record import describe
from ..workspace import Note, Workspace
from .read import table_of
from .sample import ending, traces_of


def report(workspace: Workspace) -> Note:
    chunks = len(workspace.chunks)
    keeping = Keeping.of(workspace.notes["profile"])
    tallies = reduce(
        combine, workspace.map(_tally, [(*each, keeping) for each in enumerate(workspace.chunks)], after=1)
    )
    counts = np.array(workspace.notes["decode"]["flag_counts"]), np.array(workspace.notes["decode"]["broken"], np.int64)
    task = tallies, counts, workspace.notes["sample"]["chains"], describe(workspace), table_of(workspace).codebook
    [note] = workspace.map(_render, [task], before=chunks)
    return note


def _tally(products: Products, number: int, chunk: Note, keeping: Keeping) -> Arrays:
    model, cells = products.model(), products.cells(number)
    imputations = enumerate(published_codes(products, number, chunk, cells, keeping), 1)
    chains = range(products.settings.imputations if declared_shifts(model.survey) else 0)
    unshifted = (settle(model, cells, products.codes(k, number, cells, shifted=False), k + 1) for k in chains)
    return tally(model, cells, (settle(model, cells, codes, k) for k, codes in imputations), unshifted)


def _render(
    products: Products,
    tallies: Arrays,
    counts: tuple[FlagCounts, Broken],
    chains: int,
    record: Note,
    codebook: Codebook,
) -> Note:
    from ..report import render  # only this one worker needs the plotting library

    parameters = [ending(products, k).parameters or {} for k in range(min(products.settings.imputations, REPLICATES))]
    traces, changes = traces_of(products, chains), [Change(**change) for change in record["changes"]]
    diagnostics = diagnose(products.model(), products.method(), tallies, *counts, traces, parameters, changes)
    crc = (products.run / "report.html").write(render(diagnostics, record, codebook).encode())
    findings = diagnostics.findings.drop("size").to_dicts()
    return {"files": {"report.html": crc}, "verdict": diagnostics.verdict, "findings": findings}
