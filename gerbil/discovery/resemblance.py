"""How much answers resemble each other within groups of respondents, from sums that add over chunks."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from ..data.plan import Column

Doubles = NDArray[np.float64]
MOST_CATEGORIES = 12  # the commonest, which stand for all


class PairSums(NamedTuple):
    """Over the groups with two answers or more. A pair of answers has the weight 1 / (answers in its group - 1)."""

    products: Doubles
    squares: Doubles
    pairs: Doubles  # answers, but for one in each group
    differing: Doubles  # those that differ from that one
    null_variance: Doubles  # of the products, if groups meant nothing and the answers had variance 1
    answers: Doubles

    @property
    def correlation(self) -> Doubles:
        """Pearson's intraclass correlation."""
        return self.products / np.maximum(self.squares, 1e-12)

    @property
    def standard_error(self) -> Doubles:
        """Of the correlation, if that is zero."""
        return np.sqrt(self.null_variance) / np.maximum(self.answers, 1)


def scores_of(column: Column) -> Doubles:
    """[score, code], centred: the normal score, or a category's indicators."""
    shares = column.counts / max(column.counts.sum(), 1)
    if column.item.kind == "categorical":
        scores = 1.0 * (np.argsort(-shares, kind="stable")[:MOST_CATEGORIES, None] == np.arange(len(shares)))
    else:
        scores = ndtri(np.clip(np.cumsum(shares) - shares / 2, 1e-6, 1 - 1e-6))[None]
    centred: Doubles = scores - (scores @ shares)[:, None]
    return centred


def pair_sums(column: Column, codes: NDArray[np.int16], groups: NDArray[np.integer]) -> Doubles:
    """The fields of `PairSums`, for one column. A negative group is none."""
    answered = (codes >= 0) & (groups >= 0)
    codes, groups = codes[answered], groups[answered]
    sizes = np.bincount(groups)
    codes, groups = codes[sizes[groups] > 1], groups[sizes[groups] > 1]
    products = squares = 0.0
    for score in scores_of(column):
        values = score[codes]
        products += (values * (np.bincount(groups, values)[groups] - values) / (sizes[groups] - 1)).sum()
        squares += (values**2).sum()
    example, sizes = np.zeros(len(sizes), np.int16), sizes[sizes > 1]
    example[groups] = codes
    differing = (codes != example[groups]).sum()
    return np.array([products, squares, (sizes - 1).sum(), differing, (2 * sizes / (sizes - 1)).sum(), len(codes)])
