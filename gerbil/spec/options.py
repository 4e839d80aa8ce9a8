"""Which methods honour which options. A method refuses any other by name, so that none is ever ignored."""

from collections.abc import Iterable, Iterator
from dataclasses import fields

from ..errors import refuse
from .survey import Settings, Survey, Variable

METHODS = ("gerbil", "chained", "hotdeck", "hybrid")
CAN_START = ("gerbil",)  # from another run's parameters

# Every field of the three classes has a line, so that a new option cannot be forgotten.
HONOURED_BY: dict[type, dict[str, tuple[str, ...]]] = {
    Survey: {
        "id": METHODS,
        "wave": METHODS,
        "weight": METHODS,
        "cluster": METHODS,
        "strata": METHODS,
        "replicate_weights": METHODS,
        "missing": METHODS,
        "skipped": METHODS,
        "add_absent_waves": METHODS,
        "variables": METHODS,
        "edits": METHODS,
    },
    Variable: {
        "type": METHODS,
        "levels": METHODS,
        "missing": METHODS,
        "skipped": METHODS,
        "mass": METHODS,
        "asked_if": METHODS,
        "otherwise": METHODS,
        "constant": METHODS,
        "per": METHODS,
        "absorbing": METHODS,
        "derived": METHODS,
        "predictors": METHODS,
        "exclude": METHODS,
        "method": ("chained", "hybrid"),
        "not_at_random": ("gerbil",),
        "absent_waves": METHODS,
        "min": METHODS,
        "max": METHODS,
        "bracket": METHODS,
        "censored_if": METHODS,
        "values": METHODS,
        "question": METHODS,
    },
    Settings: {
        "method": METHODS,
        "imputations": METHODS,
        "iterations": METHODS,
        "seed": METHODS,
        "categories_as": ("gerbil",),
        "max_lag": METHODS,
        "max_series_lag": METHODS,
        "bootstrap": ("hotdeck",),
        "holdout": METHODS,
        "interactions": ("gerbil", "chained"),
        "from_last_run": METHODS,
        "learn_edits": METHODS,
        "learn_skips": METHODS,
    },
}


def _unhonoured(declared: Survey | Variable | Settings, method: str, whose: str = "") -> Iterator[str]:
    default = type(declared)()
    for option in (field.name for field in fields(declared)):
        owners = HONOURED_BY[type(declared)][option]
        if method not in owners and getattr(declared, option) != getattr(default, option):
            yield (
                f"Method {method} cannot honour `{option}`{whose}. "
                f"Leave it out, or set `model.method` to {' or '.join(owners)}."
            )


def refuse_unhonoured(survey: Survey, settings: Settings, items: Iterable[str]) -> None:
    """`items` are the columns in the model."""
    method = settings.method
    problems = [*_unhonoured(survey, method), *_unhonoured(settings, method)]
    if settings.from_last_run == "start" and method not in CAN_START:
        problems.append(
            f"Method {method} cannot honour `from_last_run: start`. "
            f"Use `keep` or `none`, or set `model.method` to {' or '.join(CAN_START)}."
        )
    if settings.from_last_run == "keep" and any(variable.not_at_random for variable in survey.variables.values()):
        problems.append(
            "`from_last_run: keep` cannot honour `not_at_random`, which draws a respondent's other gaps again. "
            "Use `start`, or try the shift with `gerbil sensitivity`."
        )
    refuse(problems + [each for name in items for each in _unhonoured(survey.variable(name), method, f" of {name!r}")])
