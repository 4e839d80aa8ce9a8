"""The type to propose for numbered answers, which may be a scale or mere codes."""

from collections.abc import Mapping

import polars as pl

from gerbil.data.entries import read_entries
from gerbil.discovery.scales import Order, order_by_association
from gerbil.table.model import Model
from gerbil.table.planning.inference import MAX_ORDINAL_LEVELS, is_code_name

from ...reading import Metadata
from ...reading.columns.measures import MOST_LEVELS


def reconsider_orders(sample: pl.DataFrame, model: Model, items: Mapping[str, Metadata]) -> dict[str, tuple[str, str]]:
    """A type and its reason for the items whose name, label or associations speak against the run's inference.

    A type in a config is never questioned again, so a doubt has to be settled or shown here.
    """
    entries = {name: read_entries(name, sample.get_column(name).alias(""), model.survey) for name in model.plan.indices}
    answers = {name: each.values for name, each in entries.items() if each.values.dtype.is_numeric()}
    kinds = {name: kind for name, kind in model.types.items() if name in answers and _may_be_either(name, kind, model)}
    levels = {
        name: answers[name].drop_nulls().unique().cast(pl.Float64) for name in kinds if items[name].measure != "ordinal"
    }
    whole = {name: found for name, found in levels.items() if (found == found.round()).all()}
    verdicts = order_by_association(answers, [name for name in whole if len(whole[name]) <= MOST_LEVELS])
    proposed = {
        name: _reconsider(name, kinds[name], model, items[name], found, verdicts.get(name))
        for name, found in whole.items()
    }
    return {name: each for name, each in proposed.items() if each}


def _may_be_either(name: str, kind: str, model: Model) -> bool:
    has_role = name == model.survey.weight or model.survey.in_design(name)
    return kind in ("ordinal", "categorical", "continuous", "semicontinuous") and not has_role


def _reconsider(
    name: str, kind: str, model: Model, item: Metadata, levels: pl.Series, verdict: Order | None
) -> tuple[str, str] | None:
    if model.survey.variable(name).type:  # by its labels
        rising = kind == "categorical" and verdict == "ordered" and item.measure != "nominal"
        return ("ordinal", "other items rise or fall with its codes; else make it categorical") if rising else None
    is_count = (levels == 0).any() or (levels < 0).any()
    if verdict == "unordered" and kind == "ordinal" and not is_count:
        return "categorical", "other items do not follow the order of its codes; if it is a scale, make it ordinal"
    if not (is_code_name(name) or (is_code_name(item.label or "") and len(levels) <= MAX_ORDINAL_LEVELS)):
        return None
    if verdict == "ordered":
        return kind, "named like unordered codes, but other items follow its order; else make it categorical"
    if len(levels) > MOST_LEVELS:
        return (
            kind,
            f"CHECK: named like codes; if its {len(levels)} numbers have no order, make it categorical or ignore",
        )
    check = "CHECK: " * (len(levels) > MAX_ORDINAL_LEVELS)
    return (
        "categorical",
        f"{check}named like unordered codes; if its {len(levels)} numbers have an order, make it {kind}",
    )
