"""A panel with many gates: which subsamples it keeps, and that its follow-ups are imputed no worse for the rest."""

import numpy as np
import polars as pl
import pytest

from gerbil.mcmc.chains import advance, start_chain
from gerbil.methods import build_method
from gerbil.methods.latent.model.order import APART
from gerbil.methods.latent.model.subsamples import AMPLE
from gerbil.simulation.designs import gated_panel
from gerbil.spec.parsing import parse_variables
from gerbil.spec.survey import Settings, Survey
from gerbil.table.preparing import prepare

PEOPLE, WAVES = 2000, 4


@pytest.fixture(scope="module")
def fitted():
    """The last gate's follow-ups are put to few."""
    sample = gated_panel(PEOPLE, waves=WAVES, items=80)
    few = pl.col("q071") * (pl.col("person") % 10 == 0)
    holed = sample.holed.with_columns(few, pl.when(few == 1).then(pl.col("q072", "q073", "q074")))
    survey = Survey(sample.id, sample.wave, variables=parse_variables(sample.variables))
    model, _, (cells,), _ = prepare(holed, survey, Settings())
    return sample, build_method(model.plan), cells


def test_only_equations_that_lose_little_by_it_are_fitted_on_everybody(fitted):
    _, method, cells = fitted
    system, informing = method.system, method.informing_blocks.respondents(cells.codes).mean(1)
    parts = zip(system.blocks, system.subsamples.of_block, system.equation_blocks.of_block, strict=True)
    apart = set()
    for block, subsample, equation_block in parts:
        if subsample:
            apart.add(method.plan.columns[block.column].item.name)
        else:
            assert block.counts.sum() >= 0.95 * AMPLE * PEOPLE or informing[equation_block] >= APART
    assert apart == {"q072", "q073", "q074"}


def test_a_follow_up_that_is_fitted_on_everybody_keeps_its_tie_to_the_wave_before(fitted):
    sample, method, cells = fitted
    assert method.packing.schedule.saved > method.system.size  # by residuals
    chain = advance(method, [cells], start_chain(method, [cells], 0), 30)
    codes, columns = method.complete(cells, chain.states[0], chain.parameters), method.plan.columns
    imputed, true = [], []
    for name in (f"q0{section}4" for section in range(7)):
        drawn = np.array([columns[k].support[codes[k]] for k in method.plan.indices[name]])
        truth = sample.full[name].to_numpy().reshape(PEOPLE, WAVES).T
        gone = cells.codes[method.plan.indices[name]] < 0
        judged = gone[1:] & ~gone[:-1] & ~np.isnan(truth[1:] + truth[:-1])
        imputed.append([drawn[:-1][judged], drawn[1:][judged]])
        true.append([truth[:-1][judged], truth[1:][judged]])
    found, expected = (np.corrcoef(np.hstack(pairs))[0, 1] for pairs in (imputed, true))
    error = (1 - expected**2) * np.sqrt(2 / np.hstack(true).shape[1])
    assert found == pytest.approx(expected, abs=4 * error)
