"""Which products of two items predict a third, beyond all main effects.

Each item is regressed on the others, on a sample of the answers, and products of pairs are added by forward selection.
Those that survive a false discovery rate of 5%, over all that were tried, are kept. So more rows admit more terms.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from ..data.cells import Codes
from ..data.interactions import PROMOTES, Factor, Interaction
from ..data.plan import Plan
from ..errors import nearest, refuse
from ..spec.options import HONOURED_BY
from ..spec.survey import Settings
from ..table.model import Model
from ..table.preparing import Chunks
from .factors import Floats, factors_of, has_curve, long_values, sample_codes
from .selection import PAIRED, coefficients, select_products

WORK = 4e10  # multiplications that the screening may take, which bounds its sample
FEWEST, MOST = 2000, 150_000  # rows of that sample
FEWEST_CELLS = 30  # off a factor's commonest value
MOST_IN_ALL, FALSE_DISCOVERIES = 80, 0.05
LEAST_STRENGTH = 1e-5  # for each item of the table: in a wide one, terms are dear and weak ones abound
LEADS = 1.2
BINARY_SHARE = 2 / np.pi  # of its latent's variance, at most, that a binary answer shows


class Candidate(NamedTuple):
    interaction: Interaction
    t: float
    gain: float  # the share of the answer's residual variance that it explains: about twice its log likelihood per row
    incomplete: bool  # its target


def with_interactions(chunks: Chunks, model: Model) -> Model:
    plan = model.plan
    if plan.settings.interactions == "none" or plan.settings.method not in HONOURED_BY[Settings]["interactions"]:
        return model
    factors = factors_of(plan)
    found = list(_listed(plan, factors))
    if len(factors) > 1:
        pairs = min(len(factors), PAIRED) ** 2 / 2
        rows = np.clip(WORK / (len(factors) * (pairs**2 + 4 * len(factors))), FEWEST, MOST)
        found += chunks.once(partial(screen, plan, factors, sample_codes(chunks, model, rows)))
    return replace(model, plan=replace(plan, interactions=tuple(found)))


def _listed(plan: Plan, factors: list[Factor]) -> Iterator[Interaction]:
    """Each listed pair predicts every other item."""
    usable, listed = {factor.item for factor in factors}, plan.settings.interactions
    for text in () if isinstance(listed, str) else listed:
        splits = [(text[:k].strip(), text[k + 1 :].strip()) for k, sign in enumerate(text) if sign == ":"]
        pair = max(splits, key=lambda names: len(usable.intersection(names)) + (names[0] == names[1]))
        refuse(
            f"`interactions` lists {text!r}, but {name!r} "
            + (
                "is absorbing or has one value, so it cannot be a factor."
                if name in plan.indices
                else f"is no item of the model. {nearest(name, usable)}"
            )
            for name in pair
            if name not in usable
        )
        firsts, seconds = ([each for each in factors if each.item == name] for name in pair)
        square = pair[0] == pair[1]
        if square and not has_curve(plan, firsts[-1]):
            refuse(
                [f"`interactions` lists {text!r}, but {pair[0]!r} has no order or two values, so no curve. Remove it."]
            )
        for first, second in [(firsts[-1], firsts[-1])] if square else product(firsts, seconds):
            yield from (Interaction(target, first, second, 1) for target in factors if target.item not in pair)


def screen(plan: Plan, factors: list[Factor], codes: Codes) -> list[Interaction]:
    values, known = long_values(plan, factors, codes)
    columns = [[plan.columns[k] for k in plan.indices[factor.item]] for factor in factors]
    items, first = np.array([factor.item for factor in factors]), [plan.indices[each.item][-1] for each in factors]
    incomplete = np.array([any(column.missing for column in own) for own in columns])
    curved = np.array([has_curve(plan, factor) for factor in factors])
    varied = np.minimum((values > 0).sum(1), (values < 0).sum(1)) >= FEWEST_CELLS
    gram = (values @ values.T).astype(float)
    nested = _nested(values, known, varied & ~curved)
    candidates, tried = [], 0
    for t in np.flatnonzero(varied).tolist():
        others = np.flatnonzero((items != items[t]) & varied & plan.may_predict[first[t], first])
        rows = np.flatnonzero(known[t, : codes.shape[1]] if columns[t][0].wave is None else known[t])
        near = others[np.argsort(-np.abs(gram[t, others]) / np.sqrt(np.diag(gram)[others]), kind="stable")]
        a, b = (near[:PAIRED][side] for side in np.triu_indices(min(len(near), PAIRED)))
        # A complete number has its spline already.
        useful = np.where(
            a == b, curved[a] & incomplete[a], (items[a] != items[b]) & (incomplete[t] | incomplete[a] | incomplete[b])
        )
        # Among those who answered a follow-up, its gate hardly varies, so nothing can be learnt of it.
        sides = [np.count_nonzero(known[near[:PAIRED]] & (sign * values[t] > 0), axis=1) for sign in (1, -1)]
        telling = near[:PAIRED][np.minimum(*sides) >= FEWEST_CELLS]
        useful &= np.isin(a, telling) & np.isin(b, telling) & ~(nested[a, b] | nested[t, a] | nested[t, b])
        a, b, tried = a[useful], b[useful], tried + useful.sum()
        if len(a) and len(rows) > 10 * FEWEST_CELLS:
            few_levels = factors[t].part != "score" or len(columns[t][-1].counts) <= 12
            for k, statistic, share in select_products(values, known, t, near[: 3 * PAIRED], a, b, rows, few_levels):
                gain = share / (known[a[k], rows] & known[b[k], rows]).mean()
                strength = float(min(gain / (1 if curved[t] else BINARY_SHARE), 0.99))
                pair = sorted([factors[a[k]], factors[b[k]]])
                leads = a[k] != b[k] or _curve_leads(values, known, t, a[k], np.flatnonzero(items == items[t]))
                found = Interaction(factors[t], pair[0], pair[1], strength, leads=bool(leads))
                candidates.append(Candidate(found, statistic, gain, incomplete[t]))
    return _discoveries(candidates, int(tried), LEAST_STRENGTH * len(plan.items))


def _nested(values: Floats, known: NDArray[np.bool_], binary: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """[factor, factor]: pairs of binary ones whose table has an empty cell, where many rows were to be expected.

    With three cells they have no interaction. One only seems to, because an answer that is certain has no slopes.
    """
    nested, count = np.zeros((len(values), len(values)), np.bool_), int(binary.sum())
    above = values[binary] > 0
    sides = (np.vstack([above, ~above]) & np.tile(known[binary], (2, 1))).astype(np.float32)
    tables = (sides @ sides.T).reshape(2, count, 2, count)
    expected = tables.sum(0, keepdims=True) * tables.sum(2, keepdims=True) / tables.sum((0, 2), keepdims=True).clip(1)
    nested[np.ix_(binary, binary)] = ((tables == 0) & (expected >= FEWEST_CELLS)).any((0, 2))
    return nested


def _curve_leads(values: Floats, known: NDArray[np.bool_], target: int, factor: int, own: NDArray[np.intp]) -> bool:
    """Whether a curve in the factor explains more of the target than the target's item explains of the factor.

    If an amount depends on a group, the middle groups' chances are curves in the amount. They are no reason to model
    the group from the amount. `own` has the factors of the target's item.
    """
    rows = np.flatnonzero(known[target] & known[factor])

    def explained(y: Floats, *terms: Floats) -> float:
        x = np.vstack([np.ones(len(rows), np.float32), *terms])
        return float((coefficients(x, y[None])[0] @ x).var() / max(y.var(), 1e-9))

    t, f = values[target, rows], values[factor, rows]
    return explained(t, f, f**2) > LEADS * explained(f, values[np.ix_(own, rows)], t**2)


def _discoveries(candidates: list[Candidate], tried: int, least: float) -> list[Interaction]:
    """By the rule of Benjamini and Hochberg. Of a triple that was found in several directions, one stays."""
    ranked = sorted(candidates, key=lambda each: -each.t)
    passing = [k for k, each in enumerate(ranked, 1) if 2 * ndtr(-each.t) < FALSE_DISCOVERIES * k / tried]
    triples: dict[frozenset[Factor], list[Candidate]] = {}
    for each in sorted(ranked[: max(passing, default=0)], key=lambda each: -each.interaction.strength):
        found = each.interaction
        triples.setdefault(frozenset((found.target, found.first, found.second)), []).append(each)
    return [each for own in triples.values() for each in _directed(own) if each.strength >= least][:MOST_IN_ALL]


def _directed(candidates: list[Candidate]) -> list[Interaction]:
    """Of one triple's directions, the strongest first: the one that fits best, of those that an equation can hold."""
    best, *others = (each.interaction for each in candidates)
    leads = best.leads and all(best.strength > LEADS * other.strength for other in others)
    if best.first == best.second:  # the two directions are different curves, and the equations' order chooses
        return [replace(best, leads=leads), *(replace(each, leads=False) for each in others)]
    if leads and (candidates[0].incomplete or best.strength >= PROMOTES):
        return [best]
    chosen = max(candidates, key=lambda each: (each.incomplete, each.gain)).interaction
    return [replace(chosen, leads=False)]
