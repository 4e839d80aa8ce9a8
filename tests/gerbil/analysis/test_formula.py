import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gerbil import InputError
from gerbil.analysis.formula import Design, parse_formula

DATA = pl.DataFrame(
    {
        "y": [1.0, 2, 3],
        "x": pl.Series([100, 2, 3], dtype=pl.Int8),
        "job": ["a", "b^", "c"],
        "*": [4, 5, 6],
        "^a.*$": [7, 8, 9],
        "net pay": [1, 0, 2],
        "q.1": [2, 4, 8],
    }
)


def design(text):
    formula = parse_formula(text, DATA.schema)
    inputs = pl.DataFrame({str(at): DATA.get_column(name) for at, name in enumerate(formula.columns)})
    values = inputs.select(**{name: factor.values for name, factor in formula.factors.items()})
    levels = {name: sorted(set(values[name])) for name, factor in formula.factors.items() if factor.categorical}
    built = Design(formula, levels)
    return dict(zip(built.names, built.matrix(values).T.tolist(), strict=True))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y ~ job", {"Intercept": [1, 1, 1], "job[T.b^]": [0, 1, 0], "job[T.c]": [0, 0, 1]}),
        ("y ~ 0 + x:C(job)", {"x:C(job)[a]": [100, 0, 0], "x:C(job)[b^]": [0, 2, 0], "x:C(job)[c]": [0, 0, 3]}),
        ("y ~ I(x^2 + 1) - 1", {"I(x ** 2 + 1)": [10001, 5, 10]}),
        ("y ~ 0 + `*` + `^a.*$`", {"*": [4, 5, 6], "^a.*$": [7, 8, 9]}),
        ("y ~ 0 + abs(-`net pay`) + np.log2(q.1)", {"abs(-`net pay`)": [1, 0, 2], "np.log2(q.1)": [1, 2, 3]}),
        ("y ~ 0 + I(job in ['b^', 'c'] and not x > 2)", {"I(job in ['b^', 'c'] and (not x > 2))": [0, 1, 0]}),
    ],
)
def test_terms_become_the_expected_columns(text, expected):
    assert design(text) == expected


@pytest.mark.parametrize("code", ["open('{}', 'w')", "I(y.to_numpy().tofile('{}'))", "{{np.save('{}', x)}}"])
def test_code_in_a_formula_is_not_run(tmp_path, code):
    with pytest.raises(InputError, match="cannot hold"):
        design(f"y ~ {code.format(tmp_path / 'made')}")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("y ~ jbo", "Did you mean 'job'"),
        ("y ~ (x", "cannot be read"),
        ("y + x ~ job", "one outcome"),
        ("y ~ x | job", r"no \|"),
        ("y ~ 0", "nothing to estimate"),
        ("y ~ log(job)", "not a number"),
        ("y ~ I(job == 1)", "text with a number"),
        ("y ~ I(job > 'a')", "alphabet"),
        ("y ~ C(job, Sum)", "ref="),
    ],
)
def test_mistakes_are_explained(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_formula(text, DATA.schema)


@given(st.lists(st.sampled_from([*"yx~+-*:/^()`'.,|{}012 ", "job", "C(", "I(", "y ~ ", "log("]), max_size=9))
def test_any_text_is_parsed_or_refused(pieces):
    try:
        formula = parse_formula("".join(pieces), DATA.schema)
    except InputError:
        return
    assert set(formula.columns) <= set(DATA.columns)
