"""What the runners rely on."""

import io
import tracemalloc
from copy import deepcopy
from functools import reduce

import numpy as np
import polars as pl
import pytest

from gerbil.data.cells import RESTRICTED
from gerbil.mcmc.chains import advance, start_chain
from gerbil.methods import build_method
from gerbil.methods.interface import Key
from gerbil.simulation.designs import panel
from gerbil.spec.parsing import parse_variables
from gerbil.spec.survey import Settings, Survey
from gerbil.table.preparing import prepare


@pytest.fixture
def encoded(form):
    """A panel with all five types, in which some follow-ups limit their missing gates."""

    def encode(respondents):
        sample = panel(respondents, waves=2, items=10)
        holed = sample.holed.with_columns(pl.when(pl.col("person") % 9 > 0).then(pl.col("job", "smoker")))
        survey = Survey(sample.id, sample.wave, variables=parse_variables(sample.variables))
        prepared = prepare(holed, survey, Settings(**form))
        return prepared.model.plan, prepared.chunks

    return encode


def stored(arrays):
    """As a store would give them back: by name, in C order, and with no pickled objects."""
    file = io.BytesIO()
    np.savez(file, allow_pickle=False, **{name: np.asarray(arrays[name], order="C") for name in sorted(arrays)})
    file.seek(0)
    return dict(np.load(file))


def unharmed(call, *arguments):
    def contents():
        return [getattr(argument, "__dict__", argument) for argument in arguments]

    before = deepcopy(contents())
    result = call(*arguments)
    np.testing.assert_equal(contents(), before, f"{call.__name__} wrote to its arguments")
    return result


def test_calls_are_pure_so_a_restart_before_every_round_changes_nothing(encoded, chunks_of):
    chunks_of(75)
    plan, chunks = encoded(150)
    method = build_method(plan)
    start_chain(method, chunks, 1)  # another chain must leave no mark on the method
    expected = advance(method, chunks, start_chain(method, chunks, 0), 2)

    results = [unharmed(build_method(plan).start, cells, Key(1, 0, 0, k)) for k, cells in enumerate(chunks)]
    parameters = None
    for step in range(1, 2 * method.steps + 1):
        fresh = build_method(plan)
        statistics = reduce(lambda a, b: unharmed(method.combine, a, b), [part for _, part in results])
        parameters = stored(unharmed(fresh.draw, stored(statistics), parameters, Key(1, 0, step)))
        for k in (1, 0):
            results[k] = unharmed(fresh.update, chunks[k], stored(results[k][0]), parameters, Key(1, 0, step, k))

    np.testing.assert_equal(parameters, expected.parameters)
    np.testing.assert_equal([state for state, _ in results], expected.states)
    last = (chunks[0], results[0][0], parameters)
    np.testing.assert_equal(unharmed(fresh.complete, *last), method.complete(*last))
    new = (chunks[0], parameters, Key(1, 0, 2 * method.steps + 1, 0))
    np.testing.assert_equal(unharmed(fresh.apply, *new), method.apply(*new))


def test_every_cell_gets_an_admissible_code(encoded):
    plan, [cells] = encoded(200)
    method = build_method(plan)
    chain = advance(method, [cells], start_chain(method, [cells], 0), 2)
    imputed = np.array([[column.role == "imputed"] for column in plan.columns])
    sizes = np.array([[len(column.support)] for column in plan.columns])
    answered, restricted = imputed & (cells.codes >= 0), imputed & (cells.codes <= RESTRICTED)
    restricted[:, cells.joint] = False
    assert restricted.sum() > 10
    applied = method.apply(cells, chain.parameters, Key(1, 0, 2 * method.steps + 1, 0))
    for codes in (method.complete(cells, chain.states[0], chain.parameters), applied):
        assert (codes.dtype, codes.shape) == (np.int16, cells.codes.shape)
        assert (~imputed | ((codes >= 0) & (codes < sizes))).all()
        assert (codes[answered] == cells.codes[answered]).all()
        assert cells.admissible[RESTRICTED - cells.codes[restricted], codes[restricted]].all()


def test_traces_follow_a_mean_and_an_association_of_every_incomplete_item(encoded):
    plan, chunks = encoded(200)
    method = build_method(plan)
    traces = np.array(advance(method, chunks, start_chain(method, chunks, 0), 4).traces)
    followed = {(plan.columns[k].item.name, statistic) for k, statistic, _ in method.traces}
    incomplete = {column.item.name for column in plan.columns if column.missing}
    assert followed == {(name, statistic) for name in incomplete for statistic in ("mean", "association")}
    assert traces.shape == (4, len(method.traces))
    assert np.isfinite(traces).all()
    assert (traces.std(0) > 0).mean() > 0.8


def test_the_footprint_bounds_the_memory_that_a_chunk_takes(encoded):
    plan, [cells] = encoded(5000)
    method = build_method(plan)
    chain = advance(method, [cells], start_chain(method, [cells], 0), 1)
    state, working = method.footprint(5000)
    assert sum(array.nbytes for array in chain.states[0].values()) <= state
    tracemalloc.start()
    try:
        advance(method, [cells], chain, 2)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= state + working
