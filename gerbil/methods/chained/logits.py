"""Logistic regressions for classes 0..K-1: their probabilities, and the derivatives of their log-likelihoods.

A design is [term, respondent], with the constant first. Coefficients are [block, width]; the likelihood is a
product over blocks, so the information matrix has one [width, width] block for each.
"""

from abc import ABC, abstractmethod
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from ..predictors import Indices

Design = NDArray[np.float32]
Doubles = NDArray[np.float64]

LARGEST_LOGIT = 30  # beyond it, products of weights become denormal, and slow


def expit(logits: Design) -> Design:
    return 1 / (1 + np.exp(-logits.clip(-LARGEST_LOGIT, LARGEST_LOGIT)))


def weighted_products(design: Design, weights: Design) -> Design:
    scaled = design * np.sqrt(weights)
    return scaled @ scaled.T


class Logit(ABC):
    """For each coefficient: `start` is its value without predictors, `term` its row of the design (-1 for none),
    and `favours` the class that it makes more likely (-1 for no single one)."""

    start: Doubles
    term: Indices
    favours: Indices

    @abstractmethod
    def __init__(self, counts: Indices, terms: int) -> None: ...

    @abstractmethod
    def chances(self, design: Design, coefficients: Doubles) -> Design:
        """[class, respondent]"""

    @abstractmethod
    def derivatives(self, design: Design, classes: Indices, coefficients: Doubles) -> tuple[Doubles, Doubles]:
        """The information and the gradient."""


class Nested(Logit):
    """Class k or a later one, given that it is no earlier one. For two classes, plain logistic regression."""

    def __init__(self, counts: Indices, terms: int) -> None:
        self.start = np.zeros((len(counts) - 1, terms))
        self.start[:, 0] = np.log(counts[:-1] / (counts.sum() - counts.cumsum()[:-1]))
        self.favours, self.term = np.indices(self.start.shape)

    def chances(self, design: Design, coefficients: Doubles) -> Design:
        logits = coefficients.astype(np.float32) @ design
        chances = np.ones((len(logits) + 1, design.shape[1]), np.float32)
        chances[:-1] = expit(logits)
        chances[1:] *= np.cumprod(expit(-logits), axis=0)
        return chances

    def derivatives(self, design: Design, classes: Indices, coefficients: Doubles) -> tuple[Doubles, Doubles]:
        information, gradient = np.empty((*coefficients.shape, len(design))), np.empty(coefficients.shape)
        for k, row in enumerate(coefficients.astype(np.float32)):
            if k:
                design, classes = design.compress(classes >= k, axis=1), classes[classes >= k]
            chance = expit(row @ design)
            information[k] = weighted_products(design, chance * (1 - chance))
            gradient[k] = design @ ((classes == k) - chance)
        return information, gradient


class Polytomous(Logit):
    """Each class against class 0, all fitted together."""

    def __init__(self, counts: Indices, terms: int) -> None:
        others, term = np.indices((len(counts) - 1, terms)).reshape(2, 1, -1)
        self.favours, self.term = others + 1, term
        self.start = np.where(term == 0, np.log(counts[self.favours] / counts[0]), 0)

    def chances(self, design: Design, coefficients: Doubles) -> Design:
        slopes = np.r_[np.zeros(len(design)), coefficients[0]].reshape(-1, len(design))
        logits = slopes.astype(np.float32) @ design
        odds = np.exp(np.maximum(logits - logits.max(axis=0), -LARGEST_LOGIT))
        return odds / odds.sum(axis=0)

    def derivatives(self, design: Design, classes: Indices, coefficients: Doubles) -> tuple[Doubles, Doubles]:
        chances = self.chances(design, coefficients)
        count, terms = len(chances), len(design)
        # A sum over pairs of classes has no cancellation, so it stays positive definite in single precision.
        information = np.zeros((count, terms, count, terms))
        for k, j in combinations(range(count), 2):
            pair = weighted_products(design, chances[k] * chances[j])
            information[k, :, k] += pair
            information[j, :, j] += pair
            information[k, :, j] = information[j, :, k] = -pair
        gradient = ((classes == np.arange(1, count)[:, None]) - chances[1:]) @ design.T
        return information[1:, :, 1:].reshape(1, gradient.size, -1), gradient.reshape(1, -1).astype(np.float64)


class Ordinal(Logit):
    """Proportional odds: logit P(class >= k) = score - cut k.

    Cut 1 is zero. The last coefficients are the logarithms of the gaps between cuts, so that every draw keeps order.
    With u and v the score less a class's lower and upper cut, its chance is expit(u) expit(-v) (1 - exp(-gap)).
    """

    def __init__(self, counts: Indices, terms: int) -> None:
        below = counts.cumsum()[:-1]
        cuts = np.log(below / (counts.sum() - below))
        self.start = np.r_[-cuts[0], np.zeros(terms - 1), np.log(np.diff(cuts))][None]
        self.term = np.r_[np.arange(terms), np.full(len(cuts) - 1, -1)][None]
        self.favours = np.full_like(self.term, -1)

    @staticmethod
    def _parts(design: Design, coefficients: Doubles) -> tuple[Design, Doubles, Design]:
        gaps = np.exp(coefficients[0, len(design) :].clip(-LARGEST_LOGIT, 5))
        cuts = np.concatenate([[-np.inf, 0], gaps.cumsum(), [np.inf]], dtype=np.float32)
        return coefficients[0, : len(design)].astype(np.float32) @ design, gaps, cuts

    def chances(self, design: Design, coefficients: Doubles) -> Design:
        score, gaps, cuts = self._parts(design, coefficients)
        chances = expit(score - cuts[:-1, None]) * expit(cuts[1:, None] - score)
        chances[1:-1] *= -np.expm1(-gaps)[:, None]
        return chances

    def derivatives(self, design: Design, classes: Indices, coefficients: Doubles) -> tuple[Doubles, Doubles]:
        score, gaps, cuts = self._parts(design, coefficients)
        count, terms = len(gaps) + 2, len(design)
        under, over = expit(cuts[classes] - score), expit(score - cuts[classes + 1])
        lower, upper = under * (1 - under), over * (1 - over)
        at_cut = np.zeros((count + 1, len(classes)), np.float32)
        respondents = np.arange(len(classes))
        at_cut[classes, respondents], at_cut[classes + 1, respondents] = lower, upper
        crossed = (at_cut[2:-1] @ design.T).astype(np.float64)
        by_cut = np.bincount(classes + 1, over, count + 1) - np.bincount(classes, under, count + 1)
        sizes = np.bincount(classes, minlength=count)[1:-1]
        moves = np.tri(len(gaps)) * gaps  # [cut, log gap]
        ratio = gaps / np.expm1(gaps)

        information = np.empty((terms + len(gaps),) * 2)
        information[:terms, :terms] = weighted_products(design, lower + upper)
        information[terms:, :terms] = -moves.T @ crossed
        information[:terms, terms:] = information[terms:, :terms].T
        information[terms:, terms:] = (moves.T * crossed[:, 0]) @ moves + np.diag(sizes * ratio * (ratio + gaps))
        gradient = np.concatenate([design @ (under - over), by_cut[2:-1] @ moves + sizes * ratio])
        return information[None], gradient[None]
