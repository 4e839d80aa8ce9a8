from types import SimpleNamespace

from hypothesis import given
from hypothesis import strategies as st

from gerbil.mcmc.summing import add_branches, add_chunks, branches, share_out

BRACKETS = SimpleNamespace(combine=lambda first, second: f"({first}+{second})")


def test_five_chunks_are_added_by_halves():
    assert add_chunks(BRACKETS, range(5), str) == "((0+1)+(2+(3+4)))"


@given(st.integers(1, 3000), st.integers(1, 70))
def test_any_workers_add_in_one_order_and_each_sends_a_few_sums(count, workers):
    chunks, shares = range(count), share_out(count, workers)
    assert [chunk for share in shares for chunk in share] == list(chunks)
    assert len(shares) == min(count, workers)
    assert all(0 < len(share) <= 1.15 * count / workers + 2 for share in shares)
    sent = [list(branches(chunks, share)) for share in shares]
    assert max(map(len, sent)) <= 6
    sums = {branch: add_chunks(BRACKETS, branch, str) for own in sent for branch in own}
    assert add_branches(BRACKETS, chunks, sums) == add_chunks(BRACKETS, chunks, str)
