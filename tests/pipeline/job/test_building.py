"""`from_last_run`: the second night, and later ones."""

import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import gerbil
from gerbil import InputError
from gerbil.methods.interface import Key
from gerbil_pipeline.config import parse_config
from gerbil_pipeline.job import Job
from gerbil_pipeline.published.runs import open_run

KEEP = {"imputations": 2, "from_last_run": "keep"}
PERSON, YEAR = pl.col("person"), pl.col("year")


def tables(run, *order):
    """Each imputation, with its flags as `name_flag`."""
    for k in range(1, run.imputations + 1):
        flags = pl.concat(run.flag_batches(k)).select(pl.all().name.suffix("_flag"))
        table = pl.concat(run.long_batches(k)).hstack(flags)
        yield table.sort(order) if order else table


def night(study, frame, **blocks):
    frame.write_parquet(study.data)
    return study.run(**{"model": KEEP} | blocks)


def assert_kept(first, second, where, *order):
    for before, after in zip(tables(first, *order), tables(second, *order), strict=False):
        assert_frame_equal(before.filter(where), after.filter(where), check_exact=True, check_dtypes=False)


@pytest.mark.parametrize("method", ["gerbil", "hotdeck"])
def test_only_new_and_changed_respondents_are_drawn_and_a_resumed_night_gives_the_same(small, method):
    blocks = {"model": KEEP | {"method": method}, "input": {"weight": "weight"}}
    whole = small.frame.with_columns(weight=1.0 + PERSON % 3)
    first = night(small, whole.filter(PERSON < 290), **blocks)
    shutil.copytree(small.out, small.folder / "twin")
    corrected = pl.when(PERSON < 5).then(pl.col("score").fill_null(0) + 0.1).otherwise("score")
    frame = whole.filter(PERSON != 5).with_columns(pl.col("daily").cast(pl.Int64), score=corrected).reverse()
    second = night(small, frame.with_columns(pl.col("weight") * 2), **blocks)

    account = second.record["building"]
    assert (second.record["built_on"], account["refitted"], account["moved"]) == (first.record["run"], False, 0)
    assert [account["respondents"][kind] for kind in ("changed", "new", "removed")] == [5, 10, 1]
    for before, after in zip(tables(first, "person", "year"), tables(second, "person", "year"), strict=True):
        kept = (table.filter(PERSON.is_between(6, 289)).drop("weight") for table in (before, after))
        assert_frame_equal(*kept, check_exact=True, check_dtypes=False)
    for table in tables(second):
        assert table["weight"].equals(frame["weight"] * 2)
        assert table["score"].equals(frame["score"].fill_null(table["score"]))
        assert table["daily"].is_null().equals(table["smoker"] == "no", check_names=False)
        assert not table["score"].has_nulls()
    assert small.run(**blocks).record == second.record
    assert not small.steps("done")

    twin = blocks | {"output": {"path": str(small.folder / "twin")}}
    for step in ("profile", "sample"):
        small.run_until(step, **twin)
    resumed = small.run(**twin)
    assert resumed.record["run"] == second.record["run"]
    assert_kept(second, resumed, pl.lit(True))


def growing_panel(people=500, waves=3):
    rng, shape = np.random.default_rng(1), (people, waves)
    trait = rng.normal(size=(people, 1))
    ill = np.logical_or.accumulate(rng.random(shape) < 0.2, axis=1)
    columns = {
        "person": np.arange(people)[:, None],
        "year": np.arange(waves),
        "sex": rng.integers(0, 2, (people, 1)),
        "score": (trait + 0.3 * rng.normal(size=shape)).round(2),
        "ill": ill.astype(int),
        "pills": np.where(ill, rng.integers(1, 30, shape), np.nan),
        "school": rng.integers(8, 12, (people, 1)) + rng.integers(0, 2, shape).cumsum(1),
    }
    frame = pl.DataFrame({name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()})
    holes = {name: pl.Series(rng.random(len(frame)) < 0.4) for name in ("sex", "score", "ill", "school")}
    frame = frame.with_columns(frame[name].set(hole, None) for name, hole in holes.items())
    frame = frame.with_columns(pl.when(pl.col("ill") == 1).then(pl.col("pills")))
    return frame.filter(rng.random(len(frame)) < 0.9)


@pytest.mark.parametrize("add_absent_waves", [False, True])
def test_earlier_waves_stay_as_released_unless_a_new_answer_makes_them_impossible(small, add_absent_waves):
    config = small.mapping(input={"add_absent_waves": add_absent_waves}, model=KEEP | {"iterations": 15})
    config["variables"] = {
        "sex": {"type": "binary", "constant": True},
        "ill": {"type": "binary", "absorbing": 1},
        "pills": {"type": "continuous", "asked_if": "ill = 1"},
    }
    config["edits"] = ["school >= previous(school)"]
    whole, runs = growing_panel(), []
    for frame in (whole.filter(YEAR < 2), whole):
        frame.write_parquet(small.data)
        with Job(parse_config(config, small.folder)) as job:
            runs.append(job.run())
    assert "wave 2 is new" in runs[1].record["building"]["summary"]

    told, moved = whole.filter(year=2).select("person", pl.col("sex", "ill", "school").name.suffix("_told")), 0
    for before, after in zip(*(tables(run, "person", "year") for run in runs), strict=True):
        rows = before.join(after, on=["person", "year"], suffix="_now").join(told, on="person", how="left")
        impossible = {
            "score": pl.lit(False),
            "sex": pl.col("sex") != pl.col("sex_told"),
            "ill": pl.col("ill") > pl.col("ill_told"),
            "pills": pl.col("ill") > pl.col("ill_told"),
            "school": pl.col("school") > pl.col("school_told"),
        }
        for name, excuse in impossible.items():
            differs = pl.col(name).ne_missing(pl.col(f"{name}_now"))
            assert rows.filter(differs != excuse.fill_null(False)).is_empty(), name
            moved += rows.filter(differs).height
        assert after.select((pl.col("ill", "school").diff().over("person") >= 0).all()).row(0) == (True, True)
        assert after["pills"].is_null().equals(after["ill"] == 0, check_names=False)
        assert after.group_by("person").agg(pl.col("sex").n_unique())["sex"].max() == 1
        # The new wave is drawn given the released one. Drawn apart from it, these would not be correlated at all.
        unseen = after.filter((pl.col("score_flag") == "imputed").all().over("person"), pl.len().over("person") == 3)
        assert np.corrcoef(*(unseen.filter(year=year)["score"] for year in (1, 2)))[0, 1] > 0.6
    assert runs[1].record["building"]["moved"] == moved > 0


def cross_section(rows, seed=0, slope=1):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows).round()
    y = pl.Series((slope * x + rng.normal(size=rows) / 2).round(1)).set(pl.Series(rng.random(rows) < 0.3), None)
    return pl.DataFrame({"x": x, "y": y})


def flat_night(study, frame, keys=None, **model):
    frame.write_parquet(study.data)
    config = study.mapping(model=KEEP | {"iterations": 8} | model) | {
        "input": {"path": str(study.data)} | (keys or {}),
        "variables": {},
    }
    with Job(parse_config(config, study.folder)) as job:
        return job.run()


def test_without_an_id_rows_are_found_by_their_content_in_other_chunks(small):
    frame = cross_section(66_000).with_row_index("serial")
    first = flat_night(small, frame[:65_000], imputations=1, iterations=2)
    second = flat_night(small, frame.sample(fraction=1, shuffle=True, seed=0), imputations=1, iterations=2)
    assert len(list(second.batches(1))) == 2
    assert second.record["building"]["respondents"]["new"] == 1000
    assert_kept(first, second, pl.col("serial") < 65_000, "serial")


def test_a_new_member_is_drawn_with_a_cluster_whose_other_members_keep_their_values(small):
    frame, runs = cross_section(610).with_columns(home=pl.int_range(pl.len()) % 200), []
    for rows in (600, 610):
        runs.append(flat_night(small, frame[:rows], {"cluster": "home"}))
    assert (runs[1].record["building"]["refitted"], runs[1].record["building"]["moved"]) == (False, 0)
    assert_kept(*runs, pl.int_range(pl.len()) < 600)
    assert not any(table["y"].has_nulls() for table in tables(runs[1]))


def test_a_refit_comes_with_drift_or_enough_change_and_moves_no_kept_value(small):
    frame, runs = cross_section(2000), []
    for extra in (frame[:0], cross_section(120, 1), cross_section(120, 2), cross_section(150, 3, slope=-1)):
        runs.append(flat_night(small, frame := pl.concat([frame, extra])))
    runs.append(flat_night(small, frame.with_columns(z=pl.lit(None, float)), imputations=3))
    told = [run.record["building"]["summary"] for run in runs]
    assert [run.record["building"]["refitted"] for run in runs] == [True, False, True, True, True]
    assert ("come to 12%" in told[2], "how 'x' goes with 'y'" in told[3]) == (True, True)
    assert_kept(runs[0], runs[3], pl.int_range(pl.len()) < 2000)
    assert [next(tables(run))["y"].to_list() for run in runs[3:]] == 2 * [next(tables(runs[3]))["y"].to_list()]


def test_chains_that_begin_from_the_last_run_stop_sooner_at_the_same_posterior(small):
    start = {"from_last_run": "start", "iterations": "auto", "imputations": 8}
    frame = cross_section(3030).with_columns(kind=pl.Series(["a", "b"] * 1515))
    first = flat_night(small, frame[:3000], **start)
    frame = frame.with_columns(frame["kind"].scatter([3001, 3002], ["c", None]))  # a new level, and a first gap
    second = flat_night(small, frame, **start)
    assert (first.record["built_on"], second.record["built_on"]) == (None, first.record["run"])

    frame[3010, "y"] = 0.5
    third = flat_night(small, frame, **start)
    assert third.record["iterations"] < first.record["iterations"]
    assert not [finding for finding in third.record["findings"] if finding["check"] == "convergence"]
    warm, fresh = third.pool("y ~ x"), gerbil.impute(frame, imputations=8).pool("y ~ x")
    assert warm.estimate == pytest.approx(fresh.estimate, abs=4 * np.sqrt(2 * fresh.between.max() / 8))
    with pytest.raises(InputError, match="hotdeck cannot honour `from_last_run: start`"):
        flat_night(small, frame, method="hotdeck", **start)


def test_the_first_parameters_are_the_last_runs_and_a_killed_night_gives_the_same(small):
    start = {"model": {"imputations": 1, "from_last_run": "start"}, "compute": {"checkpoint_seconds": 0}}
    first = night(small, small.frame.filter(PERSON < 297), **start)
    shutil.copytree(small.out, small.folder / "twin")
    small.frame.write_parquet(small.data)
    with small.job(**start) as job:
        job.run_step("encode")
        products = job.workspace.products
        method, cells = products.method(), products.cells(0)
        began = method.draw(method.start(cells, Key(1, 0, 0, 0))[1], None, Key(1, 0, 1))
        assert set(first.parameters(1)["variances"]) == set(began["variances"])
        second = job.run()

    def stop(event):
        if event.step == "sample" and event.done >= 2:
            raise KeyboardInterrupt

    twin = start | {"output": {"path": str(small.folder / "twin")}}
    with pytest.raises(KeyboardInterrupt):
        small.run(stop, **twin)
    assert_kept(second, small.run(**twin), pl.lit(True))
    assert "Resuming chain 1" in small.notes


def test_a_stored_run_is_built_on_and_a_damaged_one_is_not(small):
    shutil.unpack_archive(Path(__file__).with_name("stored") / "format-1.zip", small.folder / "stored")
    base = open_run(small.folder / "stored" / "gerbil")
    config = base.record["config"] | {"compute": small.mapping()["compute"], "output": {"path": "stored/gerbil"}}
    config["input"] |= {"path": "stored/panel.parquet"}
    config["model"] |= {"from_last_run": "keep", "iterations": 3}
    with Job(parse_config(config, small.folder)) as job:
        kept = job.run()
    assert kept.record["built_on"] == base.record["run"]
    assert "begin from its parameters" in kept.record["building"]["summary"]
    assert_kept(base, kept, pl.lit(True))

    next(Path(kept.path).glob("flags-2/*")).write_bytes(b"damaged")
    config["model"] |= {"seed": 9}
    with Job(parse_config(config, small.folder)) as job:
        record = job.run().record
    assert record["built_on"] is None
    assert "damaged. No imputed value was kept." in record["warnings"][0]


def test_a_table_in_memory_has_no_last_run():
    with pytest.raises(InputError, match=r"gerbil_pipeline\.run"):
        gerbil.impute(cross_section(20), from_last_run="keep")
