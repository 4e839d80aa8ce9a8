import numpy as np
import polars as pl
import pytest
import scipy.stats

import gerbil
from gerbil.spec.parsing import parse_settings, parse_survey
from gerbil.table.model import model_from_json, model_to_json
from gerbil.table.preparing import prepare

DESIGN = {"weight": "wt", "cluster": ["town", "house"], "strata": "stratum"}
REPLICATES = {"columns": "wt*", "method": "fay", "rho": 0.5}


def survey_of(rows, strata, replicates=4):
    """The strata differ in no order, and explain nine tenths of y."""
    rng, row = np.random.default_rng(1), np.arange(rows)
    y = 3 * scipy.stats.zscore(rng.normal(size=strata))[row % strata] + rng.normal(size=rows)
    design = {"stratum": row % strata, "town": row % 11, "house": row // 2, "wt": rng.uniform(1, 2, rows)}
    weights = {f"wt{r}": rng.uniform(1, 2, rows) for r in range(replicates)}
    return pl.DataFrame({"y": np.where(rng.random(rows) < 0.3, np.nan, y)} | design | weights), y


def prepared(frame, variables=None, **keys):
    return prepare(frame, parse_survey(keys, variables), parse_settings({}))


def test_design_columns_come_back_as_they_were_and_strata_predict():
    frame, y = survey_of(1200, 12)
    frame = frame.with_columns(pl.when(pl.int_range(1200) >= 5).then(pl.col("stratum", "town", "wt0")))
    result = gerbil.impute(frame, **DESIGN, replicate_weights=REPLICATES, missing=[7], imputations=1, iterations=15)
    completed, gaps = result.completed(1), frame["y"].is_nan().to_numpy()
    assert completed.drop("y").equals(frame.drop("y"))
    assert result.flags(1)["stratum"].to_list()[4:9] == [None, *["observed"] * 4]  # stratum 7 is no missing code
    assert (
        np.corrcoef(completed["y"].to_numpy()[gaps], y[gaps])[0, 1] > 0.8
    )  # 0.9 at best, and 0 if strata did not predict


def test_clusters_and_replicates_stay_out_of_the_model():
    model = prepared(survey_of(200, 5, 300)[0], {"town": "categorical"}, **DESIGN, replicate_weights=REPLICATES).model
    assert [item.name for item in model.plan.items] == ["y", "stratum", "wt"]
    assert [change.item for change in model.changes if change.kind != "type"] == ["town"]
    assert model_from_json(model_to_json(model)).survey == model.survey


@pytest.mark.parametrize("dtype", [pl.Int32, pl.String])
def test_too_many_strata_predict_in_groups_of_neighbours(dtype):
    frame = survey_of(3000, 1500)[0].select("y", pl.col("stratum").cast(dtype))
    model, _, (cells,), _ = prepared(frame, strata="stratum")
    codes = cells.codes[model.plan.indices["stratum"][0]]
    assert codes[frame["stratum"].arg_sort()].tolist() == np.arange(500).repeat(6).tolist()


def test_the_strata_of_an_unbalanced_panel_are_one_complete_column():
    frame = survey_of(300, 5)[0].select("y", "stratum", "house", wave=pl.int_range(300) % 2)[1:-1]
    frame = frame.with_columns(stratum=pl.col("house") % 5)
    plan = prepared(frame, id="house", wave="wave", strata="stratum").model.plan
    assert [(plan.columns[k].role, plan.columns[k].counts.sum()) for k in plan.indices["stratum"]] == [
        ("complete", 150)
    ]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"cluster": "twon"}, "Did you mean 'town'"),
        ({"cluster": "town", "strata": "town"}, "another role"),
        ({"replicate_weights": REPLICATES}, "full sample's weight"),
        ({"weight": "wt", "replicate_weights": REPLICATES | {"columns": "rep*"}}, "matches 'rep"),
        ({"weight": "wt", "replicate_weights": REPLICATES | {"rho": None}}, "Fay's `rho`"),
        ({"weight": "wt", "replicate_weights": REPLICATES | {"method": "brr"}}, "only the method fay"),
        ({"weight": "wt", "replicate_weights": REPLICATES | {"scale": [1, 2]}}, "2 scales for 4"),
    ],
)
def test_a_faulty_design_is_explained(keys, cause):
    with pytest.raises(gerbil.InputError, match=cause):
        prepared(survey_of(50, 5)[0], **keys)
