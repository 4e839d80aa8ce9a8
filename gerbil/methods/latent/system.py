"""The system of equations: which rows a chunk's matrix has, and which of them predict each latent."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...plan import Change, Plan
from .compiling import Floats, Indices
from .order import Stage, make_stages
from .units import Unit, covariate_terms, make_units

MOST_ROWS = 8000
# An equation may have this many terms, or one for every two respondents if that is more.
TERMS = 256
# Entries in all groups' cross-products, beyond which neighbouring groups are merged.
MOST_PRODUCTS = 40_000_000

# Classes of coefficient. Each equation learns a prior scale for each class.
INTERCEPT, SERIES, SAME_WAVE, OTHER_WAVE, BEND = range(5)
# A follow-up answered by fewer than COMMON predicts a rarer one only if it covers OVERLAP of that one's answers.
COMMON, OVERLAP = 0.1, 0.25


class Row(NamedTuple):
    column: int
    term: int  # with the item, names the same row at every wave
    wave: int  # -1 if it has none
    unit: int = -1  # -1 for a complete covariate
    predicts: bool = True
    latent_of_gate: bool = False  # a discrete answer's latent, which must be kept apart from its follow-ups
    bend: bool = False


@dataclass(frozen=True, eq=False)
class Equation:
    row: int
    unit: int
    margin: NDArray[np.float64]
    predictors: Indices  # rows, the intercept first
    classes: Indices
    family: tuple[int, int, int]  # equal for the waves of one latent, which share a prior mean
    roles: NDArray[np.int64]  # equal for coefficients that mean the same at different waves


class Partition(NamedTuple):
    of_unit: Indices
    feeds: NDArray[np.bool_]  # [part, part]: the first is, or predicts at any remove, the second


@dataclass(frozen=True, eq=False)
class System:
    """Row 0 is the intercept. A unit has its latents, then its features, from `unit_rows`."""

    size: int
    units: list[Unit]  # in the order of the equations
    unit_rows: list[int]
    stages: Partition
    groups: Partition
    covariates: list[tuple[int, int, Floats]]  # column, first row, terms
    equations: list[Equation]
    changes: tuple[Change, ...]

    @cached_property
    def evidence(self) -> Indices:
        """[unit, (its row of codes, an answer that says nothing of it or -1)]"""
        table = [(unit.source, unit.states.argmin() if unit.part == "amount" else -1) for unit in self.units]
        return np.array(table, np.intp).reshape(-1, 2)


def make_system(plan: Plan) -> System:
    stages = make_stages(plan, make_units(plan))
    units = [unit for stage in stages for unit in stage.units]
    unit_stages = np.array([k for k, stage in enumerate(stages) for _ in stage.units], dtype=np.intp)
    rows, unit_rows, covariates = _lay_out(plan, units)
    if len(rows) > MOST_ROWS:
        widest = Counter(plan.columns[row.column].item.name for row in rows[1:]).most_common(3)
        raise InputError(
            f"The model needs {len(rows):,} latent and predictor columns, and the limit is {MOST_ROWS:,}. The widest "
            f"items are {', '.join(f'{name!r} ({count})' for name, count in widest)}. Merge their levels, set some "
            "items to `ignore`, or impute fewer waves at once."
        )
    column, term, wave, unit_of, predicts, latent_of_gate, bend = (np.array(field) for field in zip(*rows, strict=True))
    number = {item.name: k for k, item in enumerate(plan.items)}
    item = np.array([number[each.item.name] for each in plan.columns] or [0])[column]
    gated_by = np.array([[gate.name in each.gates for gate in plan.items] for each in plan.items])
    stage_of = np.array([*unit_stages, 0])[unit_of]
    linked, changes = _links(plan, stages, number)

    most_terms, trimmed = max(TERMS, plan.respondents // 2), set()
    nearness = np.where(unit_of < 0, 4, 1)  # complete items are the likeliest to explain who answers
    used = np.zeros((len(stages), len(rows)), dtype=bool)
    equations, feeds = [], np.eye(len(stages), dtype=bool)
    for k, (unit, first, stage) in enumerate(zip(units, unit_rows, unit_stages, strict=True)):
        # In a joint model prediction runs both ways, so either item's rule can cut a link.
        own = list(unit.series or [unit.column])
        allowed = plan.may_predict[own][:, column].any(0) & (plan.may_predict[:, own][column].any(1) | (unit_of < 0))
        together = (wave == wave[first]) | (wave < 0) | (wave[first] < 0)
        gate = gated_by[item[first], item] & latent_of_gate | gated_by[item, item[first]] & latent_of_gate[first]
        allowed &= predicts & (unit_of < k) & (column != unit.column) & linked[stage_of, stage]
        allowed &= together & ~gate | ~together & ~bend
        allowed[0] = False
        chosen = np.flatnonzero(allowed)
        if len(chosen) > most_terms:
            distance = np.abs(item[chosen] - item[first]) * np.where(together[chosen], 1, 4) / nearness[chosen]
            chosen = np.sort(chosen[np.argsort(distance, kind="stable")[:most_terms]])
            trimmed.add(int(item[first]))
        chosen = chosen[np.argsort(item[chosen], kind="stable")]
        classes = np.select(
            [bend[chosen], item[chosen] == item[first], together[chosen]], [BEND, SERIES, SAME_WAVE], OTHER_WAVE
        )
        lag = np.where(wave[chosen] < 0, 0, wave[first] - wave[chosen] + (1 << 15))
        roles = np.r_[-1, item[chosen] << 32 | term[chosen] << 16 | lag]
        predictors, classes = np.r_[0, chosen], np.r_[INTERCEPT, classes]
        feeds[stage_of[chosen], stage] = used[stage, chosen] = True
        # An item's first wave has no past to lean on, so its coefficients mean something else.
        alone = -1 if (classes == SERIES).any() else k
        for row, margin in enumerate(unit.margins(), first):
            family = int(item[row]), int(term[row]), alone
            equations.append(Equation(row, k, margin, predictors, classes, family, roles))
    by_stage = _partition(unit_stages, feeds, np.arange(len(stages)))
    by_group = _partition(unit_stages, feeds, _affordable(np.array([stage.group for stage in stages]), used))
    reason = (
        f"{plan.respondents:,} respondents cannot support more than {most_terms:,} terms; it keeps its own series and "
        "its neighbours in the file. List its `predictors` to choose them yourself"
    )
    changes += tuple(Change(plan.items[k].name, "predicted by nearby items only", reason) for k in sorted(trimmed))
    return System(len(rows), units, unit_rows, by_stage, by_group, covariates, equations, changes)


def _affordable(group: Indices, used: NDArray[np.bool_]) -> Indices:
    """Each stage's group, after merging. A merged group is fitted on more respondents: as exact, but slower to mix."""
    while group[-1] > 1 and sum(used[group == k].any(0).sum() ** 2 for k in range(1, group[-1] + 1)) > MOST_PRODUCTS:
        group = (group + 1) // 2
    return group


def _partition(unit_stages: Indices, direct: NDArray[np.bool_], part: Indices) -> Partition:
    """Merge stages into parts, given which stages predict which directly."""
    feeds = np.zeros((part[-1] + 1, part[-1] + 1), dtype=bool)
    early, late = direct.nonzero()
    feeds[part[early], part[late]] = True
    for k in reversed(range(len(feeds))):
        feeds[k] = feeds[feeds[k]].any(0)
    return Partition(part[unit_stages], feeds)


def _lay_out(plan: Plan, units: list[Unit]) -> tuple[list[Row], list[int], list[tuple[int, int, Floats]]]:
    """Rows follow the columns, wave by wave, so that a panel's precision matrix is banded."""
    rows, unit_rows, covariates = [Row(0, 0, -1)], [0] * len(units), []
    owned: dict[int, list[int]] = {}
    for k, unit in enumerate(units):
        owned.setdefault(unit.column, []).append(k)
    absorbed = {column for unit in units for column in unit.series}
    for index, column in enumerate(plan.columns):
        wave, start = -1 if column.wave is None else column.wave, len(rows)
        if column.role == "complete" and index not in absorbed and np.count_nonzero(column.counts) > 1:
            terms, plain = covariate_terms(column)
            covariates.append((index, start, terms))
            rows += [Row(index, (1 << 12) + term, wave, bend=term >= plain) for term in range(len(terms))]
        for k in owned.get(index, []):
            unit, unit_rows[k] = units[k], len(rows)
            if unit.series:
                rows.append(Row(index, 1 << 13, -1, k, predicts=False))
                rows += [Row(each, 1 << 13, plan.columns[each].wave or 0, k) for each in unit.series]
                start = len(rows)
                continue
            discrete = column.item.discrete or unit.part == "mass"
            for position in range(unit.width):
                latent = position < unit.latents
                predicts = unit.features is None or not latent
                rows.append(Row(index, len(rows) - start, wave, k, predicts, latent and discrete))
    return rows, unit_rows, covariates


def _links(plan: Plan, stages: list[Stage], number: dict[str, int]) -> tuple[NDArray[np.bool_], tuple[Change, ...]]:
    """[stage, stage]: whether the first may predict the second. Rare follow-ups seldom answered together may not."""
    linked, changes = np.ones((len(stages), len(stages)), dtype=bool), {}
    narrow = [k for k, stage in enumerate(stages) if stage.follow_up]
    items = {k: sorted({number[plan.columns[unit.column].item.name] for unit in stages[k].units}) for k in narrow}
    for position, early in enumerate(narrow):
        if max(unit.counts.sum() for unit in stages[early].units) >= COMMON * plan.respondents:
            continue
        for late in narrow[position + 1 :]:
            both = plan.together[np.ix_(items[early], items[late])].max()
            if both < OVERLAP * plan.together[items[late], items[late]].max():
                linked[early, late] = False
                for name in (plan.items[k].name for k in items[late]):
                    changes[name] = Change(
                        name,
                        "not predicted by rare follow-ups behind other gates",
                        f"fewer than {OVERLAP:.0%} of those who answered it answered them too",
                    )
    return linked, tuple(changes.values())
