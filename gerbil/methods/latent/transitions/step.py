"""The sampler's side of the mover-stayer step. All series' parameters, and their sums, are laid end to end."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np
from scipy.sparse import csr_array

from ....data.cells import ABSENT, MISSING, SKIPPED, Cells, Codes
from ....data.plan import Plan
from ..model.system import System
from ..numerics.registers import Doubles, Floats, Indices
from ..p_step.priors import Priors
from ..parameters import Parameters
from .fitting import Estimates, Sums, draw_estimates, empty_sums, first_estimates, tally_pairs
from .layout import SeriesLayout, centred, lay_out
from .likelihood import likelihood_of
from .limits import admissible_ranges, breaking_edits
from .redrawing import Equations, Gaps, redraw_gaps

Record = TypeVar("Record", Estimates, Sums)


class Transitions:
    def __init__(self, plan: Plan, system: System, priors: Priors, equation_of: Indices) -> None:
        self._size, self._priors, self._layouts = system.size, priors, list(lay_out(plan, system, equation_of))
        self._first = [first_estimates(each.series, len(each.blocks)) for each in self._layouts]
        self._lags = [_lag_positions(each, priors) for each in self._layouts]
        self.start, self.changes = _joined(self._first), tuple(each.change() for each in self._layouts)

    def __bool__(self) -> bool:
        return bool(self._layouts)

    def tally(
        self, matrix: Floats, codes: Codes, cuts: Floats, parameters: Parameters, rng: np.random.Generator
    ) -> Doubles:
        all_sums = self._empty_sums()
        for k, estimates in enumerate(_parted(parameters.transitions, self._first)):
            layout = self._layouts[k]
            scale, answers, latents = layout.scale(cuts), layout.on_scale(codes), matrix[layout.rows]
            predicted = self._coefficients(parameters, layout.equations) @ matrix[: self._size]
            predicted += self._own_lags(k, parameters).T @ (centred(scale, answers, latents) - latents)
            tally_pairs(scale, estimates.law(), answers, predicted, layout.drivers(codes), all_sums[k], rng)
        return _joined(all_sums)

    def draw(self, sums: Doubles, before: Doubles, rng: np.random.Generator) -> Doubles:
        each = zip(self._layouts, _parted(sums, self._empty_sums()), _parted(before, self._first), strict=True)
        return _joined(draw_estimates(layout.series, own, last, rng) for layout, own, last in each)

    def redraw(
        self, cells: Cells, codes: Codes, matrix: Floats, cuts: Floats, parameters: Parameters, rng: np.random.Generator
    ) -> Codes:
        """The completed `codes`, with each series' gaps drawn again in turn. `matrix` is theirs, and follows."""
        matrix, sds, rows = matrix[: self._size], np.sqrt(parameters.variances), self._priors.equations["row"]
        coefficients = self._coefficients(parameters, np.arange(len(sds)))
        loadings = coefficients.multiply(1 / sds[:, None].astype(np.float32)).tocsc()
        residuals = (matrix[rows] - coefficients @ matrix) / sds[:, None].astype(np.float32)
        for k, estimates in enumerate(_parted(parameters.transitions, self._first)):
            layout, given = self._layouts[k], cells.codes[self._layouts[k].columns]
            who, scale = np.flatnonzero((given == MISSING).any(0)), layout.scale(cuts)
            if not len(who):
                continue
            gaps, latents = _gaps(layout, cells, codes, who), matrix[np.ix_(layout.rows, who)]
            own_sds = sds[layout.equations] * (layout.blocks >= 0)
            predicted = latents - own_sds[:, None] * residuals[np.ix_(layout.equations, who)]
            own = Equations(_by_respondent(latents, float), _by_respondent(predicted, float), self._own_lags(k, parameters), own_sds)
            others = likelihood_of(layout, loadings, residuals, matrix, cuts, who)
            redraw_gaps(scale, estimates.law(), gaps, own, others, rng)

            before, at = codes, np.ix_(layout.columns, who)
            codes = before.copy()
            codes[at] = np.where(gaps.free, gaps.codes, before[at].T).T
            broken = breaking_edits(layout, cells, before, codes)
            codes[:, broken] = before[:, broken]
            change = np.where(codes[at] != before[at], own.latents.T - latents, 0)[layout.modelled].astype(np.float32)
            moved, equations = layout.rows[layout.modelled], layout.equations[layout.modelled]
            entered = np.unique(loadings[:, moved].indices)
            matrix[np.ix_(moved, who)] += change
            residuals[np.ix_(entered, who)] -= loadings[:, moved].tocsr()[entered] @ change
            residuals[np.ix_(equations, who)] += change / sds[equations, None]
        return codes

    def _empty_sums(self) -> list[Sums]:
        return [empty_sums(each.series, len(each.blocks)) for each in self._layouts]

    def _coefficients(self, parameters: Parameters, equations: Indices) -> csr_array:
        """[equation, row], with no coefficients for equation -1."""
        starts = self._priors.starts
        counts = (starts[equations + 1] - starts[equations]) * (equations >= 0)
        ends = np.r_[0, counts.cumsum()]
        at = np.arange(ends[-1]) + (starts[equations] - ends[:-1]).repeat(counts)
        values = parameters.coefficients[at].astype(np.float32)
        return csr_array((values, self._priors.rows[at], ends), shape=(len(equations), self._size))

    def _own_lags(self, k: int, parameters: Parameters) -> Doubles:
        return np.where(self._lags[k] >= 0, parameters.coefficients[self._lags[k]], 0)


def _lag_positions(layout: SeriesLayout, priors: Priors) -> Indices:
    """[wave that predicts, wave]: the position of its coefficient, or -1."""
    positions = np.full((len(layout.blocks), len(layout.blocks)), -1)
    for wave in layout.modelled:
        first, end = priors.starts[layout.equations[wave] :][:2]
        earlier, at = np.nonzero(layout.rows[layout.modelled, None] == priors.rows[first:end])
        positions[layout.modelled[earlier], wave] = first + at
    return positions


def _gaps(layout: SeriesLayout, cells: Cells, codes: Codes, who: Indices) -> Gaps:
    given, completed = cells.codes[np.ix_(layout.columns, who)], codes[:, who]
    own = np.where(given == SKIPPED, -1, layout.on_scale(completed))
    free = np.isin(given, (MISSING, ABSENT)) & (own >= 0) & (layout.blocks >= 0)[:, None]
    lowest, highest = (_by_respondent(each[:, who], np.int16) for each in admissible_ranges(layout, cells, codes))
    drivers = np.ascontiguousarray(layout.drivers(completed).transpose(2, 0, 1))
    return Gaps(_by_respondent(own, np.int16), _by_respondent(free, bool), lowest, highest, layout.series.direction, drivers)


def _by_respondent(array: np.ndarray, kind: type) -> np.ndarray:
    return np.array(array.T, kind, order="C")


def _joined(records: Iterable[Estimates | Sums]) -> Doubles:
    return np.concatenate([np.zeros(0), *(array.ravel() for record in records for array in record)])


def _parted(joined: Doubles, shaped: Sequence[Record]) -> Iterator[Record]:
    at = 0
    for record in shaped:
        yield type(record)(*(joined[at : (at := at + each.size)].reshape(each.shape).copy() for each in record))
