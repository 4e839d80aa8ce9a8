"""Shifts each saved chain's codes, a chunk at a time, and analyses the imputations that they stand for."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from gerbil.analysis.fitting import analyse, check_analysis
from gerbil.analysis.options import Options
from gerbil.analysis.sensitivity import Sensitivity, in_own_units
from gerbil.data.cells import Cells, Codes
from gerbil.errors import InputError, refuse
from gerbil.mcmc.shifting import ChainEnd, ChunkShifter
from gerbil.methods import build_method
from gerbil.spec.not_at_random import NotAtRandom, in_words, parse_not_at_random
from gerbil.spec.options import HONOURED_BY
from gerbil.spec.survey import Variable
from gerbil.table.decoding import decode, settle
from gerbil.table.encoding import encode
from gerbil.table.new_gaps import sample_of
from gerbil.table.not_at_random import declared_shifts, shift_problems

from ...cluster.worker import take_turns_compiling
from ...progress import Event, Progress
from ...published.output import Output
from ...published.runs import Run
from ...published.source import Published
from ...store.arrays import pack, read_group, unpack
from ...store.path import DamagedError, StoragePath
from .chunks import Chunks


def vary_shift(
    run: Run,
    formula: str,
    item: str,
    shifts: Sequence[float],
    options: Options,
    where: str | None = None,
    against: float = 0.0,
    progress: Progress = lambda event: None,
) -> Sensitivity:
    """Each shift replaces the one that the run declared for the item, if any. Other items keep theirs."""
    others = declared_shifts(run.model.survey)
    declared = others.pop(item, None)
    where = where or (declared["where"] if declared else None)
    shifts = sorted({0.0, *shifts})
    assumptions = [_assume(shift, where) for shift in shifts]
    _check(run, item, assumptions)
    check_analysis(Published(run), formula, options)
    take_turns_compiling()
    with TemporaryDirectory(prefix="gerbil-sensitivity-") as name:
        folder = StoragePath.of(name)
        chunks, sums = Chunks(run, folder), np.zeros((len(shifts), 2))
        total = run.imputations * (len(chunks) + len(shifts))
        with threadpool_limits(1, "blas"):
            for done, shifter in enumerate(_shifters(run, chunks, folder), 1):
                for at, assumed in enumerate(assumptions):
                    codes = shifter.shifted(others | {item: assumed})
                    file = folder / f"codes-{at}-{shifter.chain.number}-{shifter.number}"
                    file.write(pack({"drawn": codes[shifter.cells.codes < 0]}), durable=False)
                    sums[at] += _count_and_sum(shifter, item, where, codes)
                progress(Event("sensitivity", "advanced", done, total))
        if not sums[:, 0].all():
            raise InputError(f"{item!r} has no imputed cells{f' where {where}' if where else ''}, so no shift matters.")
        analyses = []
        for at in range(len(shifts)):
            analyses.append(analyse(Shifted(run, chunks, folder, at), formula, options))
            progress(Event("sensitivity", "advanced", done + (at + 1) * run.imputations, total))
    plan = run.model.plan
    return Sensitivity(
        plan.columns[plan.indices[item][0]].item,
        where,
        against,
        shifts,
        analyses,
        cells=sums[shifts.index(0), 0] / run.imputations,
        imputed_means=(sums[:, 1] / sums[:, 0]).tolist(),
        held=[in_words(name, assumed) for name, assumed in others.items()],
    )


def _assume(shift: float, where: str | None) -> NotAtRandom:
    try:
        return parse_not_at_random({"shift": shift, "where": where})
    except InputError as error:
        raise InputError(f"The sensitivity analysis {error}.") from None


def _check(run: Run, item: str, assumptions: Sequence[NotAtRandom]) -> None:
    model, able = run.model, HONOURED_BY[Variable]["not_at_random"]
    if model.plan.settings.method not in able:
        raise InputError(
            f"Method {model.plan.settings.method} cannot honour `not_at_random`. "
            f"Impute again with `model.method` set to {' or '.join(able)}."
        )
    if run.record.get("applied"):
        raise InputError("`gerbil apply` made this run. Analyse the run that was fitted, or fit these respondents.")
    if not (run.record.get("building") or {}).get("refitted", True):
        raise InputError(
            "No chain ran on the night of this run, which kept an earlier fit. "
            "Impute again without `from_last_run: keep`, to another output folder."
        )
    if len(assumptions) < 2:
        raise InputError("Give at least one shift other than 0, as in --shifts=-1,-0.5,0.5,1.")
    refuse(shift_problems({item: assumptions[0]}, model.plan, model.survey, Published(run).schema))


def _shifters(run: Run, chunks: Chunks, folder: StoragePath) -> Iterator[ChunkShifter]:
    """For every chunk and chain. Each chunk's cells are left in `folder`."""
    model, method = run.model, build_method(run.model.plan)
    saved = Output(run.path.rpartition("/runs/")[0]).chains / run.record["chains"]
    sample, spreads = encode(sample_of(chunks, model), model), {}
    for number, frame in enumerate(chunks):
        cells = encode(frame, model)
        (folder / f"cells-{number}").write(pack(vars(cells)), durable=False)
        for k in range(run.imputations):
            try:
                codes = _with_drawn(cells, read_group(saved / k / number)["drawn"])
            except (DamagedError, ValueError):
                raise InputError(
                    f"The run's saved chains under {saved.url} are missing or damaged. "
                    "Impute again, to a new output folder."
                ) from None
            chain = ChainEnd(model, method, run.parameters(k + 1), k)
            if k not in spreads:
                spreads[k] = chain.spreads(sample)
            yield ChunkShifter(chain, spreads[k], number, frame, cells, codes)


def _with_drawn(cells: Cells, drawn: Codes) -> Codes:
    codes = cells.codes.copy()
    codes[cells.codes < 0] = drawn
    return codes


def _count_and_sum(shifter: ChunkShifter, item: str, where: str | None, codes: Codes) -> tuple[int, float]:
    """Of the shifted cells that reach the output."""
    model = shifter.chain.model
    settled, count, total = settle(model, shifter.cells, codes, shifter.chain.number + 1), 0, 0.0
    for index, chosen in zip(model.plan.indices[item], shifter.chosen(item, where), strict=True):
        if model.is_written(column := model.plan.columns[index]):
            values = in_own_units(column, settled[index, chosen & (settled[index] >= 0)])
            count, total = count + len(values), total + values.sum()
    return count, total


@dataclass(frozen=True, eq=False)
class Shifted(Published):
    """The run's imputations under one shift, decoded as they are read. Their rows come chunk by chunk."""

    chunks: Chunks
    folder: StoragePath
    shift: int
    _latest: dict[tuple[int, int], tuple[pl.DataFrame, pl.DataFrame]] = field(default_factory=dict)

    def values(self, k: int, columns: Collection[str]) -> Iterator[pl.DataFrame]:
        if self.model.survey.add_absent_waves or len(self.model.survey.replicates(columns)) < len(columns):
            return self._decoded(k, columns, 0)
        # Replicate weights are read in many passes, and need no decoding.
        return (pl.DataFrame([frame.get_column(name) for name in columns]) for frame in self.chunks)

    def flags(self, k: int, columns: Collection[str]) -> Iterator[pl.DataFrame]:
        return self._decoded(k, columns, 1)

    def _decoded(self, k: int, columns: Collection[str], which: int) -> Iterator[pl.DataFrame]:
        """Values and flags are read side by side, so the latest chunk serves both."""
        for number, frame in enumerate(self.chunks):
            if (k, number) not in self._latest:
                cells = Cells(**unpack((self.folder / f"cells-{number}").read()))
                drawn = unpack((self.folder / f"codes-{self.shift}-{k - 1}-{number}").read())["drawn"]
                self._latest.clear()
                self._latest[k, number] = decode(frame, self.model, cells, _with_drawn(cells, drawn), k)
            yield pl.DataFrame([column for column in self._latest[k, number][which] if column.name in columns])
