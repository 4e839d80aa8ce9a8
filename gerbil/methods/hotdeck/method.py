"""The hot deck as a method. One sweep takes four rounds of `draw` and `update`:

1. Chunks sum the donors' cross-products, for every target.
2. Stepwise regressions are fitted; chunks send a random sample of predicted values.
3. The sample is cut into cells; chunks count each cell's donors by answer, and its recipients.
4. Thin cells join their neighbours; chunks impute column after column, each given the latest values of the others.

By default each sweep weights the respondents by a Bayesian bootstrap, in the regressions and as donors, and recipients
draw with replacement. `bootstrap: false` gives the published form, whose intervals are too narrow.
"""

import numpy as np
from numpy.typing import NDArray

from ...constraints.edits.sweeping import EditSweep
from ...constraints.joint_gates import consistent
from ...constraints.restricting import Imputations, closed, restrict_sweep
from ...data.cells import SKIPPED, Cells, Codes
from ...data.plan import Change, Plan
from ..interface import Arrays, Key, Method
from ..margins import draw_margins, within_edits
from ..predictors import TILE, Predictors
from ..selection import cross_products, select_forward
from ..tracing import CodeTracer
from .assignment import DonorOffset
from .classes import Target, make_targets
from .partition import CELLS, find_partition
from .pools import Census, Pools, add, stack_pools
from .rounds import POOL, Chunk
from .stepwise import fit_stepwise

SWEEPS = 10
SUM, SAMPLE, COUNT, IMPUTE = range(4)


def shortlist_size(target: Target) -> int:
    """The terms that a stepwise search may choose from. Their cross-products cost the square of this."""
    return min(len(target.candidates), 30 + 2 * len(target.responses), 96)


class HotDeck(Method):
    steps = 4
    fixed_iterations = SWEEPS

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self.predictors, self.tracer = Predictors(plan), CodeTracer(plan)
        self.targets = tuple(make_targets(self.predictors))
        self.screened = {target.number for target in self.targets if len(target.candidates) > shortlist_size(target)}
        self.traces = self.tracer.traces
        names = dict.fromkeys(plan.columns[self.targets[k].column].item.name for k in sorted(self.screened))
        reason = "it has too many predictors to search in every sweep; list its `predictors` to choose them yourself"
        self.changes = tuple(Change(name, "predictors shortlisted by forward selection", reason) for name in names)

    def _state(self, cells: Cells, codes: Codes) -> Arrays:
        view = consistent(self.plan, cells.codes, codes)
        codes = np.where(view >= 0, view, codes)
        view[closed(self.plan, cells, lambda who: codes[:, who])] = SKIPPED
        return {"codes": codes, "view": view}

    def _first_codes(self, cells: Cells, key: Key) -> Codes:
        rng = key.generator()
        return within_edits(self.plan, cells, draw_margins(self.plan, cells, rng), rng)

    def start(self, cells: Cells, key: Key) -> tuple[Arrays, Arrays]:
        statistics: Arrays = {"chunks": np.ones(1, np.int64)} | self.tracer.start(cells)
        if self.screened:
            statistics["products"] = cross_products(self.predictors, cells.codes)
        return self._state(cells, self._first_codes(cells, key)), statistics

    def _shortlists(self, statistics: Arrays) -> Arrays:
        parameters = {"chunks": statistics["chunks"]}
        for target in self.targets:
            terms = target.candidates
            if target.number in self.screened:
                terms = select_forward(statistics["products"], target.responses, terms, shortlist_size(target))
            parameters |= target.name({"shortlist": terms})
        return parameters

    def draw(self, statistics: Arrays, previous: Arrays | None, key: Key) -> Arrays:
        if previous is None:
            return self._shortlists(statistics) | self.tracer.draw(statistics, previous)
        now, rng = (key.step - 1) % self.steps, key.generator()
        if now == SUM:
            return {
                name: array for name, array in previous.items() if name.endswith(("chunks", "shortlist", "references"))
            }
        parameters = dict(previous)
        for target in self.targets:
            if now == SAMPLE:
                products, donors = target.pick(statistics, ("products", "donors"))
                coefficients = fit_stepwise(products, len(target.responses), donors.item()).astype(np.float32)
                used = np.flatnonzero(coefficients[:, 1:].any(0))
                [shortlist] = target.pick(previous, ["shortlist"])
                drawn = {"terms": shortlist[used], "coefficients": coefficients[:, np.r_[0, 1 + used]]}
            elif now == COUNT:
                [pool] = target.pick(statistics, ["pool"])
                drawn = find_partition(pool, not self.plan.settings.bootstrap, rng)._asdict()
            else:
                [centres] = target.pick(previous, ["centres"])
                drawn = stack_pools(Census(*target.pick(statistics, Census._fields)), centres)._asdict()
            parameters |= target.name(drawn)
        return parameters

    def _weights(self, respondents: int, key: Key) -> NDArray[np.float32]:
        """The same in every round of one sweep."""
        if not self.plan.settings.bootstrap:
            return np.ones(respondents, np.float32)
        [rng] = key._replace(step=key.step - (key.step - 1) % self.steps).generator().spawn(1)
        return rng.standard_exponential(respondents, np.float32) + np.float32(1e-6)

    def update(self, cells: Cells, state: Arrays, parameters: Arrays, key: Key) -> tuple[Arrays, Arrays]:
        sweep, now = divmod(key.step - 1, self.steps)
        if now == IMPUTE:
            state = self._sweep(cells, state, parameters, key, sweep)
            return state, {"traces": self.tracer.tally(cells, state["codes"], parameters)}
        chunk, weights = Chunk(self.predictors, cells, state, key.generator()), self._weights(cells.codes.shape[1], key)
        statistics: Arrays = {}
        for target in self.targets:
            if now == SUM:
                statistics |= target.name(chunk.sum_products(target, parameters, weights))
            elif now == SAMPLE:
                statistics |= target.name(chunk.sample_predictions(target, parameters))
            else:
                statistics |= target.name(chunk.count(target, parameters, weights))
        return state, statistics

    def _sweep(self, cells: Cells, state: Arrays, parameters: Arrays, key: Key, sweep: int) -> Arrays:
        chunk = Chunk(self.predictors, cells, {name: array.copy() for name, array in state.items()}, key.generator())
        restricted = restrict_sweep(self.plan, cells, Imputations.held_in(chunk.codes), sweep, chunk.rng, sweep == 0)
        shuffles = key._replace(chunk=-1).generator().integers(2**63, size=len(self.targets))
        share = key.chunk / parameters["chunks"].item()
        edits = EditSweep(self.plan, cells).resume(chunk.codes) if len(cells.bounded) else None
        for target, shuffle in zip(self.targets, shuffles.tolist(), strict=True):
            offset = None if self.plan.settings.bootstrap else DonorOffset(shuffle, share)
            chunk.impute(target, parameters, restricted, offset, edits)
        if edits:
            own = {target.column: target for target in self.targets if target.serves != "leavers"}
            moved = edits.split_by_options(
                chunk.codes, lambda k, rows: chunk.options(own[k], parameters, rows), chunk.rng
            )
            for column, rows, codes in moved:
                chunk.codes[column, rows] = codes
        return self._state(cells, chunk.codes)

    def combine(self, total: Arrays, statistics: Arrays) -> Arrays:
        combined: Arrays = {}
        for name, part in statistics.items():
            if name.endswith("/keys"):
                target = self.targets[int(name.partition("/")[0])]
                censuses = (Census(*target.pick(arrays, Census._fields)) for arrays in (total, statistics))
                combined |= target.name(add(*censuses)._asdict())
            elif not name.endswith("/totals"):
                combined[name] = np.hstack([total[name], part]) if name.endswith("/pool") else total[name] + part
        return combined

    def trace(self, statistics: Arrays) -> NDArray[np.float64]:
        return self.tracer.values(statistics["traces"]).ravel()

    def complete(self, cells: Cells, state: Arrays, parameters: Arrays) -> Codes:
        return state["codes"]

    def apply(self, cells: Cells, parameters: Arrays, key: Key) -> Codes:
        state = self._state(cells, self._first_codes(cells, key))
        for sweep in range(SWEEPS):
            state = self._sweep(cells, state, parameters, key._replace(step=key.step + 1 + sweep), sweep)
        return state["codes"]

    def footprint(self, respondents: int) -> tuple[int, int]:
        state, entries, sums, widest = 4 * len(self.plan.columns) * respondents, 0, 0, 0
        for target in self.targets:
            column, terms = self.plan.columns[target.column], 1 + shortlist_size(target) + len(target.responses)
            strata = np.prod([float(classes.max()) for _, classes in target.controllers])
            entries += min(int(strata * CELLS * (len(column.counts) + 2)), self.plan.respondents)
            sums += 8 * terms**2 + 4 * POOL * (1 + len(target.responses))
            widest = max(widest, 8 * TILE * terms + (200 + 4 * len(target.responses)) * respondents)
        terms = 1 + len(self.predictors.column)
        screening = 4 * terms * (3 * terms + TILE) if self.screened else 0
        # Statistics exist as a chunk's part, the total so far and the new total.
        return state, 4 * state + widest + max(screening, 3 * sums, (3 * 24 + 10) * entries)

    def review(self, parameters: Arrays) -> tuple[Change, ...]:
        columns = (
            self.plan.columns[d.column] for d in self.targets if Pools(*d.pick(parameters, Pools._fields)).strays
        )
        reason = "nobody answered it under some combination of its gates' answers; the commonest combination stood in"
        names = dict.fromkeys(column.item.name for column in columns if column.item.gates)
        return tuple(Change(name, "donors taken across skip controllers", reason) for name in names)
