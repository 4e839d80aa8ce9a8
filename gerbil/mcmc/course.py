"""Which chains run, and for how long. Both runners follow `choose_course`.

In a large table, most of a chain's cost is its warm-up, so under `iterations: auto` the imputations share one:

1. A chain on a sample of the respondents settles the parameters, and shows how slowly the traces move.
2. A chain on everybody begins at those parameters. It runs until it has forgotten the sample and no longer drifts.
3. Each imputation's chain begins where that one ends, moved at random, and runs until they have parted.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..methods.interface import Method
from ..table.thinning import ONE_IN
from . import convergence
from .convergence import DOUBTFUL, PILOT_CHAINS, SETTLED, SHORTEST, Traces
from .sharing import FEWEST_SHARED, assess_shared, errors_of, find_drifts, iterations_to_part, shares_warm_up

ON_SAMPLE, SHARED = 2**29, 2**29 + 1  # the numbers of the two chains that give no imputation
PILOTS = tuple(range(PILOT_CHAINS))
SAMPLE_CHECKS = (48, 72, 120, 200)
SHARED_CHECKS = (25, 33, 45, 70, 100, 140, 200)
OWN_CHECKS = (5, 10, 20, 30, 45, 70, 100)
# Multiples of the iterations in which chains part: to measure those on the sample, and to forget the sample's error.
TO_MEASURE, TO_FORGET = 8, 4
# Every chain pays for running on, so while they are short, only what comes near a warning makes them.
NEARLY_DOUBTFUL = DOUBTFUL._replace(false_alarms=0.03)


@dataclass(frozen=True)
class Course:
    iterations: int  # over everybody, behind each imputation
    shared: int = 0  # the first of those, which all imputations have in common
    on_sample: int = 0
    chains: int = 1  # more than the imputations, if more pilots were needed

    def length(self, chain: int) -> int:
        return {ON_SAMPLE: self.on_sample, SHARED: self.shared}.get(chain, self.iterations)

    def passes(self, method: Method, reached: Callable[[int], float] | None = None) -> float:
        """Sweeps over everybody, of all chains together; or as many of them as lie before the iterations `reached`."""

        def of(chain: int, begins: int = 0) -> float:
            iterations = min(reached(chain), self.length(chain)) if reached else self.length(chain)
            start = 0 if begins else method.start_passes(adopts=chain == SHARED)
            return start + (iterations - begins) * method.steps if iterations > begins else 0

        return of(ON_SAMPLE) / ONE_IN + of(SHARED) + sum(of(chain, self.shared) for chain in range(self.chains))

    def cost(self, method: Method) -> float:
        """Of one imputation, in passes over everybody."""
        return self.passes(method) / method.plan.settings.imputations + method.final_passes


class Stage(NamedTuple):
    """Some chains' way to their next check."""

    chains: tuple[int, ...]
    course: Course  # if that check and all later ones pass. It gives these chains' length.
    longest: Course  # if none does
    unsettled: int = 0  # traces, at these chains' last check


Run = Callable[[Stage], Traces]  # takes the chains at least that far, and returns their traces up to there


def possible_courses(method: Method) -> tuple[Course, Course]:
    """The shortest and the longest."""
    asked, imputations = method.plan.settings.iterations, method.plan.settings.imputations
    if prescribed := asked if asked != "auto" else method.fixed_iterations if method.traces else 1:
        return Course(prescribed, chains=imputations), Course(prescribed, chains=imputations)
    chains = max(imputations, PILOT_CHAINS)
    if not shares_warm_up(method):
        checks = _checks(method)
        return Course(checks[0], chains=chains), Course(checks[-1], chains=chains)
    shared = FEWEST_SHARED if method.warm else SHARED_CHECKS[0]
    return (
        Course(shared + OWN_CHECKS[0], shared, SAMPLE_CHECKS[0], chains),
        Course(SHARED_CHECKS[-1] + OWN_CHECKS[-1], SHARED_CHECKS[-1], SAMPLE_CHECKS[-1], chains),
    )


def choose_course(method: Method, run: Run) -> Course:
    course, longest = possible_courses(method)
    if course.shared:
        course = _settle_on_sample(method, run, course, longest)
        course = _settle_shared(method, run, course, replace(longest, on_sample=course.on_sample))
        return _part(method, run, course, replace(course, iterations=course.shared + OWN_CHECKS[-1]))
    unsettled = 0
    for iterations in _checks(method)[:-1] if course != longest else ():
        course = replace(course, iterations=iterations)
        traces = run(Stage(PILOTS, course, longest, unsettled))
        if not (unsettled := len(convergence.assess(traces, method.traces, SETTLED).unsettled)):
            return course
    return longest


def _checks(method: Method) -> tuple[int, ...]:
    return convergence.WARM_CHECKS if method.warm else convergence.CHECKS


def _from(first: int, checks: tuple[int, ...]) -> list[int]:
    return [min(first, checks[-1]), *(check for check in checks if check > first)]


def _settle_on_sample(method: Method, run: Run, course: Course, longest: Course) -> Course:
    errors, unsettled = errors_of(method.traces) * np.sqrt(ONE_IN), 0
    columns = (method.plan.columns[each.column] for each in method.traces)
    imputed = np.array([(each.missing + 1) / (each.missing + each.counts.sum() + 1) for each in columns])
    for iterations in SAMPLE_CHECKS:
        traces = run(Stage((ON_SAMPLE,), replace(course, on_sample=iterations), longest, unsettled))
        unsettled = int(find_drifts(traces, errors, DOUBTFUL)[0].sum())
        own = iterations_to_part(traces[0], errors, imputed)
        if not unsettled and iterations >= TO_MEASURE * own:
            break
    shared = min(max(course.shared, TO_FORGET * own), SHARED_CHECKS[-1])
    return Course(shared + int(np.clip(own, OWN_CHECKS[0], OWN_CHECKS[-1])), shared, iterations, course.chains)


def _settle_shared(method: Method, run: Run, course: Course, longest: Course) -> Course:
    own, unsettled = course.iterations - course.shared, 0
    for shared in _from(course.shared, SHARED_CHECKS):
        course = replace(course, iterations=shared + own, shared=shared)
        traces = run(Stage((SHARED,), course, longest, unsettled))
        if not (unsettled := int(find_drifts(traces, errors_of(method.traces), SETTLED)[0].sum())):
            break
    return course


def _part(method: Method, run: Run, course: Course, longest: Course) -> Course:
    unsettled = 0
    for own in _from(course.iterations - course.shared, OWN_CHECKS)[:-1]:
        course = replace(course, iterations=course.shared + own)
        traces = run(Stage(PILOTS, course, longest, unsettled))
        tolerance = NEARLY_DOUBTFUL if own < SHORTEST else SETTLED
        if not (unsettled := len(assess_shared(traces, method.traces, course.shared, tolerance).unsettled)):
            return course
    return longest
