"""Check the survey's keys and the `variables` and `model` blocks, as far as that is possible without the data."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import PurePath
from typing import Any, get_args

import numpy as np

from ..errors import InputError, nearest, nearest_key, refuse
from .bounds import bound_clashes, parse_bound, parse_bracket, with_bands
from .design import parse_replicate_weights
from .edits import parse_edits
from .expressions import parse
from .not_at_random import parse_not_at_random
from .options import METHODS
from .survey import Kind, Settings, Survey, Value, Variable

Parser = Callable[[Any], Any]


def _value(given: Any) -> Value:
    given = given.item() if isinstance(given, np.generic) else given
    for kind in (bool, int, float, str):
        if isinstance(given, kind) and (not isinstance(given, float) or math.isfinite(given)):
            return kind(given)
    raise InputError(f"must be text, a finite number, true or false, not {given!r}")


def parse_values(given: Any) -> tuple[Value, ...]:
    """A list of codes or levels. One value may stand for a list of one."""
    if isinstance(given, Mapping):
        raise InputError(f"must be a list, not {given!r}")
    return tuple(map(_value, given if isinstance(given, Iterable) and not isinstance(given, str) else [given]))


def _codes(given: Any) -> tuple[Value, ...]:
    """Codes for the whole file. These may list NaN or infinity, as YAML's `.nan` and `.inf`."""
    listed = list(given) if isinstance(given, list | tuple) else [given] if isinstance(given, float) else None
    if listed is None:
        return parse_values(given)
    return tuple(float(code) if isinstance(code, float) else _value(code) for code in listed)


def _levels(given: Any) -> tuple[Value, ...]:
    levels = parse_values(given)
    if not levels or len(set(levels)) < len(levels):
        raise InputError(f"must list each level once, not {list(levels)}")
    return levels


def _names(given: Any) -> tuple[str, ...]:
    return tuple(map(str, parse_values(given)))


def _number(given: Any) -> float:
    value = _value(given)
    if isinstance(value, str | bool):
        raise InputError(f"must be a number, not {given!r}")
    return value


def _share(given: Any) -> float:
    if not 0 <= _number(given) <= 0.5:
        raise InputError(f"must be a share from 0 to 0.5, not {given!r}")
    return float(given)


def _whole(least: int, given: Any) -> int:
    if isinstance(given, bool) or not isinstance(given, int | np.integer) or given < least:
        raise InputError(f"must be a whole number, at least {least}, not {given!r}")
    return int(given)


def _iterations(given: Any) -> int | str:
    try:
        return "auto" if given == "auto" else _whole(1, given)
    except InputError:
        raise InputError(f"must be 'auto' or a whole number, at least 1, not {given!r}") from None


def _switch(given: Any) -> bool:
    if not isinstance(given, bool | np.bool_):
        raise InputError(f"must be true or false, not {given!r}")
    return bool(given)


def _text(given: Any) -> str:
    if not isinstance(given, str) or not given.strip():
        raise InputError(f"must be text, not {given!r}")
    return str(given)


def _expression(given: Any) -> str:
    parse(_text(given))
    return str(given)


def _choice(choices: tuple[str, ...], given: Any) -> str:
    if not isinstance(given, str) or given not in choices:
        raise InputError(f"must be one of {', '.join(choices)}, not {given!r}. {nearest(given, choices)}")
    return str(given)


def _interactions(given: Any) -> str | tuple[str, ...]:
    if isinstance(given, str) and given in ("auto", "none"):
        return str(given)
    pairs = parse_values(given)
    if not all(isinstance(pair, str) and ":" in pair for pair in pairs):
        raise InputError(f'must be auto, none or a list of pairs such as ["sex:age", "age:age"], not {given!r}')
    return tuple(map(str, pairs)) or "auto"


def _column(given: Any) -> str:
    if isinstance(given, bool) or not isinstance(given, str | int | PurePath):
        raise InputError(f"must be one name, in quotes if YAML would read it as something else, not {given!r}")
    return str(given)


def _nested_columns(given: Any) -> tuple[str, ...]:
    names = tuple(map(_column, given if isinstance(given, list | tuple) else [given]))
    if len(set(names)) < len(names):
        raise InputError(f"must name each column once, outermost first, not {list(names)}")
    return names


def _id(given: Any) -> str | tuple[str, ...]:
    names = tuple(map(_column, given if isinstance(given, list | tuple) else [given]))
    if not names or len(set(names)) < len(names):
        raise InputError(f"must name one column, or several once each, not {list(names)}")
    return names if len(names) > 1 else names[0]


SURVEY_KEYS: dict[str, Parser] = {
    "id": _id,
    "wave": _column,
    "weight": _column,
    "cluster": _nested_columns,
    "strata": _column,
    "replicate_weights": parse_replicate_weights,
    "missing": _codes,
    "skipped": _codes,
    "add_absent_waves": _switch,
}
VARIABLE_KEYS: dict[str, Parser] = {
    "type": partial(_choice, (*get_args(Kind), "checkbox", "ignore")),
    "levels": _levels,
    "missing": parse_values,
    "skipped": parse_values,
    "mass": _number,
    "asked_if": _expression,
    "otherwise": _value,
    "constant": _switch,
    "per": lambda given: given if given is False else _column(given),
    "absorbing": _value,
    "derived": _expression,
    "predictors": _names,
    "exclude": _names,
    "method": _text,
    "not_at_random": parse_not_at_random,
    "min": parse_bound,
    "max": parse_bound,
    "bracket": parse_bracket,
    "censored_if": _expression,
    "values": partial(_choice, ("observed", "any")),
    "question": _column,
}
SETTING_KEYS: dict[str, Parser] = {
    "method": partial(_choice, METHODS),
    "imputations": partial(_whole, 1),
    "iterations": _iterations,
    "seed": partial(_whole, 0),
    "categories_as": partial(_choice, ("indicators", "latents")),
    "max_lag": partial(_whole, 0),
    "max_series_lag": partial(_whole, 0),
    "bootstrap": _switch,
    "holdout": _share,
    "interactions": _interactions,
    "from_last_run": partial(_choice, ("none", "start", "keep")),
    "learn_edits": _switch,
    "learn_skips": _switch,
}


def _parse_block(block: Mapping[Any, Any], keys: dict[str, Parser], where: str, problems: list[str]) -> dict[str, Any]:
    parsed = {}
    for key, given in block.items():
        if key not in keys:
            problems.append(f"{where} has the unknown key {key!r}. {nearest_key(key, keys)}")
        elif given is not None:
            try:
                parsed[key] = keys[key](given)
            except InputError as error:
                problems.append(f"{where}: `{key}` {error}")
    return parsed


def _clashes(variable: Variable) -> Iterable[str]:
    said = {key for key in VARIABLE_KEYS if getattr(variable, key) not in (None, ())}
    if variable.derived and (extra := said - {"derived", "type", "levels", "missing", "skipped"}):
        yield f"is derived, so it is computed and never imputed; remove `{min(extra)}`"
    if variable.type == "ignore" and (extra := said - {"type", "levels", "missing", "skipped"}):
        yield f"is ignored, so `{min(extra)}` would have no effect; remove one of the two"
    if variable.type in ("continuous", "semicontinuous") and (extra := said & {"levels", "absorbing"}):
        yield f"is {variable.type}, but `{min(extra)}` needs a binary, ordinal or categorical type"
    if "mass" in said and (variable.type not in (None, "semicontinuous") or said & {"levels", "absorbing"}):
        yield "has a `mass`, which only a semicontinuous variable takes"
    if variable.type == "checkbox" and (extra := said & {"levels", "otherwise", "absorbing", "derived"}):
        yield f"is a checkbox, which is ticked or blank; remove `{min(extra)}`, or make it binary"
    if "question" in said and variable.type != "checkbox":
        yield "has a `question`, which only a checkbox takes"
    if variable.type == "binary" and len(variable.levels or ()) > 2:
        yield "is binary but lists more than two `levels`; make it ordinal or categorical"
    if "otherwise" in said and "asked_if" not in said:
        yield "has `otherwise` but no `asked_if` to say when it applies"
    yield from bound_clashes(variable)
    if variable.per and ("absorbing" in said or variable.type == "checkbox"):
        yield "cannot be `per` a cluster and also `absorbing` or a checkbox; remove one"
    if variable.constant and "absorbing" in said:
        yield "cannot be both `constant` and `absorbing`; remove one"
    if variable.predictors is not None and variable.exclude:
        yield "takes `predictors` (only these) or `exclude` (all but these), not both"
    for first, second in (("missing", "skipped"), ("levels", "missing"), ("levels", "skipped")):
        if both := [value for value in getattr(variable, first) or () if value in (getattr(variable, second) or ())]:
            yield f"lists {both[0]!r} under both `{first}` and `{second}`; keep it under one"


def parse_variables(block: Mapping[Any, Any] | None) -> dict[str, Variable]:
    """The `variables` block. Raises one error with every problem, one a line."""
    if not isinstance(block, Mapping | None):
        raise InputError(f"`variables` must map column names to types, such as {{job: categorical}}, not {block!r}")
    problems: list[str] = []
    variables = {}
    for name, entry in (block or {}).items():
        where = f"Variable {str(name)!r}"
        keys = entry if isinstance(entry, Mapping) else {"type": entry}
        variables[str(name)] = variable = Variable(**_parse_block(keys, VARIABLE_KEYS, where, problems))
        problems += [f"{where} {clash}." for clash in _clashes(variable)]
    refuse(problems)
    return with_bands(variables)


def parse_survey(
    block: Mapping[str, Any], variables: Mapping[Any, Any] | None, prefix: str = "", edits: Any = None
) -> Survey:
    """The keys of `input` that are not about files, which errors name with a `prefix`, and the `variables` block."""
    problems = []
    parsed: dict[str, Any] = {}
    for key, given in block.items():
        try:
            parsed |= {} if given is None else {key: SURVEY_KEYS[key](given)}
        except InputError as error:
            problems.append(f"`{prefix}{key}` {error}.")
    refuse(problems)
    return Survey(**parsed, variables=parse_variables(variables), edits=parse_edits(edits))


def parse_settings(block: Mapping[Any, Any] | None) -> Settings:
    """The `model` block. Raises one error with every problem, one a line."""
    if not isinstance(block, Mapping | None):
        raise InputError(f"`model` must map settings to values, such as {{imputations: 5}}, not {block!r}")
    problems: list[str] = []
    settings = Settings(**_parse_block(block or {}, SETTING_KEYS, "The model", problems))
    refuse(problems)
    return settings
