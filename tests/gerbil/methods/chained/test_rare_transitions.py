import numpy as np
import polars as pl
import pytest

import gerbil
from gerbil.simulation.designs.sample import punch


@pytest.mark.parametrize(("levels", "chance"), [(2, 0.01), (4, 0.02)])
def test_rare_transitions_stay_rare(levels, chance):
    rng, shape = np.random.default_rng(levels), (600, 6)
    steps = rng.integers(1, levels, shape) * (rng.random(shape) < chance)
    state = (rng.integers(levels, size=(600, 1)) + steps.cumsum(1)) % levels
    columns = {"id": np.arange(600).repeat(6), "wave": np.tile(np.arange(6), 600), "state": state.ravel()}
    full = pl.DataFrame(columns | {name: rng.standard_normal(state.size) for name in "abcd"})
    holes = (rng.random(shape) < 0.25) & (np.arange(6) > 0)
    options = {"id": "id", "wave": "wave", "method": "chained", "imputations": 4, "iterations": 10}
    result = gerbil.impute(punch(full, {"state": holes}), {"state": "categorical"}, **options)

    made = np.mean(
        [np.count_nonzero(np.diff(result.completed(k + 1)["state"].to_numpy().reshape(shape))) for k in range(4)]
    )
    true = np.count_nonzero(np.diff(state))
    assert abs(made - true) < 3 * np.sqrt(true / 2)  # at most half of the changes are hidden


def test_departures_are_counted_as_defined():
    series = [[0, 1, 0, None], [0, 0, 0, 1], [0, 1, 2, 2], [1, None, 1, 1]]
    frame = pl.DataFrame(
        {"id": np.arange(4).repeat(4), "wave": np.tile(np.arange(4), 4), "y": [each for row in series for each in row]}
    )
    result = gerbil.impute(frame, {"y": "categorical"}, id="id", wave="wave", imputations=1, iterations=2)
    assert result._prepared.model.plan.items[0].departures == (9, 5, 2, 1, 3, 1)
