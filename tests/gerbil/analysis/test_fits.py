"""`Result.pool` with a function, and the table that it shows."""

import numpy as np
import pandas as pd
import pytest

import gerbil

pytestmark = pytest.mark.filterwarnings("ignore:The (chains|imputations)")


@pytest.fixture(scope="module")
def result():
    rng, n = np.random.default_rng(1), 200
    x = rng.normal(size=n)
    frame = pd.DataFrame(
        {
            "x": np.where(rng.random(n) < 0.2, np.nan, x),
            "months": rng.exponential(np.exp(-x / 2)),
            "died": (rng.random(n) < 0.8).astype(int),
            "<job>": rng.integers(3, size=n),
        }
    )
    return gerbil.impute(frame, imputations=3, iterations=3)


def test_a_fit_of_statsmodels_pools_like_the_same_formula(result):
    import statsmodels.formula.api as smf

    for family, fit in (("linear", smf.ols), ("logistic", smf.logit)):
        options = {"disp": 0} if family == "logistic" else {}
        theirs = result.pool(lambda table: fit("died ~ x + months", table).fit(**options))  # noqa: B023
        ours = result.pool("died ~ x + months", family)
        assert theirs.names == ours.names == ("Intercept", "x", "months")
        assert theirs.table().drop("term").to_numpy() == pytest.approx(ours.table().drop("term").to_numpy(), rel=1e-6)


def test_the_equations_of_a_multinomial_logit_keep_their_own_errors(result):
    import statsmodels.api as sm

    fits = [sm.MNLogit(t["<job>"], sm.add_constant(t[["x"]])).fit(disp=0) for t in map(result.completed, (1, 2, 3))]
    remaining = iter(fits)
    pooled = result.pool(lambda table: next(remaining))
    assert pooled.names[2] == "1: const"
    assert pooled.estimate[2] == pytest.approx(np.mean([fit.params.loc["const", 1] for fit in fits]))
    assert pooled.within[2, 2] == pytest.approx(np.mean([fit.bse.loc["const", 1] ** 2 for fit in fits]))


@pytest.mark.filterwarnings("ignore:Starting with pandas")
@pytest.mark.parametrize("fitter", ["CoxPHFitter", "WeibullAFTFitter"])
def test_fits_of_lifelines(result, fitter):
    import lifelines

    fits = []
    pooled = result.pool(
        lambda table: fits.append(getattr(lifelines, fitter)().fit(table, "months", "died")) or fits[-1]
    )
    assert pooled.estimate == pytest.approx(np.mean([fit.params_ for fit in fits], axis=0))
    assert np.diag(pooled.within) == pytest.approx(np.mean([fit.standard_errors_**2 for fit in fits], axis=0))


def test_a_pair_pools_like_a_mean(result):
    pooled = result.pool(lambda table: (table["x"].mean(), table["x"].sem() ** 2), df_complete=199)
    mean = result.pool("x")
    assert [pooled.estimate, pooled.std_error, pooled.df] == pytest.approx([*mean.estimate, *mean.std_error, *mean.df])


def test_estimates_are_matched_by_name(result):
    pairs = iter([({"a": 1, "b": 5}, {"b": 2, "a": 1})] + [({"b": 5, "a": 1}, [2, 1])] * 2)
    pooled = result.pool(lambda table: next(pairs))
    assert (pooled.names, pooled.estimate.tolist(), pooled.variance.tolist()) == (("a", "b"), [1, 5], [1, 2])


def test_what_a_function_cannot_do_is_explained(result):
    with pytest.raises(gerbil.InputError, match="returned float"):
        result.pool(lambda table: 1.0)
    with pytest.raises(gerbil.InputError, match="`weight` is an option of formulas"):
        result.pool(lambda table: (1, 1), weight="months")
    with pytest.raises(gerbil.InputError, match="Only one of the fits"):
        result.pool(lambda table: ({table["x"].sum(): 1}, [1]))


def test_a_notebook_gets_a_table_in_which_names_stay_text(result):
    page = result.pool("x ~ C(`<job>`)")._repr_html_()
    assert page.count("<tr>") == 4
    assert "&lt;job&gt;" in page
    assert "<job>" not in page
    assert "Joint test" in page
