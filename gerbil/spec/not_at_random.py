"""The assumption that an item's gaps are not at random, as the user declares it."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, TypedDict

from ..errors import InputError
from .expressions import parse

LONGEST_SHIFT = 10  # standard deviations


class NotAtRandom(TypedDict):
    shift: float  # in standard deviations of the item's latent variable
    where: str | None  # the rows whose imputed cells move; None for all


def parse_not_at_random(given: Any) -> NotAtRandom:
    if not isinstance(given, Mapping) or "shift" not in given or not set(given) <= {"shift", "where"}:
        raise InputError(f"must be like {{shift: 0.5}}, with an optional `where`, not {given!r}")
    shift, where = given["shift"], given.get("where")
    if isinstance(shift, bool) or not isinstance(shift, Real) or not math.fabs(shift) <= LONGEST_SHIFT:
        raise InputError(
            f"needs a `shift` from -{LONGEST_SHIFT} to {LONGEST_SHIFT}, not {shift!r}. "
            "It is in standard deviations, not in the item's own units"
        )
    if where is not None:
        if not isinstance(where, str):
            raise InputError(f"needs a condition as its `where`, such as \"reason = 'refused'\", not {where!r}")
        parse(where)
    return {"shift": float(shift), "where": where}


def in_words(name: str, assumed: NotAtRandom) -> str:
    where = f" where {assumed['where']}" if assumed["where"] else ""
    direction = "lower" if assumed["shift"] < 0 else "higher"
    return (
        f"the missing values of {name}{where} were {abs(assumed['shift']):g} standard deviations "
        f"{direction}, on its latent scale, than those of like respondents who answered"
    )
