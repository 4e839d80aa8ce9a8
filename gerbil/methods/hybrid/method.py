"""The hybrid as a method. An iteration is some rounds of the mixture, the last of which imputes the discrete columns,
and then one sweep of chained equations through the other columns."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from ...constraints.edits.sweeping import Options
from ...constraints.edits.system import ground
from ...data.cells import RESTRICTED, SKIPPED, Cells, Codes, is_wanted
from ...data.plan import Change, Plan
from ...errors import InputError
from ..chained import Chained
from ..chained.chunk import Chunk
from ..chained.schedule import gates_first
from ..chained.sweep import Sweep
from ..interface import Arrays, Key
from ..margins import pick_admissible
from ..predictors import TILE, Indices, Predictors
from .mixture import CLASSES, Mixture

MIXTURE_ROUNDS = 8
BLOCKS = 4
PERSISTENT = 0.5  # a kappa from which classes, within which waves are independent, would invent many changes
MIXED = "(discrete items)"  # stands for an item's name in a change to the whole mixture


def _options(chances: NDArray[np.floating], classes: Indices, rows: Indices) -> Options:
    own = chances[:, classes[rows]]
    return Options.of_chances(own / own.sum(0))


class Hybrid(Chained):
    def _plan_sweep(self, columns: list[int]) -> Sweep:
        predictors, described = Predictors(self.plan), self.plan.columns
        reasons = {k: self._reason_for_regression(predictors, k) for k in columns if described[k].item.discrete}
        # An item keeps to one model in all its waves.
        regressed = {described[k].item.name: reason for k, reason in reasons.items() if reason}
        self.changes = tuple(Change(name, "imputed by regression", reason) for name, reason in regressed.items())
        self.mixed = gates_first(self.plan, [k for k in reasons if described[k].item.name not in regressed])
        if not self.mixed:
            self.rounds = 0
            return super()._plan_sweep(columns)
        self._check_lags()
        self.rounds = MIXTURE_ROUNDS
        self.mixture = Mixture(self.plan, [k for k, column in enumerate(described) if column.role != "fixed"])
        sweep = Sweep(predictors, [k for k in columns if k not in self.mixed], BLOCKS, idle=self.rounds)
        sweep.before = self.mixed
        return sweep

    def _reason_for_regression(self, predictors: Predictors, column: int) -> str | None:
        item = self.plan.columns[column].item
        ruled = predictors.same_wave(column).copy()
        if self.plan.settings.max_series_lag is None:
            ruled |= predictors.same_item(column)
        ruled[column] = False
        if item.method:
            return "it has a `method` of its own"
        if item.absorbing is not None:
            return "latent classes cannot honour `absorbing`"
        if not self.plan.may_predict[column, ruled].all():
            return "latent classes cannot honour its `predictors` or `exclude`"
        if any(marker.codes != (SKIPPED,) for marker in self.plan.markers_of.get(column, ())):
            return "latent classes cannot leave out a column that marks its gaps"
        if self.plan.edits and column in ground(self.plan).parts:
            return "latent classes cannot share out the total that an edit gives it"
        if item.persistence >= PERSISTENT and self.plan.columns[column].wave is not None:
            return "its answers persist from wave to wave, and latent classes would invent changes"
        return None

    def _check_lags(self) -> None:
        """A respondent has one class for all waves, so every wave informs every other."""
        settings, span = self.plan.settings, max(column.wave or 0 for column in self.plan.columns)
        if span and settings.max_lag == 0:
            refused = "max_lag: 0"
        elif settings.max_series_lag is not None and settings.max_series_lag < span:
            refused = "max_series_lag"
        else:
            if settings.max_lag < span:
                reason = "a respondent has one latent class for all waves, so `max_lag` limits only the regressions"
                self.changes += (Change(MIXED, "predicted from every wave", reason),)
            return
        raise InputError(
            f"Method hybrid cannot honour `{refused}`: a respondent's latent class links all waves. "
            "Leave it out, or use method chained."
        )

    def _draw(self, statistics: Arrays, previous: Arrays | None, key: Key) -> Arrays:
        rng = key.generator()
        parameters = self.sweep.draw(statistics, previous or {}, key.step, rng)
        if (key.step - 1) % self.steps < self.rounds:
            # While the equations were drawn, the last counts waited among the parameters.
            counted = statistics if "counts" in statistics else previous
            parameters |= self.mixture.draw(counted, previous, rng) if counted and previous else self.mixture.first(rng)
        if "counts" in statistics:
            parameters |= {name: statistics[name] for name in ("counts", "sizes")}
        return parameters

    def _advance(self, chunk: Chunk, parameters: Arrays, step: int) -> Arrays:
        sweep, within = divmod(step - 1, self.steps)
        counts: Arrays = {}
        if within < self.rounds:
            classes, counts = self._classify(chunk, parameters)
            if within == self.rounds - 1:
                self._impute_mixed(chunk, classes, parameters, sweep)
        return counts | super()._advance(chunk, parameters, step)

    def _repeat(self, chunk: Chunk, parameters: Arrays, sweep: int) -> None:
        if self.mixed:
            self._impute_mixed(chunk, self._classify(chunk, parameters)[0], parameters, sweep)
        super()._repeat(chunk, parameters, sweep)

    def _classify(self, chunk: Chunk, parameters: Arrays) -> tuple[Indices, Arrays]:
        """From the answers to the mixture's own columns, and the present values of all others."""
        known = chunk.as_if_asked()
        known[self.mixed] = own_marks(self.plan, chunk.encoded, self.mixed, known)
        return self.mixture.classify(known[self.mixture.columns], chunk.encoded.admissible, parameters, chunk.rng)

    def _impute_mixed(self, chunk: Chunk, classes: Indices, parameters: Arrays, sweep: int) -> None:
        chunk.restrict(self.mixed, sweep)
        edits = chunk.under_edits()
        for column in self.mixed:
            chances, marks = np.exp(parameters["log_chances"][self.mixture.rows(column)]), chunk.cells.codes[column]
            wanted = np.flatnonzero(is_wanted(marks))
            with chunk.asking(column):
                for rows in np.split(wanted, range(TILE, len(wanted), TILE)):
                    drawn = pick_admissible(chances[:, classes[rows]], marks[rows], chunk.cells.admissible, chunk.rng)
                    chunk.codes[column, rows] = drawn
                if edits:
                    options, asked = partial(_options, chances, classes), chunk.is_open(column)
                    edits.redraw(column, chunk.cells, chunk.codes[column], options, chunk.rng, asked)
        chunk.route()

    def footprint(self, respondents: int) -> tuple[int, int]:
        state, peak = super().footprint(respondents)
        if self.mixed:
            levels = max(len(self.plan.columns[k].counts) for k in self.mixed)
            peak += 3 * state + 64 * CLASSES * len(self.mixture.prior) + TILE * (4 * CLASSES + 32 * levels)
        return state, peak

    def review(self, parameters: Arrays) -> tuple[Change, ...]:
        if not self.mixed or not parameters["sizes"].all():
            return ()
        reason = f"all {CLASSES} may be too few, which weakens associations; compare with method chained or gerbil"
        return (Change(MIXED, "every latent class is occupied", reason),)


def own_marks(plan: Plan, cells: Cells, columns: list[int], present: Codes) -> Codes:
    """These columns as encoded, but for restricted gates and jointly constrained cells. Their admissible codes are
    only part of what is known, so they count as the values that they now hold."""
    marks = cells.codes[columns]
    for row, column in zip(marks, columns, strict=True):
        if column in plan.follow_ups and (row <= RESTRICTED).any():
            row[:] = present[column]
    if len(cells.joint):
        held = present[:, cells.joint][columns]
        marks[:, cells.joint] = np.where(cells.own_marks[columns] != 0, held, marks[:, cells.joint])
    return marks
