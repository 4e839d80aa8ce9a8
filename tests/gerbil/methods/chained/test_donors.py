import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gerbil.methods.chained.donors import KEPT_POOL, NEIGHBOURS, Donors, bootstrap, match

SCORES = st.lists(st.integers(-400, 400), min_size=1, max_size=40).map(lambda each: np.array(each, np.float32) / 8)


@given(SCORES, SCORES)
def test_a_match_is_one_of_the_nearest_donors(pool, scores):
    rng = np.random.default_rng(0)
    donors = bootstrap(pool, np.arange(len(pool), dtype=np.int16), rng)
    assert (np.diff(donors.scores) >= 0).all()
    matched = match(donors, scores, rng)
    assert (pool[matched.codes] == matched.scores).all()
    furthest = np.sort(np.abs(scores[:, None] - donors.scores))[:, :NEIGHBOURS].max(1)
    assert (np.abs(matched.scores - scores) <= furthest).all()


def test_tied_donors_have_equal_chances():
    donors = Donors(np.repeat(np.float32([0, 1, 2]), 50), np.arange(150, dtype=np.int16))
    used = np.bincount(match(donors, np.full(20_000, 1.1, np.float32), np.random.default_rng(0)).codes, minlength=150)
    assert used[50:100].sum() == 20_000
    assert np.abs(used[50:100] - 400).max() < 4 * 20


def test_a_thinned_pool_spans_the_same_scores():
    scores = np.linspace(0, 1, 10 * KEPT_POOL, dtype=np.float32)
    kept = Donors(scores, np.zeros(len(scores), np.int16)).thinned()
    np.testing.assert_allclose(kept.scores, np.linspace(0, 1, KEPT_POOL), atol=1 / KEPT_POOL)
