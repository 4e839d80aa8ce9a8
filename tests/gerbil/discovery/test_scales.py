import numpy as np
import polars as pl
import pytest

from gerbil.discovery.scales import labels_are_graded, order_by_association, order_by_numbers
from gerbil.spec.survey import Settings, Survey
from gerbil.table.preparing import prepare


@pytest.mark.parametrize(
    ("labels", "graded"),
    [
        ("Every day|Several times a week|Once a week|Less often|Never", True),
        ("Helt enig|Delvis enig|Verken eller|Delvis uenig|Helt uenig", True),
        ("Muy de acuerdo|De acuerdo|En desacuerdo|Muy en desacuerdo", True),
        ("Bardzo zadowolony|Raczej zadowolony|Raczej niezadowolony|Bardzo niezadowolony", True),
        ("非常满意|比较满意|比较不满意|非常不满意", True),
        ("Employed full time|Employed part time|Self-employed|Unemployed", False),
        ("North East|North West|South West|South East", False),
        ("1. Married|2. Widowed|3. Divorced|4. Never married", False),
    ],
)
def test_labels_show_a_scale_in_any_language(labels, graded):
    assert labels_are_graded(labels.split("|")) == graded


def test_brackets_are_ordered_by_their_numbers():
    assert order_by_numbers(["10+", "5", "6-9", "<5"]) == ["<5", "5", "6-9", "10+"]
    assert order_by_numbers(["1-2 years", "6-11 months", "3+ years"]) is None
    assert order_by_numbers(["1a", "2a", "3a"]) is None


@pytest.mark.parametrize("seed", range(5))
def test_associations_tell_a_scale_from_codes_and_noise_tells_nothing(seed):
    random = np.random.default_rng(seed)
    trait, others = random.normal(size=3000), random.normal(size=(6, 3000))
    scale, twin = (np.digitize(trait + each, [-1.5, -0.5, 0.5, 1.5]) for each in others[:2])
    columns = {"scale": scale, "codes": np.array([2, 5, 1, 4, 3])[twin], "noise": random.integers(1, 6, 3000)}
    columns |= {f"x{k}": trait + each for k, each in enumerate(others[2:])}
    answers = {name: pl.Series(values).scatter(random.choice(3000, 500), None) for name, values in columns.items()}
    assert order_by_association(answers, ["scale", "codes", "noise"]) == {"scale": "ordered", "codes": "unordered"}


def test_identifiers_with_gaps_in_their_numbering_are_told_from_quantities():
    random = np.random.default_rng(1)
    identifiers = {
        "C0000100": 1000.0 + random.choice(9000, 600, replace=False),
        "famid": random.integers(100_000, 100_400, 600),
        "SERIAL": random.integers(80, 900, 600),
    }
    quantities = {
        "paid": random.lognormal(6, 1, 600).round(),
        "wealth": random.choice(10**7, 600, replace=False),
        "dose": 5 * np.arange(600),
        "day": random.integers(1, 366, 600),
    }
    model = prepare(pl.DataFrame(identifiers | quantities), Survey(), Settings()).model
    assert set(model.carried) == set(identifiers)


def test_a_large_column_is_no_identifier_because_its_few_ties_go_unseen():
    random = np.random.default_rng(2)
    columns = {"cents": random.integers(0, 5 * 10**7, 60_000), "key": random.choice(150_000, 60_000, replace=False)}
    assert set(prepare(pl.DataFrame(columns), Survey(), Settings()).model.carried) == {"key"}
