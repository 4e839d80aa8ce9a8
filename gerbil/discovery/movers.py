"""Panel items that stay the same, or jump, more often than a normal latent variable would let them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import ndtri

from ..data.plan import Column, Plan
from ..data.series import Driver, Series
from ..table.clusters import per_items
from ..table.encoding import encode
from ..table.model import Model
from ..table.preparing import Chunks
from ..table.profiling.tally import EXACT, Tally, add
from .factors import factors_of, long_values
from .sample import Answers, read_sample
from .series import on_support

Doubles = NDArray[np.float64]
Levels = NDArray[np.int32]

FEWEST_PAIRS = 100  # of successive answers
ERRORS = 4  # standard errors, beyond which a departure is not chance
FEWEST_STAYERS = 0.03  # of those whom the normal model would move
MANY_VALUES = 30  # below this, the kurtosis of changes says more of the levels than of jumps
HEAVY = 4.5  # a kurtosis, as of Student's t with 8 degrees of freedom
SIMULATED = 20_000
MOST_DRIVERS = 6


class Pairs(NamedTuple):
    """Successive answers off the mass."""

    cells: NDArray[np.intp]  # of the later one
    levels: Levels  # [earlier or later, pair]
    scores: Doubles  # likewise: normal scores within their own waves

    @property
    def same(self) -> NDArray[np.bool_]:
        return self.levels[0] == self.levels[1]


def with_mover_stayer_series(chunks: Chunks, sample: pl.DataFrame, model: Model) -> Model:
    plan = model.plan
    names = [name for name in plan.indices if _is_candidate(model, name)] if plan.settings.method == "gerbil" else []
    found = chunks.once(partial(_find, sample, model, names)) if names else ()
    columns = list(plan.columns)
    for series in found:
        indices = plan.indices[series.item]
        waves, has_gaps = [columns[k] for k in indices], False
        for index, column in zip(indices, _sharing_support(waves) if series.stayers else waves, strict=True):
            # A gap learns that the next wave repeats it through that wave's equation, so a complete one needs one too.
            has_gaps |= column.role == "imputed"
            columns[index] = replace(column, role="imputed") if has_gaps and column.role == "complete" else column
    return replace(model, plan=replace(plan, columns=tuple(columns), series=found))


def _is_candidate(model: Model, name: str) -> bool:
    plan = model.plan
    waves = [plan.columns[k] for k in plan.indices[name]]
    item, answered = waves[0].item, [wave for wave in waves if wave.role != "fixed"]
    by_level = item.discrete and name in plan.edits.spanned
    if item.kind not in ("ordinal", "continuous", "semicontinuous") or item.absorbing is not None or by_level:
        return False
    if name in plan.logic.inputs or name in per_items(model.survey) or not any(wave.missing for wave in answered):
        return False
    plain = all(wave.exact is None and wave.coarse is None and not wave.computed for wave in waves)
    varied = all(np.count_nonzero(wave.counts) > 2 + (item.mass is not None) for wave in answered)
    return plain and varied and len(answered) > 1 and plan.may_predict[*plan.indices[name][1::-1]]


def _find(frame: pl.DataFrame, model: Model, names: Sequence[str]) -> tuple[Series, ...]:
    sample, found = read_sample(frame, model), []
    for answers in (sample.items[name].where_asked() for name in names if name in sample.items):
        pairs = _pairs(answers, sample.shape)
        if len(pairs.cells) < FEWEST_PAIRS:
            continue
        stayers, changes = _excess_stayers(pairs), np.diff(pairs.scores[:, ~pairs.same], axis=0)
        if stayers or _has_jumps(pairs):
            spread = float(np.sqrt((np.sum(changes**2) + 0.25) / (changes.size + 1)))
            found.append((Series(answers.name, stayers, spread, _direction(model.plan, answers.name, pairs)), pairs))
    if not any(series.stayers for series, _ in found):
        return tuple(series for series, _ in found)
    drivers, values = zip(*_possible_drivers(model.plan, encode(frame, model).codes), strict=True)
    return tuple(_with_drivers(model.plan, *each, drivers, np.array(values)) for each in found)


def _normal_scores(levels: Levels) -> Doubles:
    counts = np.bincount(levels)
    return ndtri((counts.cumsum() - counts / 2)[levels] / len(levels))


def _pairs(answers: Answers, shape: tuple[int, ...]) -> Pairs:
    level = answers.level.reshape(shape)
    known = level >= 0
    if answers.item.mass in answers.levels:
        known &= level != answers.levels.index(answers.item.mass)
    scores = np.zeros(shape)
    for wave in np.flatnonzero(known.any(1)):
        scores[wave, known[wave]] = _normal_scores(level[wave, known[wave]])
    earlier = np.flatnonzero(known[:-1] & known[1:])
    both = np.array([earlier, earlier + shape[1]])
    return Pairs(both[1], level.ravel()[both], scores.ravel()[both])


def _excess_stayers(pairs: Pairs) -> float:
    """Against a simulated bivariate normal with the same margins, whose answers are as strongly correlated."""

    def correlation(levels: Levels) -> float:
        first, second = map(_normal_scores, levels)
        return float(first @ second / np.sqrt((first @ first) * (second @ second) + 1e-12))

    def simulated(angle: float) -> Levels:
        latents = noise[0], np.cos(angle) * noise[0] + np.sin(angle) * noise[1]
        return np.array([np.searchsorted(*each) for each in zip(cuts, latents, strict=True)], np.int32)

    count, observed = len(pairs.cells), float(pairs.same.mean())
    if observed < FEWEST_STAYERS:
        return 0.0
    noise, target = np.random.default_rng(0).standard_normal((2, SIMULATED)), correlation(pairs.levels)
    noise[0].sort()  # which makes the searches quick
    cuts, low, high = [ndtri(np.bincount(each).cumsum()[:-1] / count) for each in pairs.levels], 0.0, np.pi
    for _ in range(10):
        middle = (low + high) / 2
        low, high = (middle, high) if correlation(simulated(middle)) > target else (low, middle)
    expected = float(np.equal(*simulated(high)).mean())
    error = np.sqrt(expected * (1 - expected) * (1 / count + 1 / SIMULATED))
    is_real = observed - expected > max(ERRORS * error, FEWEST_STAYERS * (1 - expected))
    return min((observed - expected) / (1 - expected), 1 - 1 / count) if is_real else 0.0


def _has_jumps(pairs: Pairs) -> bool:
    earlier, later = pairs.scores
    residuals = later - earlier * (earlier @ later) / (earlier @ earlier + 1e-12)
    least = max(HEAVY, 3 + 2 * ERRORS * np.sqrt(24 / len(later)))  # a kurtosis has a long tail of its own
    is_heavy = np.mean(residuals**4) > least * np.mean(residuals**2) ** 2 + 1e-12
    return bool(is_heavy and len(np.unique(pairs.levels)) >= MANY_VALUES)


def _direction(plan: Plan, name: str, pairs: Pairs) -> int:
    rises, falls = (pairs.levels[1] > pairs.levels[0]).any(), (pairs.levels[1] < pairs.levels[0]).any()
    return int(rises) - int(falls) if name in plan.edits.spanned else 0


def _possible_drivers(plan: Plan, codes: NDArray[np.int16]) -> Iterator[tuple[Driver, NDArray[np.float32]]]:
    """Each with its value in every cell: 0 on average, and where it is unknown."""
    factors = factors_of(plan)
    for factor, values in zip(factors, long_values(plan, factors, codes)[0], strict=True):
        yield Driver(factor, False), values
    for factor in {each.item: each for each in factors}.values():
        own = codes[plan.indices[factor.item]]
        known = (own[1:] >= 0) & (own[:-1] >= 0)
        if plan.columns[plan.indices[factor.item][0]].item.discrete and known.any():
            changed = own[1:] != own[:-1]
            values = np.pad((changed - changed[known].mean()) * known, ((1, 0), (0, 0)))
            yield Driver(factor, True), values.ravel().astype(np.float32)


def _with_drivers(
    plan: Plan, series: Series, pairs: Pairs, drivers: Sequence[Driver], values: NDArray[np.float32]
) -> Series:
    """Forward selection by score tests, in a linear model of staying."""
    own, number = plan.indices[series.item][-1], {item.name: k for k, item in enumerate(plan.items)}
    allowed = [
        k
        for k, each in enumerate(drivers)
        if each.factor.item != series.item and plan.may_predict[own, plan.indices[each.factor.item][-1]]
        if not plan.items[number[each.factor.item]].gates  # a follow-up's imputations are only as if it was asked
    ]
    if not series.stayers or not allowed:
        return series
    terms, residuals = values[allowed][:, pairs.cells], (pairs.same - pairs.same.mean()).astype(np.float32)
    terms -= terms.mean(1, keepdims=True)
    chosen: list[Driver] = []
    while len(chosen) < MOST_DRIVERS:
        tests = np.abs(terms @ residuals) / np.sqrt(terms**2 @ (residuals**2 + residuals.var()) / 2 + 1e-3)
        if tests.max() < ERRORS:
            break
        chosen.append(drivers[allowed[tests.argmax()]])
        unit = terms[tests.argmax()] / np.linalg.norm(terms[tests.argmax()])
        residuals -= unit * (unit @ residuals)
        terms -= np.outer(terms @ unit, unit)
    return replace(series, drivers=tuple(chosen))


def _sharing_support(waves: Sequence[Column]) -> Sequence[Column]:
    """So that any wave can repeat any other's answer."""
    if all(np.array_equal(wave.support, waves[0].support) for wave in waves):
        return waves
    support = np.unique(np.concatenate([wave.support for wave in waves]))
    if len(support) > 2 * EXACT:
        tallies = (Tally(wave.support, wave.counts, wave.counts, np.zeros(len(wave.counts))) for wave in waves)
        support = reduce(partial(add, mass=waves[0].item.mass), tallies).values
    return [on_support(wave, support) for wave in waves]
