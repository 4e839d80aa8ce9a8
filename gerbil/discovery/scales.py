"""Whether numbered answers have an order: by their labels, and by how they go with the other items."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import polars as pl
from numpy.typing import NDArray

Order = Literal["ordered", "unordered"]

GRADED = re.compile(
    r"\d|\b(\w*agree|\w*satisfied|\w*likely|\w*important|strongly|very|somewhat|slightly|fairly|quite|extremely"
    r"|moderate\w*|excellent|good|fair|poor|bad|never|rarely|seldom|sometimes|often|always|low|medium|high|mild|severe"
    r"|better|worse|same|more|less|a lot|a little|not at all|daily|weekly|monthly|yearly|once|twice|every|several"
    r"|the time|normal|(under|over)weight)\b",
    re.IGNORECASE,
)
AMOUNT = re.compile(
    r"(?P<sign>[<>]?)=? ?(?P<number>\d+(\.\d+)?)(?P<span> ?\+| ?[-\u2013] ?\d+(\.\d+)?)?(?P<unit> ?[^\W\d]*)"
)
MOST_ROWS, MOST_PREDICTORS = 20_000, 200
RECODING = 0.9  # a correlation from which another item is the same question again
FEWEST_FOR_ORDER = 5  # levels: K of them fall in order by chance with probability 2 / K!
MOST_MISFIT, LEAST_MISFIT = 0.02, 0.25  # of a scale, and of codes


def labels_are_graded(labels: Sequence[str]) -> bool:
    """`labels` are those of the answers, in the order of their codes."""
    # Many labels repeat their code: "3. Divorced".
    texts = [re.sub(r"^\W*\d+[.):\]=]? +(?=[^\W\d])(?!(to|or|and|times?|years?|days?)\b)", "", each) for each in labels]
    return sum(bool(GRADED.search(text)) for text in texts) >= 0.7 * len(texts) or _is_bipolar(texts)


def _is_bipolar(labels: Sequence[str]) -> bool:
    """In any language, such a scale repeats one stem throughout, and one qualifier at equal distances from its ends."""
    half = len(labels) // 2
    pairs = [(labels[k].casefold(), labels[-1 - k].casefold()) for k in range(half)]
    outer = [label for pair in pairs for label in pair]
    size = 2 if re.search(r"[\u3040-\ud7af]", outer[0]) else 4  # Chinese, Japanese and Korean words are short
    stems = [stem for stem in _pieces(outer[0], size) if all(stem in label for label in outer)]
    if half < 2 or not stems:
        return False
    words = [[set(_pieces(label, 2) if size == 2 else re.findall(r"\w+", label)) for label in pair] for pair in pairs]
    for k, (first, last) in enumerate(words):
        elsewhere = {word for other in (*words[:k], *words[k + 1 :]) for word in other[0] & other[1]}
        if any(not any(stem in word for stem in stems) for word in (first & last) - elsewhere):
            return True
    return False


def _pieces(text: str, size: int) -> list[str]:
    return re.findall(rf"(?=([^\W\d]{{{size}}}))", text)


def order_by_numbers(levels: Sequence[Any]) -> list[str] | None:
    """Texts such as "<5", "5-9" and "10+" in order, if all are amounts in one unit."""
    if not all(isinstance(level, str) for level in levels) or not all(found := list(map(AMOUNT.fullmatch, levels))):
        return None
    amounts = [each for each in found if each]
    places = [(float(each["number"]), ("<" not in each["sign"]) + (">" in each["sign"])) for each in amounts]
    is_bracket = any(each["sign"] or each["span"] for each in amounts)
    one_unit = len({each["unit"].strip().removesuffix("s") for each in amounts} - {""}) <= 1
    if not (is_bracket and one_unit) or len(set(places)) < len(places):
        return None
    return [level for _, level in sorted(zip(places, levels, strict=True))]


def order_by_association(answers: Mapping[str, pl.Series], names: Sequence[str]) -> dict[str, Order]:
    """A verdict for each of `names` whose relations to the other `answers` (numbers or null) are strong enough for one.

    The other items are combined into the score that differs most between an item's levels: the first singular vector of
    their standardised level means. On a scale, the score's mean m_k rises or falls with the code k. The misfit is
    sum n_k (m_k - f_k)^2 / sum n_k (m_k - m)^2, where f is the closest monotone sequence.
    """
    step = -(-max(map(len, answers.values()), default=1) // MOST_ROWS)
    columns = {name: values.gather_every(step) for name, values in answers.items()}
    fullest = sorted(columns, key=lambda name: columns[name].null_count())[:MOST_PREDICTORS]
    if not names or len(fullest) < 2:
        return {}
    ranks = np.array([_centred_ranks(columns[name]) for name in fullest]).T
    verdicts = {}
    for name in names:
        levels = columns[name].drop_nulls().rank("dense").to_numpy().astype(np.intp) - 1
        if len(levels) and levels.max() >= 2:
            verdicts[name] = _judge(levels, ranks[columns[name].is_not_null().to_numpy()])
    return {name: verdict for name, verdict in verdicts.items() if verdict}


def _centred_ranks(values: pl.Series) -> NDArray[np.float64]:
    ranks = values.rank().cast(pl.Float64)
    return (ranks - (ranks.count() + 1) / 2).fill_null(0).to_numpy()


def _judge(levels: NDArray[np.intp], others: NDArray[np.float64]) -> Order | None:
    from scipy.optimize import isotonic_regression  # slow to load, and seldom needed

    counts, varying = np.bincount(levels), others[:, np.ptp(others, axis=0) > 0]
    others = (varying - varying.mean(0)) / varying.std(0)
    indicators = (levels == np.arange(len(counts))[:, None]).astype(np.float64)
    scaled_means = indicators @ others / np.sqrt(counts)[:, None]
    chi_squares = (scaled_means**2).sum(0)  # on K - 1 degrees of freedom, were there no association
    telling = (chi_squares > _beyond_chance(len(counts))) & (chi_squares < RECODING**2 * len(levels))
    if not telling.any():
        return None
    score = others[:, telling] @ np.linalg.svd(scaled_means[:, telling], full_matrices=False)[2][0]
    means = indicators @ score / counts / score.std()
    fits = [isotonic_regression(means, weights=counts, increasing=rising).x for rising in (True, False)]
    fit = min(fits, key=lambda each: counts @ (means - each) ** 2)
    misfit, total = counts @ (means - fit) ** 2, counts @ means**2
    if misfit > max(LEAST_MISFIT * total, _beyond_chance(len(counts))):
        return "unordered"
    steps = len(np.unique(fit))
    return "ordered" if misfit < MOST_MISFIT * total and steps >= max(FEWEST_FOR_ORDER, len(counts) / 2) else None


def _beyond_chance(levels: int) -> float:
    """About the chi-square that is exceeded once in a million."""
    return 25 + 2.2 * levels
