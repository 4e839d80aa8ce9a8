import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import check_estimator

import gerbil

pytestmark = pytest.mark.filterwarnings("ignore:The (chains|imputations)")


def features(rows=400):
    """Three features that share four fifths of their variance, with a fifth of each deleted."""
    rng = np.random.default_rng(1)
    whole = 2 * rng.normal(size=(rows, 1)) + rng.normal(size=(rows, 3))
    return np.where(rng.random(whole.shape) < 0.2, np.nan, whole), whole


def test_it_passes_the_estimator_checks():
    results = check_estimator(gerbil.Imputer(iterations=2), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


def test_in_cross_validation_it_beats_the_mean():
    holed, whole = features()
    scores = [
        cross_val_score(make_pipeline(imputer, LinearRegression()), holed, whole[:, 0], cv=3).mean()
        for imputer in (SimpleImputer(), gerbil.Imputer({0: "continuous"}, imputations=8, iterations=8))
    ]
    assert scores[1] > scores[0]


def test_more_imputations_are_nearer_the_truth():
    holed, whole = features()
    gaps = np.isnan(holed)
    one, many = (gerbil.Imputer(imputations=m, iterations=8).fit_transform(holed) for m in (1, 10))
    assert (many[~gaps] == whole[~gaps]).all()
    # One draw has twice the squared error of the conditional mean.
    assert np.mean((many - whole)[gaps] ** 2) < 0.75 * np.mean((one - whole)[gaps] ** 2)


def test_a_frame_keeps_its_index_and_a_level_that_the_fit_never_saw():
    holed, whole = features(100)
    frame = pd.DataFrame({"a": holed[:, 0], "b": whole[:, 1], "job": np.where(whole[:, 2] > 0, "clerk", "nurse")})
    imputer = pickle.loads(pickle.dumps(gerbil.Imputer({"c": {"derived": "2 * a"}}, iterations=3).fit(frame)))
    new = pd.DataFrame({"a": [np.nan, 1], "b": [0, np.nan], "job": ["pilot", None]}, index=[7, 9])
    filled = imputer.transform(new)
    assert filled.notna().all(axis=None)
    assert (list(filled.index), list(filled.columns), filled["job"][7]) == ([7, 9], ["a", "b", "job"], "pilot")
    encoder = make_column_transformer((OneHotEncoder(handle_unknown="ignore"), ["job"]), remainder="passthrough")
    model = make_pipeline(imputer, encoder, LinearRegression()).fit(frame, whole[:, 0])
    assert np.isfinite(model.predict(new)).all()
