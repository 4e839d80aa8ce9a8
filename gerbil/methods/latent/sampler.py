"""GERBIL (Robbins 2024): data augmentation on a latent normal model, built as a sequence of regressions."""

import numpy as np
from numpy.typing import NDArray

from ...cells import Cells, Codes
from ...errors import InputError
from ...plan import Plan
from ...table.limits import untangle
from ..seam import Arrays, Key, Method, Trace
from . import blocks, thresholds
from .normal import Floats
from .onsets import absorbing_series, with_onsets
from .priors import make_priors
from .products import Products
from .regressions import draw_equations
from .sweep import sweep
from .system import make_system
from .units import state_of

APPLY_SWEEPS = 40


class Sampler(Method):
    """A chunk's state is one float32 matrix, [row, respondent]; system.py says what the rows are."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        for item in plan.items:
            if item.method:
                raise InputError(
                    f"Column {item.name!r} sets `method`, which only chained equations honour. "
                    "Remove it, or set `model.method: chained`."
                )
        if not plan.settings.bootstrap:
            raise InputError("`bootstrap: false` belongs to `method: hotdeck`. Remove it.")
        self.system = system = make_system(plan)
        self.changes = system.changes
        cuts = [cut for unit in system.units for cut in unit.cuts()]
        self.cuts = np.concatenate([np.zeros(0, np.float32), *cuts])
        self.cuts_at, self.cuts_end = np.zeros((2, system.size), np.intp)
        rows = [equation.row for equation in system.equations]
        self.cuts_end[rows] = np.cumsum([len(cut) for cut in cuts])
        self.cuts_at[rows] = self.cuts_end[rows] - [len(cut) for cut in cuts]

        turns = thresholds.schedule(system, self.cuts_at)
        self.room = max(len(hats) for hats in turns)
        self.products = Products(system, self.room)
        self.widths = np.array([len(rows) for rows in self.products.rows])
        self.turns = [thresholds.locate(hats, self.products) for hats in turns]
        self.sampled = np.concatenate([hats[:, 1] for hats in turns])
        self.priors = make_priors(system, self.products)
        self.layout, self.sources = blocks.pack(system, self.cuts_at)
        self.rows = self.priors.equations[:, 0]
        self.places = np.repeat(self.rows * system.size, np.diff(self.priors.starts)[: len(rows)]) + self.priors.rows

        self.series = absorbing_series(plan)
        self.unit_of = {equation.row: equation.unit for equation in system.equations}
        self.parts: dict[tuple[int, str], list[int]] = {}
        for row, k in self.unit_of.items():
            self.parts.setdefault((system.units[k].column, system.units[k].part), []).append(row)
        # Of nested latents, the last parts the two commonest categories.
        followed = [
            (unit.column, row + unit.latents - 1)
            for unit, row in zip(system.units, system.unit_rows, strict=True)
            if any(plan.columns[k].missing for k in unit.series or [unit.column])
            and (not unit.nested or unit.nested.stop == len(unit.counts) - 1)
        ]
        self.followed = np.array([row for _, row in followed], dtype=np.intp)
        self.traces = tuple(trace for at, _ in followed for trace in (Trace(at, "mean"), Trace(at, "association")))

    def start(self, cells: Cells, key: Key) -> tuple[Arrays, Arrays]:
        """Every latent from its own observed margin."""
        independent = self._weights(np.zeros(len(self.places)), np.ones(len(self.rows)))
        return self._sweep(self._blank(cells), cells, independent, self.cuts, key)

    def draw(self, statistics: Arrays, previous: Arrays | None, key: Key) -> Arrays:
        priors, rng, products = self.priors, key.generator(), statistics["products"].copy()
        if previous is None:
            coefficients, local = np.zeros(len(priors.classes)), np.ones(len(priors.classes))
            spreads, variances, cuts = priors.scales.copy(), np.ones(len(self.rows)), self.cuts
        else:
            names = ("coefficients", "local", "spreads", "variances")
            coefficients, local, spreads, variances = (previous[name].copy() for name in names)
            cuts = self.cuts_of(previous)
        shifts = np.zeros(0)
        if previous is not None and self.room:
            shifts = thresholds.shift_thresholds(
                products, self.products.starts, self.widths, self.room, self._turn(key.step - 1),
                statistics["under_hats"], priors, coefficients, variances, cuts, rng,
            )  # fmt: skip
        draw_equations(products, priors, coefficients, local, spreads, variances, rng)
        return {
            "coefficients": coefficients,
            "local": local,
            "spreads": spreads,
            "variances": variances,
            "thresholds": cuts[self.sampled],
            "shifts": shifts,
            "weights": self._weights(coefficients[: len(self.places)], variances),
        }

    def update(self, cells: Cells, state: Arrays, parameters: Arrays, key: Key) -> tuple[Arrays, Arrays]:
        before = state["matrix"]
        cells = self._untangled(cells, before, parameters, key)
        matrix = before.copy()
        for hat, (row, shift) in enumerate(
            zip(self._turn(key.step - 1).hats[:, 0], parameters["shifts"], strict=False)
        ):
            matrix[row] += np.float32(shift) * matrix[self.system.size + hat]
        return self._sweep(matrix, cells, parameters["weights"], self.cuts_of(parameters), key)

    def trace(self, statistics: Arrays) -> NDArray[np.float64]:
        """Over imputed cells: their mean, and their correlation with what all other items predict for them."""
        sums = statistics["moments"]
        value, mean, value2, mean2, both = (sums[:, 1:] / np.maximum(sums[:, :1], 1)).T
        spread = np.maximum(value2 - value**2, 0) * np.maximum(mean2 - mean**2, 0)
        association = np.where(spread > 1e-10, both - value * mean, 0) / np.sqrt(np.maximum(spread, 1e-10))
        return np.stack([value, association], axis=1).ravel()

    def complete(self, cells: Cells, state: Arrays, parameters: Arrays) -> Codes:
        return self._decode(cells.codes, state["matrix"], self.cuts_of(parameters))

    def apply(self, cells: Cells, parameters: Arrays, key: Key) -> Codes:
        rng, cuts, matrix = key.generator(), self.cuts_of(parameters), self._blank(cells)
        for step in range(APPLY_SWEEPS):
            now = self._untangled(cells, matrix, parameters, key._replace(step=step)) if step else cells
            now = with_onsets(self.plan, self.series, now)
            self._gibbs(matrix, now, self.products.fitted(now.codes), parameters["weights"], cuts, rng)
        return self._decode(cells.codes, matrix, cuts)

    def footprint(self, respondents: int) -> tuple[int, int]:
        state = 4 * (self.system.size + self.room) * respondents
        square = 44 * self.system.size**2 + 24 * int(self.products.starts[-1]) + 64 * len(self.places)
        return state, 3 * state + square

    def _turn(self, step: int) -> thresholds.Turn:
        return self.turns[step % len(self.turns)]

    def cuts_of(self, parameters: Arrays) -> Floats:
        cuts = self.cuts.copy()
        cuts[self.sampled] = parameters["thresholds"]
        return cuts

    def _weights(self, coefficients: NDArray[np.float64], variances: NDArray[np.float64]) -> Floats:
        size = self.system.size
        stacked, by_row = np.zeros((size, size)), np.ones(size)
        stacked.ravel()[self.places] = -coefficients
        stacked[self.rows, self.rows], by_row[self.rows] = 1, variances
        return blocks.weights(stacked, by_row).take(self.sources).astype(np.float32)

    def _blank(self, cells: Cells) -> Floats:
        matrix = np.zeros((self.system.size + self.room, cells.codes.shape[1]), np.float32)
        matrix[0] = 1
        for column, row, terms in self.system.covariates:
            code = cells.codes[column]
            matrix[row : row + len(terms)] = terms.take(code, axis=1, mode="clip") * (code >= 0)
        return matrix

    def _untangled(self, cells: Cells, matrix: Floats, parameters: Arrays, key: Key) -> Cells:
        def current(who: NDArray[np.int64]) -> Codes:
            cuts = self.cuts_of(parameters)
            for at, shift in zip(self._turn(key.step - 1).hats[:, 1], parameters["shifts"], strict=False):
                cuts[at] -= shift  # the latents have not followed the thresholds yet
            return self._decode(cells.codes[:, who], matrix[:, who], cuts)

        return untangle(self.plan, cells, key.step, current)

    def _gibbs(
        self, matrix: Floats, cells: Cells, fitted: NDArray[np.bool_], weights: Floats, cuts: Floats,
        rng: np.random.Generator,
    ) -> NDArray[np.float64]:  # fmt: skip
        size = self.system.size
        # One memory layout, and writable, so that the sweep is compiled once.
        codes, allowed, weights = (
            np.require(each, requirements="CW") for each in (cells.codes, cells.allowed, weights)
        )
        streams = rng.integers(1 << 62, size=(3, size))
        return sweep(matrix[:size], codes, allowed, fitted, self.layout, weights, cuts, streams)  # type: ignore[no-any-return]

    def _sweep(self, matrix: Floats, cells: Cells, weights: Floats, cuts: Floats, key: Key) -> tuple[Arrays, Arrays]:
        cells = with_onsets(self.plan, self.series, cells)
        fitted = self.products.fitted(cells.codes)
        moments = self._gibbs(matrix, cells, fitted, weights, cuts, key.generator())
        under_hats = np.zeros((self.room, 2))
        if self.room:
            codes = np.require(cells.codes, requirements="CW")
            thresholds.raise_hats(matrix, self.system.size, codes, fitted, self._turn(key.step).hats, cuts, under_hats)
        products = self.products.of(matrix, fitted)
        return {"matrix": matrix}, {"products": products, "under_hats": under_hats, "moments": moments[self.followed]}

    def _decode(self, codes: Codes, matrix: Floats, cuts: Floats) -> Codes:
        completed, system = codes.copy(), self.system
        # An amount or a level is drawn for everybody, and a mass or an onset then overrides it.
        for (column, part), rows in sorted(self.parts.items(), key=lambda each: each[0][1] in ("mass", "onset")):
            unit = system.units[self.unit_of[rows[0]]]
            own_cuts = [cuts[self.cuts_at[row] : self.cuts_end[row]] for row in rows]
            if unit.series:
                onset, level = state_of(matrix[rows], own_cuts), self.plan.columns[column].item.absorbing
                for wave, each in enumerate(unit.series):
                    spared = np.where(completed[each] < 0, level == 0, completed[each])
                    completed[each] = np.where(codes[each] < 0, np.where(onset <= wave, level, spared), codes[each])
                continue
            gaps = np.flatnonzero(codes[column] < 0)
            state = state_of(matrix[rows].take(gaps, axis=1), own_cuts)
            if part == "mass":
                amount = np.where(completed[column, gaps] < 0, unit.states.argmax(), completed[column, gaps])
                completed[column, gaps] = np.where(state, amount, unit.states.argmin())
            else:
                completed[column, gaps] = np.argsort(unit.states)[-len(unit.counts) :][state]
        return completed
