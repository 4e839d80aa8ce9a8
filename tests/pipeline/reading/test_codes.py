import numpy as np
import polars as pl
import pytest
from ruamel.yaml import YAML

import gerbil
from gerbil.discovery.census import take_census
from gerbil.discovery.suspects import Evidence, find_suspects

RANDOM = np.random.default_rng(1)
INCOMES = RANDOM.lognormal(10, 1, 3000).round().tolist()
SCALE = [1, 2, 3, 4, 5] * 50


def found(values, labels=None):
    tally = take_census([pl.DataFrame({"x": values}, strict=False)])["x"]
    return {value: each.fate for value, each in find_suspects({"x": Evidence(tally, (), labels or {})})["x"].items()}


@pytest.mark.parametrize(
    ("answers", "codes"),
    [
        (INCOMES, [-9, -8]),
        (INCOMES, [9999998, 9999999]),
        (SCALE, [99]),
        (SCALE, [8, 9]),
        (SCALE, [-2, -1]),
        ([0, 1] * 90, [-9]),
        (list(range(9)) * 30, [77, 99]),
        (list(range(18, 91)) * 2, [99]),
        (RANDOM.normal(0, 5, 900).tolist(), [-999]),
        (["yes", "no"], ["-9", "Don't know"]),
    ],
)
def test_codes_are_found(answers, codes):
    assert set(found(answers + codes * 8)) == set(codes)


@pytest.mark.parametrize(
    "answers",
    [
        INCOMES,
        list(range(100)) * 5,
        list(range(1, 10)) * 30,
        [-2, -1, 0, 1, 2] * 40,
        [-1, 1] * 40,
        [0] * 90 + [1] * 60 + [2] * 40 + [3] * 9 + [5] * 2 + [7, 9],
        RANDOM.normal(1, 2, 2000).round().tolist(),
        ["None", "Some", "Missing teeth"],
    ],
)
def test_answers_are_left_alone(answers):
    assert not found(answers)


def test_labels_tell_skips_from_refusals():
    labels = {4: "Refused", 5: "-1. Inapplicable", 99: "Other"}
    assert found([*SCALE, 99], labels) == {4: "missing", 5: "skipped", 99: "skipped"}


def test_the_line_in_a_warning_is_valid_keeps_other_codes_and_ends_the_warning(read):
    content = ("a b,n\n" + "".join(f"{value},1\n" for value in [*SCALE, 99, -1])).encode()
    (warning,) = read(content, missing=(-1,)).warnings
    line = YAML(typ="safe").load(warning.partition("Add under variables: ")[2])
    assert line == {"a b": {"missing": [-1, 99]}}
    assert not read(content, line, missing=(-1,)).warnings


def test_a_word_among_numbers_is_imputed_or_kept_as_declared(read):
    cells = [*INCOMES[:60], "refused", "no job", ".a"]
    content = ("pay,x\n" + "".join(f"{cell},{row % 7}\n" for row, cell in enumerate(cells))).encode()
    table = read(content, missing=("refused",), skipped=("no job", ".a"))
    variables = {"pay": {key: list(getattr(table.survey.variables["pay"], key)) for key in ("missing", "skipped")}}
    pay = gerbil.impute(table.scan().collect(), variables=variables, imputations=1, iterations=2).completed(1)["pay"]
    assert min(cells[:60]) <= pay[60] <= max(cells[:60])
    assert [table.codebook.items["pay"].special[value] for value in pay[61:]] == ["no job", ".a"]


def test_a_census_of_batches_keeps_the_exact_ends():
    values = RANDOM.integers(0, 2000, 20_000)
    tally = take_census(pl.DataFrame({"x": values}).iter_slices(700))["x"]
    exact = list(zip(*np.unique(values, return_counts=True), strict=True))
    assert (list(tally.counts.items()), tally.complete) == (exact[:128] + exact[-128:], False)
