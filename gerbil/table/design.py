"""Check the columns of the sample design against a table's names and types."""

from collections.abc import Iterator

import polars as pl

from ..errors import nearest
from ..spec.design import column_pattern
from ..spec.survey import Survey


def design_problems(schema: pl.Schema, survey: Survey) -> Iterator[str]:
    roles = [("cluster", name) for name in survey.cluster] + ([("strata", survey.strata)] if survey.strata else [])
    for role, name in roles:
        if name not in schema:
            yield f"The {role} column {name!r} is not in the data. {nearest(name, schema)}"
        elif schema[name].is_nested() or schema[name] == pl.Object:
            yield f"The {role} column {name!r} holds {schema[name]}; it needs numbers or text."
        elif name in (survey.wave, survey.weight) or (role == "strata" and name in (*survey.ids, *survey.cluster)):
            yield f"The {role} column {name!r} has another role in the design already. Give each role its own column."
    if survey.replicate_weights is None:
        return
    if survey.weight is None:
        yield "Replicate weights need the full sample's weight too. Name it as `weight`."
    replicates, scale = survey.replicates(schema), survey.replicate_weights["scale"]
    for pattern in survey.replicate_weights["columns"]:
        if pattern not in schema and not any(map(column_pattern((pattern,)).fullmatch, replicates)):
            yield f"No column of replicate weights matches {pattern!r}. {nearest(pattern, schema)}"
            return
    if len(replicates) < 2:
        yield f"`replicate_weights` finds only {replicates}, and a variance needs two or more. Correct its `columns`."
    elif wrong := [name for name in replicates if not schema[name].is_numeric()]:
        yield f"The replicate weight {wrong[0]!r} holds {schema[wrong[0]]}, not numbers. Narrow the pattern."
    elif isinstance(scale, list) and len(scale) != len(replicates):
        yield f"`replicate_weights` has {len(scale)} scales for {len(replicates)} columns. Give one, or one for each."
