"""The sampler's side of the mover-stayer step. All series' parameters, and their sums, are laid end to end."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from ....data.cells import ABSENT, MISSING, SKIPPED, Cells, Codes
from ....data.plan import Plan
from ..model.system import System
from ..model.terms import INTERCEPT, SERIES
from ..numerics.registers import Doubles, Floats, Indices, kernel
from ..p_step.priors import Priors
from ..parameters import Parameters
from .fitting import Estimates, Sums, draw_estimates, empty_sums, first_estimates, tally_pairs
from .layout import SeriesLayout, centred, lay_out
from .likelihood import Fit
from .limits import admissible_ranges, keeping_edits
from .redrawing import Equations, Gaps, redraw_gaps

Record = TypeVar("Record", Estimates, Sums)


class Transitions:
    def __init__(self, plan: Plan, system: System, priors: Priors, equation_of: Indices) -> None:
        self._system, self._priors, self._layouts = system, priors, list(lay_out(plan, system, equation_of))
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
            own, others = self._linear_parts(parameters, layout, matrix)
            whole = own + others + self._own_lags(k, parameters).T @ (centred(scale, answers, latents) - latents)
            tally_pairs(
                scale, estimates.law(), answers, np.array([whole, others]), layout.drivers(codes), all_sums[k], rng
            )
        return _joined(all_sums)

    def draw(self, sums: Doubles, before: Doubles, rng: np.random.Generator) -> Doubles:
        each = zip(self._layouts, _parted(sums, self._empty_sums()), _parted(before, self._first), strict=True)
        return _joined(draw_estimates(layout.series, own, last, rng) for layout, own, last in each)

    def redraw(
        self, cells: Cells, codes: Codes, matrix: Floats, cuts: Floats, parameters: Parameters, rng: np.random.Generator
    ) -> Codes:
        """The completed `codes`, with each series' gaps drawn again in turn. `matrix` is theirs, and follows."""
        fit = Fit(self._system, self._priors, parameters, matrix, cuts)
        for k, estimates in enumerate(_parted(parameters.transitions, self._first)):
            layout = self._layouts[k]
            if not len(who := np.flatnonzero((cells.codes[layout.columns] == MISSING).any(0))):
                continue
            gaps, own = _gaps(layout, cells, codes, who), self._equations(k, parameters, matrix, who)
            redraw_gaps(layout.scale(cuts), estimates.law(), gaps, own, fit.likelihood_of(layout, who), rng)
            at = np.ix_(layout.columns, who)
            before = codes[at]
            codes[at] = keeping_edits(layout, cells, codes, who, np.where(gaps.free.T, gaps.codes.T, before))
            fit.move(layout, who, np.where(codes[at] != before, own.latents.T - matrix[np.ix_(layout.rows, who)], 0))
        return codes

    def _equations(self, k: int, parameters: Parameters, matrix: Floats, who: Indices) -> Equations:
        layout = self._layouts[k]
        own, others = self._linear_parts(parameters, layout, matrix)[:, :, who]
        latents, whole, others = (
            _by_respondent(each, float) for each in (matrix[layout.rows][:, who], own + others, others)
        )
        sds = np.sqrt(parameters.variances[layout.equations]) * (layout.blocks >= 0)
        return Equations(latents, whole, others, self._own_lags(k, parameters), sds)

    def _empty_sums(self) -> list[Sums]:
        return [empty_sums(each.series, len(each.blocks)) for each in self._layouts]

    def _linear_parts(self, parameters: Parameters, layout: SeriesLayout, matrix: Floats) -> Floats:
        """[from the intercept and the item's own series, or from other items; wave; respondent]"""
        parts = np.zeros((2, len(layout.blocks), matrix.shape[1]), np.float32)
        _add_terms(self._priors, layout.equations, parameters.coefficients, matrix, parts)
        return parts

    def _own_lags(self, k: int, parameters: Parameters) -> Doubles:
        return np.where(self._lags[k] >= 0, parameters.coefficients[self._lags[k]], 0)


@kernel
def _add_terms(priors: Priors, equations: Indices, coefficients: Doubles, matrix: Floats, parts: Floats) -> None:
    for wave, e in enumerate(equations):
        for k in range(priors.starts[e], priors.starts[e + 1] if e >= 0 else 0):
            total, values = parts[int(priors.groups[k] not in (INTERCEPT, SERIES)), wave], matrix[priors.rows[k]]
            coefficient = np.float32(coefficients[k])
            for i in range(len(total)):
                total[i] += coefficient * values[i]


def _lag_positions(layout: SeriesLayout, priors: Priors) -> Indices:
    """[wave that predicts, wave]: the position of its coefficient, or -1."""
    positions = np.full((len(layout.blocks), len(layout.blocks)), -1)
    for wave in layout.modelled:
        first, end = priors.starts[layout.equations[wave] :][:2]
        earlier, at = np.nonzero(layout.rows[layout.modelled, None] == priors.rows[first:end])
        positions[layout.modelled[earlier], wave] = first + at
    return positions


def _gaps(layout: SeriesLayout, cells: Cells, codes: Codes, who: Indices) -> Gaps:
    given = cells.codes[np.ix_(layout.columns, who)]
    own = np.where(given == SKIPPED, -1, layout.on_scale(codes)[:, who])
    free = np.isin(given, (MISSING, ABSENT)) & (own >= 0) & (layout.blocks >= 0)[:, None]
    lowest, highest = (_by_respondent(each[:, who], np.int16) for each in admissible_ranges(layout, cells, codes))
    drivers = np.ascontiguousarray(layout.drivers(codes)[:, :, who].transpose(2, 0, 1))
    return Gaps(_by_respondent(own, np.int16), _by_respondent(free, bool), lowest, highest, drivers)


def _by_respondent(array: np.ndarray, kind: type) -> np.ndarray:
    return np.array(array.T, kind, order="C")


def _joined(records: Iterable[Estimates | Sums]) -> Doubles:
    return np.concatenate([np.zeros(0), *(array.ravel() for record in records for array in record)])


def _parted(joined: Doubles, shaped: Sequence[Record]) -> Iterator[Record]:
    at = 0
    for record in shaped:
        yield type(record)(*(joined[at : (at := at + each.size)].reshape(each.shape).copy() for each in record))
