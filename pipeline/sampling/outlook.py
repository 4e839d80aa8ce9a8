"""How far the chains have come, and how far they may have to go."""

from gerbil.mcmc.chains import UNSTARTED
from gerbil.mcmc.course import ON_SAMPLE, SHARED, Stage, possible_courses
from gerbil.methods.interface import Method

from ..progress import Event

ALLOWANCE = 0.1  # of the shortest course, for checks that may fail


def name_of(chain: int) -> str:
    return {ON_SAMPLE: "the warm-up on a sample", SHARED: "the shared warm-up"}.get(chain, f"chain {chain + 1}")


class Outlook:
    """Work is counted in iterations over everybody. Under `auto`, a start counts for the sweeps that it takes."""

    def __init__(self, method: Method) -> None:
        self.method, self.stage = method, Stage((), *possible_courses(method))
        self.reached: dict[int, int] = {}  # the furthest step, by chain
        self._is_fixed = self.stage.course == self.stage.longest
        self._done = self._share = 0.0

    def _iteration(self, chain: int) -> float:
        return max(self.reached.get(chain, UNSTARTED), 0) / self.method.steps

    def after(self, chain: int, step: int) -> Event:
        """Work that is done again, after a loss, is not counted again."""
        self.reached[chain] = max(step, self.reached.get(chain, UNSTARTED))
        method, course, message = self.method, self.stage.course, self._describe(chain, step)
        if self._is_fixed:
            done = sum(min(self._iteration(k), course.iterations) for k in range(course.chains))
            return Event("", "advanced", done, course.chains * course.iterations, message)
        done = course.passes(method, self._iteration)
        least, most = (each.passes(method) - done for each in (course, self.stage.longest))
        # What is left of the bar is spread over the work that is now expected.
        expected, gained = min(least + ALLOWANCE * course.passes(method), most), max(done - self._done, 0)
        self._share += (1 - self._share) * (gained / (gained + expected) if gained else most == 0)
        self._done = done = max(done, self._done)
        return Event("", "advanced", done, done / self._share if self._share else expected, message, (least, most))

    def _describe(self, chain: int, step: int) -> str:
        stage = self.stage
        whose = {ON_SAMPLE: "sample's ", SHARED: "shared "}.get(chain, "")
        where = f"{whose}iteration {max(step, 0) // self.method.steps}"
        if stage.course == stage.longest:
            return f"{name_of(chain)}, {where} of {stage.course.length(chain)}"
        unsettled = f", {stage.unsettled} of {len(self.method.traces)} traces unsettled" * bool(stage.unsettled)
        return f"{where}, check at {stage.course.length(chain)}{unsettled}"
