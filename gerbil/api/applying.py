"""A fitted model in memory, for new respondents."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import polars as pl
from threadpoolctl import threadpool_limits

from ..data.cells import Cells, Codes
from ..data.plan import Change
from ..mcmc.applying import Fitted, apply_chunk, fit_second, second_model_changes
from ..methods import build_method
from ..methods.interface import Arrays, Key, Method
from ..table.encoding import encode
from ..table.model import Model
from ..table.new_gaps import gap_columns, opened, sample_of
from ..table.not_at_random import declared_shifts
from ..table.preparing import Prepared
from ..threads import side_by_side

SecondModel = tuple[Sequence[Fitted | None], tuple[Change, ...]]  # for each chain; and what to tell the user


@dataclass(frozen=True, eq=False)
class FittedModel:
    model: Model
    method: Method
    iterations: int
    parameters: Sequence[Arrays]  # of each chain
    frames: Sequence[pl.DataFrame]  # the fitted table, or a sample of it
    _latest: dict[frozenset[int], SecondModel] = field(default_factory=dict)  # batches often lack the same columns

    def lightened(self) -> "FittedModel":
        """With no more of the fitted table than a second model would use."""
        return replace(self, frames=[sample_of(self.frames, self.model)])

    def apply(self, chunks: Sequence[Cells]) -> tuple[list[list[Codes]], tuple[Change, ...]]:
        """The codes of each chain and chunk."""
        plan, step = self.model.plan, self.iterations * self.method.steps + 1
        with threadpool_limits(1, "blas"):
            seconds, changes = self._second(frozenset().union(*(gap_columns(plan, cells.codes) for cells in chunks)))
            codes = [
                [
                    apply_chunk(Fitted(self.method, own), second, cells, Key(plan.settings.seed, chain, step, chunk))
                    for chunk, cells in enumerate(chunks)
                ]
                for chain, (own, second) in enumerate(zip(self.parameters, seconds, strict=True))
            ]
        return codes, changes

    def shifted(self, prepared: Prepared, codes: Sequence[Sequence[Codes]]) -> Sequence[Sequence[Codes]]:
        """The codes of each chain and chunk, as `not_at_random` moves them."""
        if not (shifts := declared_shifts(self.model.survey)):
            return codes
        from ..mcmc.shifting import ChainEnd, ChunkShifter  # it brings the sampler's kernels

        sample = encode(sample_of(self.frames, self.model), self.model)

        def shift(number: int) -> list[Codes]:
            chain = ChainEnd(self.model, self.method, self.parameters[number], number)
            spreads, chunks = chain.spreads(sample), zip(prepared.frames, prepared.chunks, codes[number], strict=True)
            return [ChunkShifter(chain, spreads, k, *chunk).shifted(shifts) for k, chunk in enumerate(chunks)]

        with threadpool_limits(1, "blas"):
            return side_by_side(shift, range(len(codes)))

    def _second(self, columns: frozenset[int]) -> SecondModel:
        if not columns:
            return [None] * len(self.parameters), ()
        if (found := self._latest.get(columns)) is None:
            sample = encode(sample_of(self.frames, self.model), self.model)
            method = build_method(opened(self.model, columns).plan)
            fits = side_by_side(
                lambda chain: Fitted(method, fit_second(method, sample, chain, self.iterations)),
                range(len(self.parameters)),
            )
            self._latest.clear()
            found = self._latest[columns] = fits, second_model_changes(self.model.plan, columns, sample)
        return found
