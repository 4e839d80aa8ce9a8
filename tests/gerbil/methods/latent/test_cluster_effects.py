"""Random effects: their draw against the closed form, and the resemblance that imputations keep."""

import numpy as np
import polars as pl
import pytest

import gerbil
from gerbil.methods.latent.clustered.effects import Evidence, Loadings, draw_effects
from gerbil.methods.latent.clustered.shifting import Shifts

SHORT = {"imputations": 3, "iterations": 30}
pytestmark = pytest.mark.filterwarnings("ignore:.*converge")


def test_effects_at_two_levels_follow_their_joint_normal():
    """Many copies of one outer cluster with two inner ones. Three equations, and two factors at the outer level."""
    rng, copies = np.random.default_rng(0), 40_000
    factors, own, inner = rng.normal(size=(3, 2)), rng.normal(size=(3, 1)), rng.normal(size=(3, 1))
    sums, precisions = rng.normal(size=(3, 2)), np.array([[4.0, 1], [0.5, 0], [2, 9]])
    sums[1, 1] = 0
    (outside, inside), _ = draw_effects(
        Evidence(np.tile(sums, copies), np.tile(precisions, copies)),
        [Loadings(factors, own), Loadings(np.zeros((3, 0)), inner)],
        [np.zeros((0, 2 * copies))],
        [np.arange(copies).repeat(2)],
        rng,
    )
    drawn = np.vstack([outside.factors, outside.own, inside.own[:, ::2], inside.own[:, 1::2]])
    design = np.c_[np.tile(np.c_[factors, np.diagflat(own)], (2, 1)), np.diagflat(np.tile(inner, (2, 1)))]
    covariance = np.linalg.inv(np.eye(11) + design.T * precisions.T.ravel() @ design)
    assert drawn.mean(1) == pytest.approx(covariance @ design.T @ sums.T.ravel(), abs=4 / copies**0.5)
    assert np.cov(drawn) == pytest.approx(covariance, abs=6 / copies**0.5)


def resemblance(table, first, second, *cluster):
    """The correlation of one item with another's value in another member of the cluster."""
    x, y = ((pl.col(name) - pl.col(name).mean()) / pl.col(name).std() for name in (first, second))
    table = table.with_columns(x=x, y=y).filter(pl.len().over(cluster) > 1)
    others = (pl.col("y").sum().over(cluster) - pl.col("y")) / (pl.len().over(cluster) - 1)
    return table.select((pl.col("x") * others).mean()).item()


def holed(full, rng, **shares):
    return full.with_columns(full[name].set(pl.Series(rng.random(len(full)) < p), None) for name, p in shares.items())


def assert_kept(full, result, *what):
    """Without effects, these would lose half of a resemblance of 0.2 to 0.5. Which cells are lost, and the draws,
    give an error of up to about 0.015."""
    imputed = np.mean([resemblance(result.completed(k + 1), *what) for k in range(result.imputations)])
    assert abs(resemblance(full, *what)) > 0.15
    assert imputed == pytest.approx(resemblance(full, *what), abs=0.05)


def test_households_within_villages_keep_their_resemblance_in_the_fit_and_in_new_rows():
    rng, rows = np.random.default_rng(1), 3600
    home = np.arange(rows) // 3
    village = home // 12
    (place, air), (family, habit) = rng.normal(size=(2, 100))[:, village], rng.normal(size=(2, 1200))[:, home]
    age = 0.7 * family + rng.normal(size=rows)
    score = 0.7 * place + 0.7 * family + 0.2 * age + rng.normal(size=rows)
    smokes = 1 * (0.5 * air - 0.7 * place - 0.5 * family + 0.6 * habit + rng.normal(size=rows) > 0)
    full = pl.DataFrame({"village": village, "home": home % 12, "age": age, "score": score, "smokes": smokes})
    result = gerbil.impute(holed(full, rng, score=0.3, smokes=0.3), cluster=["village", "home"], **SHORT)
    for each in (result, result.apply(holed(full, rng, score=0.3, smokes=0.3))):
        for pair in (("score", "score"), ("smokes", "smokes"), ("score", "smokes"), ("score", "age")):
            assert_kept(full, each, *pair, "village", "home")
        assert_kept(full, each, "score", "score", "village")


@pytest.mark.parametrize(("method", "is_kept"), [("gerbil", True), ("chained", True), ("hotdeck", False)])
def test_the_predictive_check_flags_just_the_method_that_loses_the_resemblance_in_schools(method, is_kept):
    rng, school = np.random.default_rng(4), np.arange(100).repeat(25)
    age = rng.normal(size=2500)
    score = 0.8 * rng.normal(size=100)[school] + 0.3 * age + rng.normal(size=2500)
    full = pl.DataFrame({"school": school, "age": age, "score": score})
    result = gerbil.impute(holed(full, rng, score=0.3), cluster="school", method=method, imputations=4, iterations=10)
    flagged = result.diagnostics.predictive.filter("flagged")["statistic"].to_list()
    assert flagged == ([] if is_kept else ["resemblance"])
    if is_kept:
        assert_kept(full, result, "score", "score", "school")


def test_a_cluster_without_answers_gets_an_effect_that_fits_its_other_items():
    rng, school = np.random.default_rng(2), np.arange(200).repeat(20)
    quality, other = rng.normal(size=(2, 200))[:, school]
    maths, reading = quality + rng.normal(size=4000), 0.9 * quality + 0.4 * other + rng.normal(size=4000)
    full = pl.DataFrame({"school": school, "maths": maths, "reading": reading})
    given = holed(full, rng, reading=0.1).with_columns(pl.when(pl.col("school") >= 80).then("maths"))
    result = gerbil.impute(given, cluster="school", **SHORT)
    means = [
        each.head(1600).group_by("school").mean().sort("school") for each in (full, *map(result.completed, (1, 2, 3)))
    ]
    assert np.mean([each["maths"].std() for each in means[1:]]) == pytest.approx(means[0]["maths"].std(), rel=0.15)
    true, *drawn = (each.select(pl.corr("maths", "reading")).item() for each in means)
    assert np.mean(drawn) == pytest.approx(true, abs=0.08)


def test_a_shift_leaves_the_matrix_as_a_sweep_would_rebuild_it(monkeypatch):
    """With a product of the shifted item, and its indicator."""
    rng, school = np.random.default_rng(5), np.arange(60).repeat(10)
    keen, hours = 1 * (rng.normal(size=60)[school] + rng.normal(size=600) > 0), rng.normal(size=600)
    full = pl.DataFrame({"school": school, "keen": keen, "hours": hours, "mark": keen * hours + rng.normal(size=600)})
    given = holed(full, rng, hours=0.2, mark=0.2).with_columns(pl.when(pl.col("school") >= 30).then("keen"))
    move, moved = Shifts.move, []

    def checked(self, e, *arguments):
        system, matrix = self.system, self.fit.matrix
        before = matrix.copy()
        move(self, e, *arguments)
        everyone = np.arange(matrix.shape[1])
        for row, *sides in system.products:
            one, other = (self._factor(k, everyone, -2, everyone) for k in sides)
            assert matrix[row] == pytest.approx(one * other, abs=1e-4)
            moved.append((matrix[row] != before[row]).any())

    monkeypatch.setattr(Shifts, "move", checked)
    gerbil.impute(given, cluster="school", imputations=1, iterations=2)
    assert any(moved)


def test_people_who_move_resemble_their_new_household_and_share_its_items():
    rng, people = np.random.default_rng(3), 1800
    first = np.arange(people) // 3
    home, wave = (
        np.r_[first, np.where(rng.random(people) < 0.4, rng.integers(0, 600, people), first)],
        np.repeat([0, 1], people),
    )
    shock = rng.normal(size=(2, 600))[wave, home]
    full = pl.DataFrame(
        {
            "id": np.tile(np.arange(people), 2),
            "wave": wave,
            "home": home,
            "mood": shock + np.tile(rng.normal(size=people), 2) / 2 + rng.normal(size=2 * people),
            "rent": np.round(shock + rng.normal(size=(2, 600))[wave, home], 2),
        }
    )
    lost = pl.Series(rng.random((2, 600))[wave, home] < 0.3)
    given = holed(full, rng, mood=0.3).with_columns(full["rent"].set(lost, None))
    result = gerbil.impute(given, {"rent": {"per": "home"}}, id="id", wave="wave", cluster="home", **SHORT)
    assert result.completed(1).group_by("wave", "home").agg(pl.col("rent").n_unique())["rent"].max() == 1
    assert_kept(full, result, "mood", "mood", "wave", "home")
    assert_kept(full, result, "mood", "rent", "wave", "home")
