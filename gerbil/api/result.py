"""What `gerbil.impute` returns."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple
from functools import cached_property, reduce
from html import escape
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from ..analysis.calling import Poolable
from ..data.cells import Codes
from ..data.plan import Change
from ..diagnostics import Diagnostics, combine, diagnose, tally
from ..diagnostics.audit import Broken, audited_rules, count_broken
from ..diagnostics.counts import FlagCounts, count_flags
from ..errors import InputError
from ..mcmc.convergence import Traces
from ..methods.interface import Arrays, Method
from ..table.chunking import ROW
from ..table.decoding import decode, in_order, settle
from ..table.not_at_random import declared_shifts
from ..table.preparing import Prepared, prepare_new
from ..threads import side_by_side
from .applying import FittedModel
from .frames import CallerFrame, adapt
from .source import InMemory


class Draw(NamedTuple):
    """The end of one chain."""

    codes: Sequence[Codes]  # one per chunk
    parameters: Arrays


class Sampled(NamedTuple):
    method: Method
    traces: Traces


class Result(Poolable):
    """The imputations of one table. They are held as small codes, and a frame is built when it is asked for.

    Examples
    --------
    >>> import gerbil, polars as pl
    >>> result = gerbil.impute(pl.DataFrame({"smoker": ["no", None, "yes", "no"]}), imputations=2)
    >>> result.flags(1)["smoker"].to_list()
    ['observed', 'imputed', 'observed', 'observed']
    >>> result.apply(pl.DataFrame({"smoker": [None, "yes"]})).completed(2)["smoker"].null_count()
    0
    """

    def __init__(
        self,
        source: CallerFrame,
        prepared: Prepared,
        fit: Sampled,
        draws: Sequence[Draw],
        fitted: FittedModel | None = None,
    ) -> None:
        self._source, self._prepared, self._fit, self._draws = source, prepared, fit, draws
        parameters = [draw.parameters for draw in draws]
        self._fitted = fitted or FittedModel(prepared.model, fit.method, self.iterations, parameters, prepared.frames)
        self._codes = self._fitted.shifted(prepared, [draw.codes for draw in draws])

    @property
    def imputations(self) -> int:
        """The number of completed tables."""
        return len(self._draws)

    @property
    def iterations(self) -> int:
        """The length of each chain."""
        return int(self._fit.traces.shape[1])

    @property
    def changes(self) -> tuple[Change, ...]:
        """Every automatic decision and warning, each with its `item`, `change` and `reason`."""
        return self._prepared.changes

    @property
    def types(self) -> dict[str, str]:
        """Each column's type, declared or inferred. A column that is carried through has the type "ignore"."""
        return self._prepared.model.types

    def _count_flags(self) -> FlagCounts:
        numbers = range(1, self.imputations + 1)
        return np.sum([count_flags(self._prepared.model, *self._decode(k)) for k in numbers], 0) / self.imputations

    def _count_broken(self) -> Broken:
        """[the table as given and then each imputation, rule]."""
        model = self._prepared.model
        if not audited_rules(model):
            return np.zeros((1 + self.imputations, 0), np.int64)
        given = np.sum([count_broken(model, frame) for frame in self._prepared.frames], 0)
        return np.array([given, *(count_broken(model, self._decode(k + 1)[0]) for k in range(self.imputations))])

    def _decode(self, imputation: int) -> tuple[pl.DataFrame, pl.DataFrame]:
        whole = isinstance(imputation, int | np.integer) and not isinstance(imputation, bool)
        if not whole or not 1 <= imputation <= self.imputations:
            raise InputError(f"Imputations are numbered from 1 to {self.imputations}; there is no {imputation!r}.")
        model, frames, chunks, _ = self._prepared
        codes = self._codes[imputation - 1]
        decoded = side_by_side(
            lambda k: decode(frames[k], model, chunks[k], codes[k], int(imputation)), range(len(chunks))
        )
        completed, flags = (in_order(pl.concat(frames)) for frames in zip(*decoded, strict=True))
        completed.drop_in_place(ROW)
        flags.drop_in_place(ROW)
        return completed, flags

    def completed(self, imputation: int) -> Any:
        """Imputation 1..m, as a frame of the input's kind, with its rows in order and then any added waves.

        Raises InputError if there is no such `imputation`.
        """
        return self._source.completed(*self._decode(imputation))

    def flags(self, imputation: int) -> Any:
        """Whether each cell of that imputation is observed, imputed, skipped or derived; null if it stays blank."""
        return self._source.flags(*self._decode(imputation))

    def _imputations(self) -> InMemory:
        return InMemory(self._prepared.model, self.imputations, self._decode)

    def _table(self, imputation: int) -> Any:
        return self.completed(imputation)

    def apply(self, frame: Any) -> "Result":
        """Impute new respondents from each chain's last parameters, without refitting.

        Those with a gap in a column that was complete are imputed by a second fit, to a sample of the fitted table.
        Raises InputError if `frame` lacks a column, or has an unseen level or wave.
        """
        source = adapt(frame, self._prepared.model.survey)
        prepared = prepare_new(source.table, self._prepared.model)
        codes, changes = self._fitted.apply(prepared.chunks)
        draws = list(map(Draw, codes, self._fitted.parameters))
        return Result(source, prepared._replace(changes=prepared.changes + changes), self._fit, draws, self._fitted)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """Frames on missingness, convergence, and observed against imputed values."""
        model = self._prepared.model
        unshifted = [draw.codes for draw in self._draws if declared_shifts(model.survey)]

        def settled(chunk: int, imputations: Sequence[Sequence[Codes]]) -> Iterator[Codes]:
            return (settle(model, self._prepared.chunks[chunk], own[chunk], k) for k, own in enumerate(imputations, 1))

        tallies = (
            tally(model, cells, settled(chunk, self._codes), settled(chunk, unshifted))
            for chunk, cells in enumerate(self._prepared.chunks)
        )
        parameters = [draw.parameters for draw in self._draws]
        with threadpool_limits(1, "blas"):
            total = reduce(combine, tallies)
            counts = self._count_flags(), self._count_broken()
            return diagnose(model, self._fit.method, total, *counts, self._fit.traces, parameters, self.changes)

    def _headline(self) -> str:
        plan = self._prepared.model.plan
        respondents = sum(cells.codes.shape[1] for cells in self._prepared.chunks)
        return (
            f"{self.imputations} imputation{'s' * (self.imputations > 1)} of {respondents:,} respondents "
            f"and {len(plan.items):,} items, "
            f"by {plan.settings.method} in {self.iterations} iterations"
        )

    def __repr__(self) -> str:
        names: dict[str, list[str]] = {}
        for name, kind in self.types.items():
            names.setdefault(kind, []).append(name)
        notable = [change for change in self.changes if change.kind != "type"]
        lines = [self._headline(), *(f"  {kind}: {', '.join(found)}" for kind, found in names.items())]
        lines += [f"  {change.item}: {change.change} ({change.reason})" for change in notable[:20]]
        return "\n".join(lines + ([f"  and {len(notable) - 20} more in .changes"] if len(notable) > 20 else []))

    def _repr_html_(self) -> str:
        cell = '<td style="text-align:left">{}</td>'
        rows = "".join(
            f"<tr>{''.join(cell.format(escape(text)) for text in astuple(change)[:3])}</tr>" for change in self.changes
        )
        return (
            f"<p><b>{escape(self._headline())}</b></p>"
            f"<details><summary>{len(self.changes)} automatic decisions</summary><table>{rows}</table></details>"
            f"{self.diagnostics._repr_html_()}"
        )
