"""Skip rules that the answers suggest: groups in which next to nobody answered an item.

A rule is a list of conditions, each on one gate and judged on the rows that those before it leave undecided. The
closed levels that account for the most blanks come first, and join the rest with AND. Where no level is closed, a
route is set aside, and joins the rest with OR if that reveals closed levels.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.cells import MISSING
from ..data.entries import Mask
from ..spec.survey import Value
from . import splits
from .gates import Gates
from .sample import Answers, Sample
from .splits import Split

# The log likelihood ratio that a condition needs. Chance gives as much to one in ten million.
EVIDENCE = 16
MINOR = 0.25  # a condition that accounts for a smaller share of the blanks is more likely to be luck
MOST_CONDITIONS, MOST_ROUTES = 6, 3


class FollowUp(NamedTuple):
    name: str
    asked: Mask  # it holds an answer, or a refusal
    counted: Mask  # the cells that say anything about who was asked
    boxes: tuple[str, ...] = ()  # of a tick-box question, which all take its rule


@dataclass(frozen=True, eq=False)
class Conditions:
    splits: Sequence[Split]

    @property
    def gates(self) -> set[str]:
        return {split.gate for split in self.splits}

    @property
    def unasked(self) -> Mask:
        """The cells in which the rule fails, whatever the missing gates hold."""
        *firsts, last = self.splits
        possibly = last.met | last.unknown
        for split in reversed(firsts):
            possibly = (np.logical_or if split.is_route else np.logical_and)(split.met | split.unknown, possibly)
        return ~possibly

    @property
    def text(self) -> str:
        *firsts, last = self.splits
        text, is_choice = last.text, False
        for split in reversed(firsts):
            rest = f"({text})" if is_choice and not split.is_route else text
            text, is_choice = f"{split.text} {'OR' if split.is_route else 'AND'} {rest}", split.is_route
        return text


class Search:
    """Finds rules one by one. No rule leads back to its own item."""

    def __init__(self, sample: Sample, declared: Mapping[str, Iterable[str]]) -> None:
        """`declared` has the columns that each declared rule reads."""
        self.sample, self.gates = sample, Gates(sample.items.values())
        self.inputs = {name: set(gates) for name, gates in declared.items()}

    def _behind(self, follow_up: FollowUp) -> set[str]:
        reached = {follow_up.name, *follow_up.boxes}
        while more := {other for other, gates in self.inputs.items() if gates & reached} - reached:
            reached |= more
        return reached

    def rule(self, follow_up: FollowUp) -> Conditions | None:
        found = self._extend(follow_up, follow_up.counted, MOST_CONDITIONS, MOST_ROUTES)
        # A condition that came early may say nothing that the later ones do not.
        for split in list(found):
            others = [other for other in found if other is not split]
            if others and not others[-1].is_route:
                differ = Conditions(others).unasked != Conditions(found).unasked
                found = found if (differ & follow_up.counted).any() else others
        # Few ticks among those who remain show who has reason to tick, not who was asked.
        return Conditions(found) if found and not (follow_up.boxes and found[-1].rate < 0.5) else None

    def adopt(self, follow_up: FollowUp, rule: Conditions) -> None:
        for name in follow_up.boxes or [follow_up.name]:
            self.inputs[name] = rule.gates
            self.gates.mark_unasked(name, rule.unasked, follow_up.asked)

    def _independence(self, closed: Mask, rows: Mask, asked: Mask) -> float:
        """If other clusters too are blank as a whole, each blank cluster in the closed group is one non-response."""
        if self.sample.clusters is not None:
            cluster = self.sample.clusters + 1
            blank = (np.bincount(cluster, rows & asked) == 0)[cluster]
            if closed.any() and blank[closed].all() and (blank & rows & ~closed).any():
                return len(np.unique(cluster[closed])) / int(closed.sum())
        return self.sample.independence(closed)

    def _extend(self, follow_up: FollowUp, rows: Mask, conditions: int, routes: int) -> list[Split]:
        asked, blank = follow_up.asked, rows & ~follow_up.asked
        if not conditions or not blank.any() or not (rows & asked).any():
            return []
        closing, routing = self.gates.screen(rows, asked, self._behind(follow_up))

        def explained(split: Split) -> float:
            """The share of the blanks, among those whose gate is known, and less for a gate that is seldom known."""
            known = blank & ~split.unknown
            return float((known & ~split.met).sum() / np.sqrt(max(known.sum(), 1) * blank.sum()))

        def is_sound(split: Split) -> bool:
            # Among thousands of pairs, a gate that explains little needs more to rule out luck.
            needed = EVIDENCE if explained(split) > MINOR else 3 * EVIDENCE
            return split.evidence * self._independence(rows & ~split.met & ~split.unknown, rows, asked) > needed

        if closed := [split for gate in closing if (split := splits.close(gate, rows, asked)) and is_sound(split)]:
            best = max(closed, key=explained)
            return [best, *self._extend(follow_up, rows & best.met, conditions - 1, routes)]
        if not routes:
            return []
        opened = [split for gate in routing if (split := splits.route(gate, rows, asked)) and split.evidence > EVIDENCE]
        options = []
        for split in sorted(opened, key=lambda split: -split.evidence)[: 2 if routes == MOST_ROUTES else 1]:
            rest = self._extend(follow_up, rows & ~split.met & ~split.unknown, conditions - 1, routes - 1)
            # Whoever is asked answers at about one rate, by whichever route.
            if rest and rest[-1].rate > split.rate / 2:
                options.append([split, *rest])
        shares = [(Conditions(option).unasked & blank).sum() / blank.sum() for option in options]
        # With enough routes set aside, some small group is always left without an answer.
        return options[np.argmax(shares)] if max(shares, default=0) >= MINOR else []


def follow_up_of(answers: Answers, sample: Sample, interviewed: Mask) -> FollowUp:
    """A wave at which nobody answered says nothing about who was asked."""
    asked = answers.answered | answers.refused
    fielded = answers.answered.reshape(sample.shape).any(1).repeat(sample.shape[1])
    return FollowUp(answers.name, asked, interviewed & fielded)


def question_of(boxes: Sequence[Answers], sample: Sample, interviewed: Mask) -> FollowUp:
    """A tick-box question was asked where one of its boxes is ticked, or holds a refusal."""
    ticks = (np.array([*map(bool, box.levels), False, False, False])[box.level] | box.refused for box in boxes)
    asked = np.any(list(ticks), 0)
    fielded = asked.reshape(sample.shape).any(1).repeat(sample.shape[1])
    return FollowUp(boxes[0].name, asked, interviewed & fielded, tuple(box.name for box in boxes))


def find_rules(search: Search, follow_ups: Sequence[FollowUp]) -> dict[str, Conditions]:
    """Gates mostly have more answers than their follow-ups, and so get their rules first."""
    rules: dict[str, Conditions] = {}
    ordered = sorted(follow_ups, key=lambda each: -int(each.asked.sum()))
    for follow_up in ordered:
        if rule := search.rule(follow_up):
            search.adopt(follow_up, rules.setdefault(follow_up.name, rule))
    place = {name: k for k, name in enumerate(rules)}
    for follow_up in (each for each in ordered if each.name in rules):
        name = follow_up.name
        if any(place.get(gate, -1) > place[name] for gate in rules[name].gates):
            del rules[name]
            if rule := search.rule(follow_up):
                search.adopt(follow_up, rules.setdefault(name, rule))
    return {name: rules[each.name] for each in ordered if each.name in rules for name in each.boxes or [each.name]}


def is_skip_code(search: Search, answers: Answers, code: Value) -> bool:
    """Whether a code that was taken for a refusal occurs just where some rule is not met."""
    coded = np.zeros(len(answers.level), np.bool_)
    coded[answers.coded.get(code, [])] = True
    rule = search.rule(FollowUp(answers.name, answers.answered, answers.answered | coded))
    if rule is None:
        return False
    unknown = np.logical_or.reduce([split.unknown for split in rule.splits])
    return bool((coded & (rule.unasked | unknown)).sum() >= 0.95 * coded.sum())


def refusal_before(follow_up: FollowUp, sample: Sample) -> str | None:
    """The item after whose missing codes alone this one was asked, as a range is after "don't know"."""
    asked = follow_up.asked & follow_up.counted
    for gate in (gate for gate in sample.items.values() if gate.coded and gate.name != follow_up.name):
        inside = sum(int(asked[cells].sum()) for cells in gate.coded.values())
        if inside >= (1 - 2 * splits.LEAK) * asked.sum() > 0:
            size = sum(int(follow_up.counted[cells].sum()) for cells in gate.coded.values())
            known = follow_up.counted & ((gate.level != MISSING) | gate.refused)
            evidence = splits.log_ratio(np.array(inside), np.array(size), (asked & known).sum(), known.sum())
            if evidence * sample.independence(asked) > EVIDENCE:
                return gate.name
    return None
