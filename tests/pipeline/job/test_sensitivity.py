import json
from pathlib import Path

import pytest
from click.testing import CliRunner

import gerbil
from gerbil import InputError
from gerbil.analysis.options import Options
from gerbil_flows.cli import main
from gerbil_pipeline.commands.sensitivity import vary_shift

SHIFTED = {
    "smoker": "binary",
    "daily": {"type": "continuous", "asked_if": "smoker = 'yes'"},
    "score": {"not_at_random": {"shift": 0.75, "where": "year = 2021"}},
}


def test_each_shift_gives_what_a_run_with_that_shift_gives(small, assert_same):
    at_random = small.run()
    plain = at_random.pool("daily ~ score").estimate
    found = vary_shift(at_random, "daily ~ score", "score", [0.75], Options(), where="year = 2021")
    shifted = small.run(variables=SHIFTED)
    assert_same(shifted, gerbil.impute(small.frame, SHIFTED, id="person", wave="year", **small.mapping()["model"]))
    again = vary_shift(shifted, "daily ~ score", "score", [0.75], Options())
    expected = [plain, shifted.pool("daily ~ score").estimate]
    assert expected[0] != pytest.approx(expected[1])
    for each in (found, again):
        for analysis, estimate in zip(each.analyses, expected, strict=True):
            assert analysis.pooled.estimate == pytest.approx(estimate, rel=1e-10)
    assert "0.75 standard deviations higher" in Path(shifted.report).read_text()

    arguments = ["sensitivity", str(small.out), "score", "--item", "score", "--shifts=-3,-1,1,3", "--json"]
    printed = json.loads(CliRunner().invoke(main, arguments, catch_exceptions=False).stdout)
    means = [shift["coefficients"][0]["estimate"] for shift in printed["shifts"]]
    assert means == sorted(set(means))
    low, high = printed["tipping_points"]["Intercept"]
    assert (low["becomes"], high["becomes"]) == ("lies below", "lies above")
    at_tipping = vary_shift(shifted, "score", "score", [high["shift"]], Options()).analyses[1].pooled
    assert abs(at_tipping.interval()[0]) < 0.2 * at_tipping.std_error
    assert Path(printed["page"]).read_text().count("tipping point</text>") == 2

    for item, cause in (("scroe", "Did you mean 'score'"), ("person", "is not imputed")):
        with pytest.raises(InputError, match=cause):
            vary_shift(shifted, "score", item, [1], Options())
