"""Forward selection of predictors from summed cross-products."""

import numpy as np
from numpy.typing import NDArray

from ..data.cells import Codes
from .predictors import Indices, Predictors

# Terms picked for being the best of many fit noise. Together, the doubtful ones may explain only this share.
DOUBTFUL_SHARE = 0.03


def cross_products(predictors: Predictors, codes: Codes) -> NDArray[np.float32]:
    """[1 + term, 1 + term], which adds over chunks."""
    terms = np.arange(len(predictors.column))
    total = np.zeros((1 + len(terms),) * 2, np.float32)
    for _, design in predictors.tiles(codes, terms, np.arange(codes.shape[1])):
        total += design @ design.T
    return total


def select_forward(products: NDArray[np.float32], targets: Indices, candidates: Indices, most: int) -> Indices:
    """Up to `most` candidates, each in turn the one that explains most of what is left of the target terms.

    This is a Cholesky factorisation whose pivots are chosen for the targets; the first pivot is the constant.
    """
    count = len(candidates)
    positions = np.r_[candidates, targets] + 1
    respondents = float(products[0, 0])
    factor = np.zeros((most + 1, len(positions)))
    factor[0] = products[0, positions] / np.sqrt(respondents)
    spread = products[positions, positions] - factor[0] ** 2
    floor = 1e-4 * products[positions, positions] + 1e-12  # what is left below this is rounding
    shared = products[np.ix_(positions[count:], positions[:count])] - np.outer(factor[0, count:], factor[0, :count])
    clear = 2 * np.log(max(count * len(targets), 2)) / respondents  # the best of pure noise explains less
    chosen: list[int] = []
    doubtful = 0.0
    for step in range(1, min(most, count) + 1):
        left = np.maximum(spread, floor)
        shares = shared**2 / left[:count] / left[count:, None] * (spread > floor)[:count]
        if not shares.any():
            break
        best = int(shares.max(axis=0).argmax())
        if shares[:, best].max() < clear:
            doubtful += shares[:, best].mean()
            if doubtful > DOUBTFUL_SHARE:
                break
        chosen.append(best)
        factor[step] = (products[positions[best], positions] - factor[:step, best] @ factor[:step]) / np.sqrt(
            left[best]
        )
        spread -= factor[step] ** 2
        shared -= np.outer(factor[step, count:], factor[step, :count])
    return np.sort(candidates[chosen])
