"""Only respondents whom an edit may limit take the slower path."""

from itertools import product

import polars as pl
import pytest

from gerbil.spec.parsing import parse_settings, parse_survey
from gerbil.table.preparing import prepare

LEVELS = (0, 1, 2)
EDITS = {
    "a <= b": lambda a, b: a <= b,
    "a + b < 4": lambda a, b: a + b < 4,
    "NOT (a = 1 AND b = 1)": lambda a, b: (a, b) != (1, 1),
    "a = 0 OR b > 0": lambda a, b: a == 0 or b > 0,
}


@pytest.mark.parametrize("edit", EDITS)
def test_a_respondent_is_bounded_if_some_values_break_the_edit_and_several_keep_it(edit):
    holds = EDITS[edit]
    answers = [pair for pair in product(LEVELS, LEVELS) if holds(*pair)]
    for gaps in (pair for pair in product((*LEVELS, None), repeat=2) if None in pair):
        frame = pl.DataFrame([*answers, gaps], ["a", "b"], orient="row")
        survey = parse_survey({}, {"a": "ordinal", "b": "ordinal"}, edits=[edit])
        (cells,) = prepare(frame, survey, parse_settings({})).chunks
        kept = [holds(*pair) for pair in product(*(LEVELS if each is None else [each] for each in gaps))]
        assert len(cells.bounded) == (1 < sum(kept) < len(kept)), gaps
