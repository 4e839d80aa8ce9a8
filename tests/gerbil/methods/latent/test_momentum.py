"""Momentum shortens the way from a far-off start, and leaves nothing behind."""

import numpy as np
import polars as pl

from gerbil.discovery.learning import learn_model
from gerbil.mcmc.chains import advance, start_chain
from gerbil.methods import build_method
from gerbil.simulation.designs.sample import punch
from gerbil.spec.survey import Settings, Survey
from gerbil.table.preparing import prepare

ROWS = 10_000


def parameters(iterations, after):
    """A product, which begins at zero, and of which a sixth of the rows show all three items."""
    rng = np.random.default_rng(1)
    x, z, noise = rng.standard_normal((3, ROWS))
    holed = punch(pl.DataFrame({"x": x, "z": z, "y": 0.5 * x * z + noise}), {k: rng.random(ROWS) < 0.45 for k in "xzy"})
    prepared = prepare(holed, Survey(), Settings(iterations=iterations), learn_model)
    method = build_method(prepared.model.plan)
    drawn = advance(method, prepared.chunks, start_chain(method, prepared.chunks, 0), after).parameters
    (product,) = (k for k, each in enumerate(method.labels.coefficients) if "'x' times score of 'z'" in each[1].term)
    return drawn, drawn["coefficients"][product]


def test_a_chain_is_at_most_half_as_far_off_after_eight_iterations():
    (plain, slow), (_, fast), (last, settled) = parameters(8, 8), parameters(60, 8), parameters(60, 60)
    assert abs(fast - settled) < abs(slow - settled) / 2
    assert last.keys() == plain.keys()
