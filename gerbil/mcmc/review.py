"""What there is to say about a model once its chains have run."""

from collections.abc import Iterable

from ..data.plan import Change
from ..methods.interface import Arrays, Method
from .convergence import Traces, unsettled_items


def review_chains(method: Method, endings: Iterable[Arrays], traces: Traces) -> tuple[Change, ...]:
    """The method's own changes, each finding in the imputations' last parameters once, and what has not converged."""
    reviews: dict[tuple[str, str], Change] = {}
    for change in (change for parameters in endings for change in method.review(parameters)):
        reviews.setdefault((change.item, change.change), change)
    return (*method.changes, *reviews.values(), *unsettled_items(method, traces))
