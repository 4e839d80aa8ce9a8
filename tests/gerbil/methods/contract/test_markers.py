"""A column that tells who did not answer must not move their imputations, and must go on predicting for the others."""

import numpy as np
import polars as pl
import pytest

import gerbil
from gerbil.spec.options import METHODS

N, COPIES = 3000, 2
pytestmark = pytest.mark.parametrize("method", METHODS)


def blank(values, where):
    return pl.Series(values).scatter(np.flatnonzero(where), None)


class Interviews:
    """y = x + 1.5 * phone + log(weight) + noise. A quarter are never interviewed, and a fifth of the rest skip y."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.x, self.log_weight, self.phone = rng.normal(size=N), rng.normal(size=N), rng.random(N) < 0.3
        self.y = self.x + 1.5 * self.phone + self.log_weight + 0.5 * rng.normal(size=N)
        self.away = rng.random(N) < 0.25
        self.refused = ~self.away & (rng.random(N) < 0.2)

    def sometimes_blank(self, values):
        return blank(values, self.rng.random(N) < 0.03)

    def outcome(self, absent=("refused", "not at home")):
        return np.where(self.away, self.rng.choice(absent, N), np.where(self.phone, "phone", "web"))

    def weight(self):
        return np.where(self.away, 0, np.exp(self.log_weight / 3))

    def dummies(self):
        return {"web": ~self.away & ~self.phone, "by_phone": ~self.away & self.phone}


# The columns that mark the gaps, and what they still tell of those who were interviewed.
KINDS = {
    "outcome": (lambda s: {"outcome": s.outcome()}, "phone"),
    "incomplete outcome": (lambda s: {"outcome": s.sometimes_blank(s.outcome())}, "phone"),
    "incomplete, one marked level": (lambda s: {"outcome": s.sometimes_blank(s.outcome(["refused"]))}, "phone"),
    "incomplete, two levels": (lambda s: {"seen": s.sometimes_blank(~s.away), "phone": s.phone}, "phone"),
    "numbered outcome": (lambda s: {"outcome": np.where(s.away, 9, 1 + s.phone)}, "phone"),
    "dummies": (Interviews.dummies, "phone"),
    "zero weight": (lambda s: {"wt": s.weight()}, "log_weight"),
    "blank weight": (lambda s: {"wt": blank(s.weight(), s.away)}, "log_weight"),
    "zero duration": (
        lambda s: {"minutes": s.sometimes_blank(np.where(s.away, 0, 40 + 5 * s.log_weight))},
        "log_weight",
    ),
    "planned and done": (
        lambda s: {"planned": (9 + 2 * s.log_weight).round(), "done": (9 + 2 * s.log_weight).round() - 3 * s.away},
        "log_weight",
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_marked_get_the_right_mean_and_the_others_the_right_slope(method, kind):
    survey, (columns, effect) = Interviews(list(KINDS).index(kind)), KINDS[kind]
    frame = pl.DataFrame({"x": survey.x, "y": blank(survey.y, survey.away | survey.refused), **columns(survey)})
    weight = "wt" if "wt" in frame.columns else None
    result = gerbil.impute(frame, weight=weight, method=method, imputations=COPIES, iterations=12)
    assert any(change.change == "left out where it marks the gaps" for change in result.changes)
    design = np.c_[np.ones(N), survey.x, getattr(survey, effect)][survey.refused]
    for copy in (result.completed(k + 1)["y"].to_numpy() for k in range(COPIES)):
        # The noise of 750 imputed and true values, and of the intercept, has a standard deviation of up to 0.07.
        assert copy[survey.away].mean() == pytest.approx(survey.y[survey.away].mean(), abs=0.25)
        slope = np.linalg.lstsq(design, copy[survey.refused])[0][2]
        assert slope == pytest.approx({"phone": 1.5, "log_weight": 1}[effect], rel=0.3)


def test_a_category_is_not_moved_by_a_marker_with_a_few_exceptions(method):
    survey = Interviews(20)
    group = np.array(["low", "middle", "high"])[np.digitize(survey.y, [-0.5, 1])]
    gaps = survey.away.copy()
    gaps[np.flatnonzero(survey.away & (group == "middle"))[:4]] = False
    frame = pl.DataFrame({"x": survey.x, "seen": ~survey.away, "group": blank(group, gaps)})
    result = gerbil.impute(frame, method=method, imputations=COPIES, iterations=12)
    for k in range(COPIES):
        share = (result.completed(k + 1)["group"].filter(gaps) == "middle").mean()
        assert share == pytest.approx((group[gaps] == "middle").mean(), abs=0.1)  # 4 standard errors


def test_beyond_the_answers_the_trend_goes_on_without_swinging(method):
    survey = Interviews(21)
    y, gaps = survey.x + survey.rng.normal(size=N), survey.x > 0.5
    result = gerbil.impute(
        pl.DataFrame({"x": survey.x, "y": blank(y, gaps)}), method=method, imputations=4, iterations=70
    )
    means = np.array([result.completed(k + 1)["y"].filter(gaps).mean() for k in range(4)])
    # A hot deck can only repeat the last answers, whose mean is 0.5.
    assert means == pytest.approx(0.5 if method == "hotdeck" else y[gaps].mean(), abs=0.45)


@pytest.mark.parametrize("absence", ["no row", "zero weight"])
def test_missed_waves_follow_the_weights_of_the_other_waves(method, absence):
    rng, people = np.random.default_rng(22), 1000
    log_weight = rng.normal(size=people).repeat(3) + 0.1 * rng.normal(size=N)
    y, wave = log_weight + rng.normal(size=N), np.tile(range(3), people)
    away = (wave > 0) & (rng.random(N) < 0.25)
    frame = pl.DataFrame(
        {"id": np.arange(N) // 3, "wave": wave, "wt": np.exp(log_weight / 3) * ~away, "y": blank(y, away)}
    )
    frame = frame.filter(~away) if absence == "no row" else frame
    options = {"id": "id", "wave": "wave", "weight": "wt", "add_absent_waves": True}
    result = gerbil.impute(frame, method=method, imputations=1, iterations=25, **options)
    for filled in (result, result.apply(frame)):
        drawn = filled.completed(1).sort("id", "wave")["y"].to_numpy()[away]
        assert drawn.mean() == pytest.approx(y[away].mean(), abs=0.25)
        assert np.polyfit(log_weight[away], drawn, 1)[0] == pytest.approx(1, abs=0.25)
