"""The batched float32 sweep against a plain float64 Gibbs sweep that uses the same random numbers."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm, truncnorm

from gerbil.data.admissible import stack_sets
from gerbil.data.cells import MISSING, RESTRICTED
from gerbil.mcmc.chains import advance, start_chain
from gerbil.methods import build_method
from gerbil.methods.latent.i_step.inputs import Chunk, Given, Streams
from gerbil.methods.latent.i_step.sweep import sweep
from gerbil.methods.latent.model.onsets import with_onsets
from gerbil.methods.latent.numerics.normal import uniform
from gerbil.methods.latent.parameters import Parameters
from gerbil.simulation.designs import panel, wide_survey
from gerbil.spec.parsing import parse_variables
from gerbil.spec.survey import Settings, Survey
from gerbil.table.preparing import prepare


def uniforms(stream, positions):
    return np.array([uniform(stream, position) for position in positions], float)


def rebuilt(method, latents, codes, given):
    """The whole matrix, with the latents in their places between the moved cuts."""
    system = method.system
    x = np.ones((system.size, latents.shape[1]))
    x[system.latent_rows] = latents
    for _, row, terms in system.covariates:
        x[row : row + len(terms)] = 0
    for column, row, terms in system.covariates:
        x[row : row + len(terms)] += terms[:, codes[column]]
    for block, row in zip(system.blocks, system.first_rows, strict=True):
        inner = slice(system.cuts_at[row] + 1, system.cuts_at[row] + len(block.counts))
        if block.nested:
            own = np.arange(row, row + block.latents)
            state = np.r_[x[own] > given.former[system.cuts_at[own] + 1, None], [x[0]]].argmax(0)
        else:
            state = given.former[inner].searchsorted(x[row])
            bound = (codes[block.source] >= 0) | given.moved["binds_missing"][given.moved["row"] == row].any()
            x[row] += bound * np.interp(x[row], given.former[inner], (given.cuts - given.former)[inner])
        if block.indicators is not None:
            x[row + block.latents : row + block.width] = block.indicators[state].T
    return x


def admissible_states(block, chunk):
    """[state, respondent]"""
    marks, states = chunk.codes[block.source], np.ones((len(block.counts), chunk.codes.shape[1]), bool)
    for i in np.flatnonzero(marks <= RESTRICTED):
        listed = block.states[chunk.admissible[RESTRICTED - marks[i], : len(block.states)]]
        states[:, i] = np.isin(np.arange(len(states)), listed)
    return states


def chosen_run(admitted, edges, mean, sd, stream, position):
    """The ends of one run of admitted levels, by weighted reservoir sampling."""
    steps = np.diff(np.r_[0, admitted, 0])
    total, ends = 0, (-np.inf, np.inf)
    for first, end in zip(np.flatnonzero(steps > 0), np.flatnonzero(steps < 0), strict=True):
        weight = max(np.diff(norm.cdf(edges[[first, end]], mean, sd))[0], 1e-30)
        total += weight
        if uniform(stream + (int(end - 1) << 32), position) * total < weight:
            ends = edges[first], edges[end]
    return ends


def twin(system, x, chunk, stacked, variances, cuts, streams):
    """One block at a time, with every conditional worked out afresh from the residuals."""
    everybody = np.arange(x.shape[1])
    for forward in (1, 0):
        for block, first, part in zip(system.blocks, system.first_rows, system.equation_blocks.of_block, strict=True):
            if forward and part == 0:
                continue
            latents, marks = range(first, first + block.latents), chunk.codes[block.source]
            listened = stacked[latents] if forward else stacked
            weighted = listened / (variances[latents] if forward else variances)[:, None]
            changes = ~chunk.informative[part] | (not forward)
            state, admitted = np.where(marks >= 0, block.states[marks.clip(0)], -1), admissible_states(block, chunk)
            edges = [cuts[system.cuts_at[row] :][: block.cuts_each].astype(float) for row in latents]

            def conditional(row, listened=listened, weighted=weighted):
                precision = weighted[:, row] @ listened[:, row]
                return x[row] - weighted[:, row] @ (listened @ x) / precision, precision**-0.5

            if block.indicators is not None:
                rows = slice(first + block.latents, first + block.width)
                below = [norm.cdf(edge[:, None], *conditional(row)) for edge, row in zip(edges, latents, strict=True)]
                prior = np.diff(below[0], axis=0)
                if block.nested:
                    passed = np.cumprod([np.ones(len(marks))] + [each[1] for each in below], axis=0)
                    prior = passed * np.array([1 - each[1] for each in below] + [np.ones(len(marks))])
                energy = []
                for indicators in block.indicators:
                    trial = x.copy()
                    trial[rows] = indicators[:, None]
                    energy.append(((listened @ trial) * (weighted @ trial)).sum(0) / 2)
                energy = np.where(admitted | ~admitted.any(0), energy, np.inf)
                total = np.cumsum(prior.clip(1e-30) * np.exp(energy.min(0) - energy), axis=0)
                drawn = (total < total[-1] * uniforms(streams.states[first] + forward, everybody)).sum(0)
                state = np.where(state < 0, drawn, state)
                x[rows] = np.where(changes, block.indicators[state].T, x[rows])

            restricted = np.flatnonzero((marks <= RESTRICTED) & (block.indicators is None))
            for k, (row, edge) in enumerate(zip(latents, edges, strict=True)):
                level = np.where(state < block.nested[k], -1, state == block.nested[k]) if block.nested else state
                (mean, sd), stream = conditional(row), streams.latents[forward, row]
                low, high = np.where(level < 0, -np.inf, edge[level]), np.where(level < 0, np.inf, edge[level + 1])
                for i in restricted:
                    low[i], high[i] = chosen_run(admitted[:, i], edge, mean[i], sd, stream, i)
                a, b = (low - mean) / sd, (high - mean) / sd
                a, b = np.where(a < -1e9, -np.inf, a), np.where(b > 1e9, np.inf, b)
                u = uniforms(stream + (len(edge) > 3 or len(restricted) > 0) * (1 << 50), everybody)
                z = truncnorm.ppf(np.where(a > -b, 1 - u, u), a, b, mean, sd)
                x[row] = np.where(changes, z, x[row])
    return x


def restricted_at_random(method, cells, rng):
    """Half of the gaps of each item get one of a few sets of codes: runs, and sets with holes."""
    codes, sets = cells.codes.copy(), [cells.admissible]
    whole = {block.column for block in method.system.blocks if block.part == "value"}
    split = {block.column for block in method.system.blocks if block.nested and block.indicators is None}
    for index in sorted(whole - split - {index for series in method.series for index in series}):
        levels = len(method.plan.columns[index].counts)
        made = rng.random((3, 5)) < 0.6
        made[np.arange(3), rng.integers(5, size=3)] = True
        made = made[:, np.arange(levels) * 5 // levels]
        made[~made.any(1), 0] = True
        gaps = np.flatnonzero((codes[index] == MISSING) & (rng.random(codes.shape[1]) < 0.5))
        codes[index, gaps] = RESTRICTED - sum(map(len, sets)) - rng.integers(3, size=len(gaps))
        sets.append(made)
    return replace(cells, codes=codes, admissible=stack_sets(sets))


@pytest.mark.parametrize("by_residuals", [False, True])
@pytest.mark.parametrize("categories_as", ["indicators", "latents"])
@pytest.mark.parametrize("design", [lambda: wide_survey(400, items=70), lambda: panel(400, waves=4)])
def test_the_compiled_sweep_equals_its_numpy_twin(design, categories_as, by_residuals, monkeypatch):
    monkeypatch.setattr("gerbil.methods.latent.i_step.schedule.prefers_residuals", lambda used: by_residuals)
    sample, rng = design(), np.random.default_rng(1)
    survey = Survey(sample.id, sample.wave, variables=parse_variables(sample.variables))
    model, _, chunks, _ = prepare(sample.holed, survey, Settings(categories_as=categories_as, interactions="none"))
    method, (cells,) = build_method(model.plan), chunks
    chain = advance(method, chunks, start_chain(method, chunks, 0), 5)
    system, parameters = method.system, Parameters.from_arrays(chain.parameters)
    assert bool(method.series) == bool(sample.wave)  # the panel has an absorbing item

    cells = with_onsets(model.plan, method.series, restricted_at_random(method, cells, rng))
    informative = method.informing_blocks.respondents(cells.codes)
    chunk = Chunk(chain.states[0]["latents"], cells.codes, cells.admissible, informative)
    streams = Streams(rng.integers(1 << 62, size=(2, system.size)), rng.integers(1 << 62, size=system.size), 0)
    moved, former = method.threshold_blocks[0].thresholds, method.cuts.given(parameters.thresholds)
    shifted = parameters.thresholds + np.float32(0.005) * np.isin(method.cuts.sampled, moved["cut"])
    given = Given(parameters.precision, method.cuts.given(shifted), former, moved, method.graph.unlinked)

    before = rebuilt(method, chunk.latents, cells.codes, given)
    equations = method.stacked(parameters.coefficients, parameters.variances)
    expected = twin(system, before, chunk, *equations, given.cuts, streams)
    found = np.empty(before.shape, np.float32)
    drawn = sweep(chunk, method.packing, given, streams, found)

    assert np.array_equal(drawn, found[system.latent_rows])
    assert len(method.packing.schedule.batches) > 1
    # Rounding can tip a draw of a category, or a mirror, and that respondent then goes another way.
    assert (np.abs(found - expected).max(0) < 1e-3).mean() > 0.99
