import numpy as np
import polars as pl
import pytest

from gerbil.errors import InputError
from gerbil.spec.edits import can_honour, parse_edits
from gerbil.spec.parsing import parse_variables
from gerbil.spec.survey import Survey
from gerbil.table.breaks import count_breaks


@pytest.mark.parametrize(
    "text",
    [
        "a <= b",
        "a + 2 * b = c",
        "-(a - 1) * 2 > b - c",
        "NOT (a = 1 AND t = 'y')",
        "a BETWEEN b AND c + 1 OR t IN ('x', 'z')",
        "NOT (a NOT IN (0, 2) OR t <> 'x') OR b < 1",
        "(a > 1) = (b > 1)",
        "a IS NULL OR a >= b",
        "t IS NOT NULL OR a != 2",
        "'y' <= t OR flag",
        "flag = FALSE OR a * b < 4",
        "GREATEST(a, 1) >= CASE WHEN b > 1 THEN 2 END",
        '"t" = u',
    ],
)
def test_edits_are_false_where_polars_finds_them_false(text):
    rng = np.random.default_rng(0)
    columns = {name: rng.integers(4, size=400) for name in "abc"}
    columns |= {name: rng.choice(list("xyz"), 400) for name in "tu"} | {"flag": rng.random(400) < 0.5}
    frame = pl.DataFrame(
        {name: pl.Series(values).scatter(rng.choice(400, 60), None) for name, values in columns.items()}
    )
    expected = frame.select((~pl.sql_expr(text)).sum()).item()
    assert count_breaks(frame, Survey(), [text]).broken[0] == expected > 0


def test_previous_is_the_wave_before_and_rounding_breaks_nothing():
    frame = pl.DataFrame(
        {"id": [1, 1, 1, 2, 2], "wave": [1, 2, 3, 1, 3], "x": [0.1, 0.1 + 0.2, 0.2, 5, 1], "y": [0.3] * 5}
    )
    found = count_breaks(frame, Survey(id="id", wave="wave"), ["x >= previous(x)", "x <> y"])
    assert found.checked.tolist() == [2, 5]
    assert found.broken.tolist() == [1, 1]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("a <", "cannot be read at its end"),
        ("a + b", "not true or false"),
        ("previous(a + b) < 1", "other than one column"),
        ("a * previous(a) < 1", "not a sum of columns"),
        ("1 < 2", "names no column"),
        (" + ".join(["x"] * 20000) + " > 0", "the limit is 1,000"),
        ("(" * 500 + "a" + ")" * 500 + " > 0", "40 deep"),
        (" OR ".join(f"(a{k} > 0 AND b{k} > 0)" for k in range(40)), "5,000 clauses"),
    ],
    ids=range(8),
)
def test_faulty_edits_are_refused_by_name(text, said):
    assert not can_honour(text)
    with pytest.raises(InputError, match=said):
        parse_edits([text])


def test_a_skip_rule_past_the_limit_is_refused():
    with pytest.raises(InputError, match=r"'y': `asked_if` has 19,999 operators"):
        parse_variables({"y": {"asked_if": " + ".join(["x"] * 20000) + " > 0"}})
