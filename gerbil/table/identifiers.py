"""An `id` of several columns, such as household and line, as one value for each respondent."""

from collections.abc import Iterable

import polars as pl

from ..spec.expressions import named
from ..spec.survey import Survey

SEPARATOR = "/"


def respondent_key(survey: Survey) -> pl.Expr:
    """The id column itself, or its columns as one text such as "12/3". The expression is named "id"."""
    if len(survey.ids) == 1:
        return named(survey.ids[0]).alias("id")
    return joined(map(named, survey.ids)).alias("id")


def joined(columns: Iterable[pl.Expr]) -> pl.Expr:
    parts = (column.cast(pl.String).str.replace_all(rf"[\\{SEPARATOR}]", r"\$0") for column in columns)
    return pl.concat_str(parts, separator=SEPARATOR)


def id_name(survey: Survey) -> str:
    """For messages, spelt as its values are."""
    return SEPARATOR.join(survey.ids)
