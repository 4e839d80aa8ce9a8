"""The blocked float32 sweep against a plain float64 Gibbs sweep that uses the same random numbers."""

import numpy as np
import pytest
from scipy.stats import norm, truncnorm

from gerbil.data.cells import RESTRICTED
from gerbil.mcmc.chains import advance, start_chain
from gerbil.methods import build_method
from gerbil.methods.latent.i_step.sweep import Given, sweep
from gerbil.methods.latent.numerics.normal import uniform
from gerbil.methods.latent.p_step.cross_products import informative
from gerbil.simulation.designs import panel, wide_survey
from gerbil.spec.parsing import parse_variables
from gerbil.spec.survey import Settings, Survey
from gerbil.table.preparing import prepare


def uniforms(stream, count):
    return np.array([uniform(stream, position) for position in range(count)], float)


def rebuilt(method, latents, codes, given):
    """The whole matrix, with the latents in their places between the moved cuts."""
    system = method.system
    x = np.ones((system.size, latents.shape[1]))
    x[[equation.row for equation in system.equations]] = latents
    for column, row, terms in system.covariates:
        x[row : row + len(terms)] = terms[:, codes[column]]
    for unit, row in zip(system.units, system.unit_rows, strict=True):
        inner = slice(method.cuts_at[row] + 1, method.cuts_at[row] + len(unit.counts))
        if unit.nested:
            own = np.arange(row, row + unit.latents)
            state = np.r_[x[own] > given.former[method.cuts_at[own] + 1, None], [x[0]]].argmax(0)
        else:
            state = given.former[inner].searchsorted(x[row])
            bound = (codes[unit.source] >= 0) | given.hats[given.hats[:, 0] == row, 4].any()
            x[row] += bound * np.interp(x[row], given.former[inner], (given.cuts - given.former)[inner])
        if unit.features is not None:
            x[row + unit.latents : row + unit.width] = unit.features[state].T
    return x


def twin(method, x, codes, fitted, stacked, variances, cuts, streams):
    """One unit at a time, with every conditional worked out afresh from the residuals."""
    system, count = method.system, x.shape[1]
    for forward in (1, 0):
        for unit, first, group in zip(system.units, system.unit_rows, system.stages.of_unit, strict=True):
            if forward and group == 0:
                continue
            latents = range(first, first + unit.latents)
            listened = stacked[latents] if forward else stacked
            weighted = listened / (variances[latents] if forward else variances)[:, None]
            changes = ~fitted[group] if forward else np.ones(count, bool)
            state = np.where(codes[unit.source] >= 0, unit.states[codes[unit.source].clip(0)], -1)
            edges = [
                cuts[method.cuts_at[row] : method.cuts_at[row] + (3 if unit.nested else len(unit.counts) + 1)].astype(
                    float
                )
                for row in latents
            ]

            def conditional(row, listened=listened, weighted=weighted):
                precision = weighted[:, row] @ listened[:, row]
                return x[row] - weighted[:, row] @ (listened @ x) / precision, precision**-0.5

            if unit.features is not None:
                rows = slice(first + unit.latents, first + unit.width)
                below = [norm.cdf(edge[:, None], *conditional(row)) for edge, row in zip(edges, latents, strict=True)]
                prior = np.diff(below[0], axis=0)
                if unit.nested:
                    passed = np.cumprod([np.ones(count)] + [each[1] for each in below], axis=0)
                    prior = passed * np.array([1 - each[1] for each in below] + [np.ones(count)])
                energy = []
                for features in unit.features:
                    trial = x.copy()
                    trial[rows] = features[:, None]
                    energy.append(((listened @ trial) * (weighted @ trial)).sum(0) / 2)
                total = np.cumsum(prior * np.exp(np.min(energy, 0) - energy), axis=0)
                drawn = (total < total[-1] * uniforms(streams[2, first] + forward, count)).sum(0)
                state = np.where(state < 0, drawn, state)
                x[rows] = np.where(changes, unit.features[state].T, x[rows])

            for k, (row, edge) in enumerate(zip(latents, edges, strict=True)):
                level = np.where(state < unit.nested[k], -1, state == unit.nested[k]) if unit.nested else state
                mean, sd = conditional(row)
                a = np.where(level < 0, -np.inf, (edge[level] - mean) / sd)
                b = np.where(level < 0, np.inf, (edge[level + 1] - mean) / sd)
                a, b = np.where(a < -1e9, -np.inf, a), np.where(b > 1e9, np.inf, b)
                u = uniforms(streams[forward, row] + (len(edge) > 3) * (1 << 50), count)
                z = truncnorm.ppf(np.where(a > -b, 1 - u, u), a, b, mean, sd)
                x[row] = np.where(changes, z, x[row])
    return x


@pytest.mark.parametrize("categories_as", ["indicators", "latents"])
@pytest.mark.parametrize("design", [lambda: wide_survey(600, items=70), lambda: panel(600, waves=4)])
def test_the_compiled_sweep_equals_its_numpy_twin(design, categories_as):
    sample = design()
    variables = {name: {k: v for k, v in entry.items() if k != "absorbing"} for name, entry in sample.variables.items()}
    survey = Survey(sample.id, sample.wave, variables=parse_variables(variables))
    model, _, chunks, _ = prepare(sample.holed, survey, Settings(categories_as=categories_as))
    method, (cells,) = build_method(model.plan), chunks
    chain = advance(method, chunks, start_chain(method, chunks, 0), 5)
    size, parameters = method.system.size, chain.parameters
    stacked, variances = np.zeros((size, size)), np.ones(size)
    stacked.ravel()[method.places] = -parameters["coefficients"][: len(method.places)]
    stacked[method.rows, method.rows], variances[method.rows] = 1, parameters["variances"]
    codes = cells.codes.clip(RESTRICTED + 1)
    fitted, cuts = informative(method.system, method.system.stages, codes), method.cuts_of(parameters)
    streams = np.random.default_rng(1).integers(1 << 62, size=(3, size))

    latents, hats = chain.states[0]["latents"], method.turns[0].hats
    given = Given(parameters["weights"], cuts.copy(), cuts, hats)
    given.cuts[hats[:, 1]] += 0.02
    given.cuts[:] = method.cuts.given(given.cuts[method.cuts.sampled])
    before = rebuilt(method, latents, codes, given)
    expected = twin(method, before, codes, fitted, stacked, variances, given.cuts, streams)
    found = np.empty(before.shape, np.float32)
    drawn = sweep(latents, codes, cells.admissible, fitted, method.layout, given, streams, found)

    assert np.array_equal(drawn, found[[equation.row for equation in method.system.equations]])
    assert len(method.layout.blocks) > 1
    # Rounding can tip a draw of a category, or a mirror, and that respondent then goes another way.
    assert (np.abs(found - expected).max(0) < 1e-3).mean() > 0.99
