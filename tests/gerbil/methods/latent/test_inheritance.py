"""A chain that begins from another run's parameters."""

import numpy as np
import polars as pl
import pytest

from gerbil.mcmc.chains import advance, start_chain
from gerbil.methods import build_method
from gerbil.methods.latent.parameters import Parameters
from gerbil.simulation.designs import panel
from gerbil.spec.parsing import parse_variables
from gerbil.spec.survey import Settings, Survey
from gerbil.table.preparing import prepare

SAMPLE = panel(600, waves=4, items=8)
# Two jobs are about as common, and a change of the reference category would change the labels.
TABLE = SAMPLE.holed.with_columns(pl.col("job").replace({"service": "office"}))


def built(table):
    survey = Survey(SAMPLE.id, SAMPLE.wave, variables=parse_variables(SAMPLE.variables))
    model, _, chunks, _ = prepare(table, survey, Settings())
    return build_method(model.plan), chunks


@pytest.mark.parametrize("new_wave", [False, True])
def test_the_first_parameters_are_the_last_runs_by_label(new_wave):
    base, chunks = built(TABLE.filter(pl.col("wave") < pl.max("wave") + (not new_wave), pl.col("person") > 5))
    last = advance(base, chunks, start_chain(base, chunks, 0), 5).parameters
    method, chunks = built(TABLE)
    assert method.inherit(base, [last], {wave: wave for wave in range(4)})
    first = Parameters.from_arrays(advance(method, chunks, start_chain(method, chunks, 0), 1).parameters)

    then = dict(zip(base.labels.coefficients, last["coefficients"], strict=True))
    now = dict(zip(method.labels.coefficients, first.coefficients, strict=True))
    assert np.mean([now.get(label) == value for label, value in then.items()]) > (0.5 if new_wave else 0.95)
    assert method.warm != new_wave
    assert (np.diff(method.cuts.given(first.thresholds)) > 0).sum() == len(method.cuts.start) - len(first.variances)
