"""Markers: values of a predictor that (almost) only those hold who did not answer a column.

No answer tells what such a value does to that column, so its equation must not ask.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .cells import ABSENT, SKIPPED, Codes

LEVERAGE = 100  # a term is left out if its mean square beyond the answers is this many times that among them


@dataclass(frozen=True)
class Marker:
    """What the equation of `target` may not learn from `column`. With neither codes nor a span, that is anything."""

    target: int
    column: int
    codes: tuple[int, ...] = ()  # these count as no value; SKIPPED stands for any blank that stays blank
    partners: tuple[tuple[int, int], ...] = ()  # but only where each of these columns holds that code
    span: tuple[int, int] | None = None  # the codes that have answers; beyond them, only a straight line goes on
    respondents: int = 0  # that it marks

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Marker":
        span, partners = fields["span"] and tuple(fields["span"]), tuple(map(tuple, fields["partners"]))
        return cls(fields["target"], fields["column"], tuple(fields["codes"]), partners, span, fields["respondents"])

    @property
    def whole(self) -> bool:
        return not self.codes and self.span is None

    def marks(self, codes: Codes) -> NDArray[np.bool_]:
        """The respondents for whom the column counts as having no value."""
        marked = np.isin(codes[self.column], (*self.codes, *[ABSENT] * (SKIPPED in self.codes)))
        for column, code in self.partners:
            marked &= codes[column] == code
        return marked


def estimable_terms(terms: NDArray[np.floating], counts: NDArray[np.int64], span: tuple[int, int]) -> NDArray[np.bool_]:
    """Which of a column's terms [term, code] to keep. The first is the straight line, and stays.

    Each other term is regressed on those kept so far, within the span. If what is left of it lies beyond the span, the
    answers cannot tell its coefficient.
    """
    inside = (np.arange(len(counts)) >= span[0]) & (np.arange(len(counts)) <= span[1])
    within, beyond = (counts * side / max((counts * side).sum(), 1) for side in (inside, ~inside))
    basis, kept = [np.ones(len(counts))], np.ones(len(terms), np.bool_)
    for k, term in enumerate(terms):
        left = term.astype(np.float64)
        for unit in basis:
            left = left - (within * unit) @ left * unit
        size = within @ left**2
        kept[k] = k == 0 or beyond @ left**2 <= LEVERAGE * size + 1e-10
        if kept[k] and size > 1e-10:
            basis.append(left / np.sqrt(size))
    return kept
