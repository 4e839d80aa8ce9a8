"""Labels name the same parameter in two runs whose orders differ."""

import numpy as np
import polars as pl
import pytest

from gerbil.mcmc.chains import advance, start_chain
from gerbil.methods import build_method
from gerbil.methods.latent.labelling import Coefficient
from gerbil.methods.latent.model.labels import Label
from gerbil.methods.latent.parameters import Parameters
from gerbil.simulation.designs import panel, wide_survey
from gerbil.spec.parsing import parse_variables
from gerbil.spec.survey import Settings, Survey
from gerbil.table.preparing import prepare


def fitted(frame, survey, iterations):
    model, _, chunks, _ = prepare(frame, survey, Settings())
    method = build_method(model.plan)
    chain = advance(method, chunks, start_chain(method, chunks, 0), iterations)
    return method.labels, Parameters.from_arrays(chain.parameters)


@pytest.mark.parametrize("sample", [panel(300, waves=4), wide_survey(300, items=40)], ids=["panel", "wide"])
def test_every_parameter_has_a_label_of_its_own(sample):
    survey = Survey(sample.id, sample.wave, variables=parse_variables(sample.variables))
    labels, parameters = fitted(sample.holed, survey, 1)
    arrays = parameters.variances, parameters.group_scales, parameters.coefficients, parameters.thresholds
    assert [len(set(each)) for each in labels] == [len(each) for each in arrays]


@pytest.mark.parametrize("order", [["job", "x", "y"], ["y", "x", "job"]])
def test_a_label_finds_its_coefficient_in_any_order_of_the_columns(order):
    rng, rows = np.random.default_rng(1), 4000
    job, x = rng.choice(["clerk", "nurse", "smith"], rows), rng.standard_normal(rows)
    y = pl.Series(0.6 * x + (job == "nurse") + rng.standard_normal(rows)).scatter([0, 1, 2], None)
    labels, parameters = fitted(pl.DataFrame({"job": job, "x": x, "y": y}).select(order), Survey(), 5)
    found = dict(zip(labels.coefficients, parameters.coefficients / np.sqrt(parameters.variances), strict=True))
    nurse, clerk, smith = (
        found[Coefficient(Label("y", None, "latent of value"), Label("job", None, f"is {level!r}"))]
        for level in ("nurse", "clerk", "smith")
    )
    assert (nurse - clerk, smith - clerk) == pytest.approx((1, 0), abs=4 * np.sqrt(2 * 6 / rows))
