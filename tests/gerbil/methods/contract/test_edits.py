"""Every method keeps bounds and edits. Rules are judged by Polars' own SQL, not by the product's parser."""

import numpy as np
import polars as pl
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

NUMBERS = ["a", "b", "c", "d"]


def with_holes(columns, share, rng, complete=()):
    return pl.DataFrame(
        {
            name: pl.Series(values).scatter(
                np.flatnonzero(rng.random(len(values)) < share * (name not in complete)), None
            )
            for name, values in columns.items()
        }
    )


def broken(frame, text):
    """By row. `previous(x)` is a column of its own."""
    if "wave" in frame.columns:
        frame = frame.sort("id", "wave").with_columns(pl.col(*NUMBERS).shift().over("id").name.prefix("last_"))
        for name in NUMBERS:
            text = text.replace(f"previous({name})", f"last_{name}")
    return frame.select(~pl.sql_expr(text).fill_null(True)).to_series().to_numpy()


@st.composite
def edits(draw):
    x, y, z = draw(st.permutations(NUMBERS))[:3]
    k, level = draw(st.integers(1, 4)), draw(st.sampled_from("uvw"))
    forms = [
        f"{x} <= {y} + {k}",
        f"{x} < {y}",
        f"{x} + {y} >= {z}",
        f"{x} <> {y}",
        f"{x} BETWEEN 1 AND {k + 5}",
        f"{x} < {k} OR {x} > {k + 1}",
        f"NOT (t = '{level}' AND {x} > {k})",
        f"t IN ('u', 'w') OR {x} + {y} > {k}",
        f"NOT (t = '{level}' AND flag)",
    ]
    return draw(st.sampled_from(forms))


@settings(max_examples=3, phases=[Phase.explicit, Phase.generate])  # shrinking would take minutes
@example(["d <= b + 4", "b < 4 OR b > 5", "a < b", "NOT (t = 'w' AND flag)"], True, True, 93)
@given(st.lists(edits(), min_size=1, max_size=4, unique=True), st.booleans(), st.booleans(), st.integers(0, 99))
def test_random_rules_hold_in_every_row(impute, rules, summed, panel, seed):
    """The table is drawn to keep the rules, so every row can be completed."""
    rng, size = np.random.default_rng(seed), 6000
    full = pl.DataFrame(
        {
            "a": rng.integers(5, size=size),
            "b": rng.poisson(4, size),
            "c": rng.integers(40, size=size) / 4,
            "d": rng.integers(1, 30, size) * (rng.random(size) < 0.6) / 2,
            "t": rng.choice(list("uvw"), size),
            "flag": rng.random(size) < 0.4,
        }
    ).with_columns(total=pl.sql_expr("a + 2 * b + d"))
    full = full.filter(~np.any([broken(full, rule) for rule in rules], 0)).head(120)
    if len(full) < 120:
        return
    rules, layout = rules + ["a + 2 * b + d = total"] * summed, {}
    if panel:
        full = full.with_columns(id=np.arange(120) % 40).sort("id", "b").with_columns(wave=np.arange(120) % 3)
        rules, layout = [*rules, "b >= previous(b)"], {"id": "id", "wave": "wave"}
    frame = with_holes(full.to_dict(), 0.3, rng, complete=("id", "wave"))
    kinds = {"a": "ordinal", "b": "continuous", "c": {"values": "any"}, "d": "semicontinuous", "total": "continuous"}
    result = impute(frame, kinds, edits=rules, iterations=2, **layout)
    completed = result.completed(1)
    assert completed.schema == frame.schema
    assert not completed.null_count().sum_horizontal().item()
    assert all((frame[name] == completed[name]).all() for name in frame.columns)
    assert [rule for rule in rules if broken(completed, rule).any()] == []
    assert not [change for change in result.changes if change.change == "no values satisfy an edit"]


def test_a_bracket_and_a_top_code_keep_the_mean_in_new_rows_too(impute, chunks_of):
    chunks_of(1000)
    rng, size = np.random.default_rng(3), 2000
    x = rng.normal(size=size)
    wealth, pay = np.exp(10 + 0.4 * x + 0.5 * rng.normal(size=(2, size))).astype(int)
    band = np.digitize(wealth, [15_000, 40_000])
    refused = rng.random(size) < np.array([0.1, 0.3, 0.8])[band]
    frame = pl.DataFrame({"x": x, "wealth": wealth, "band": band, "pay": pay.clip(max=50_000)}).with_columns(
        pl.when(pl.Series(~refused)).then("wealth"), pl.when(pl.Series(refused)).then("band")
    )
    ranges = {0: [0, 14_999], 1: [15_000, 39_999], 2: [40_000, None]}
    variables = {"wealth": {"bracket": {"column": "band", "ranges": ranges}}, "pay": {"censored_if": "pay >= 50000"}}
    result = impute(frame, variables, iterations=4)
    assert result.types["band"] == "ignore"
    assert frame["wealth"].mean() < 0.85 * wealth.mean()
    for each, rows in ((result, slice(None)), (result.apply(frame[:1000]), slice(1000))):
        completed, censored = each.completed(1), pay[rows] >= 50_000
        assert (np.digitize(completed["wealth"], [15_000, 40_000]) == band[rows]).all()
        assert completed["band"].equals(frame["band"][rows])
        assert ((each.flags(1)["pay"] == "imputed").to_numpy() == censored).all()
        assert (completed["pay"].to_numpy()[censored] >= 50_000).all()
        # About four standard errors of one imputation's mean.
        assert completed["wealth"].mean() == pytest.approx(wealth[rows].mean(), rel=0.06)
        assert completed["pay"].mean() == pytest.approx(pay[rows].mean(), rel=0.05)
        assert completed["pay"].max() > 70_000


def test_a_known_total_is_shared_out_as_the_answers_share_it(impute):
    rng, size = np.random.default_rng(1), 800
    pay, rent = np.exp(rng.normal([[7], [5]], 0.5, (2, size))).round(2)
    rent *= rng.random(size) < 0.5
    gap = rng.random(size) < 0.3
    frame = pl.DataFrame({"pay": pay, "rent": rent, "total": (pay + rent).round(2)})
    frame = frame.with_columns(pl.when(pl.Series(~gap)).then(pl.col("pay", "rent")))
    completed = impute(frame, edits=["pay + rent = total"], iterations=6).completed(1).filter(gap)
    assert np.allclose(completed["pay"] + completed["rent"], completed["total"], rtol=0, atol=1e-8)
    assert (completed["pay"].round(2) == completed["pay"]).all()
    assert (completed["rent"] == 0).mean() == pytest.approx(0.5, abs=0.15)  # four standard errors
    assert completed["rent"].mean() == pytest.approx(rent.mean(), abs=35)


def test_ages_move_by_their_step_across_missed_waves(impute):
    rng, people, waves = np.random.default_rng(2), 150, np.array([0, 1, 3, 4])
    full = pl.DataFrame({"id": np.arange(people).repeat(4), "wave": np.tile(waves, people), "y": rng.normal(size=600)})
    full = full.with_columns(age=pl.col("wave") + pl.Series(rng.integers(18, 80, people).repeat(4)))
    frame = full.with_columns(pl.when(pl.Series(rng.random(600) < 0.5)).then("age")).filter(rng.random(600) < 0.8)
    edit = "age = previous(age) + wave - previous(wave)"
    for added in (False, True):
        result = impute(frame, id="id", wave="wave", add_absent_waves=added, edits=[edit], iterations=2)
        completed = result.completed(1).join(full, on=["id", "wave"])
        assert completed.select((pl.col("age") - pl.col("wave")).n_unique().over("id").max()).item() == 1
        told = completed.filter(pl.col("id").is_in(frame.drop_nulls("age")["id"].implode()))
        assert told["age"].equals(told["age_right"])
