"""The error that blames the input, not the program."""

from collections.abc import Callable, Iterable
from difflib import get_close_matches
from functools import wraps
from inspect import signature
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

OTHER_NAMES = {
    ("imputations",): "m nimpute add num_datasets n_imputations",
    ("iterations",): "maxit max_iter n_iter niter mcmciter nbiter burnin",
    ("seed",): "random_state random_seed rseed",
    ("min", "max"): "bounds range limits",
    ("min",): "lower minimum min_value",
    ("max",): "upper maximum max_value",
    ("missing",): "na na_values missing_values",
    ("asked_if",): "if where condition universe filter skip_if",
    ("derived",): "passive formula expression",
    ("wave",): "time ts",
    ("workers",): "n_jobs cores ncpus threads",
    ("separator",): "sep delimiter",
    ("join",): "merge",
}


class InputError(ValueError):
    """The data or the settings are at fault. The message names the column, the cause and the remedy.

    Examples
    --------
    >>> import gerbil
    >>> gerbil.impute(None, imputation=5)
    Traceback (most recent call last):
    gerbil.errors.InputError: `impute` has no argument 'imputation'. Did you mean 'imputations'?
    """


def nearest(name: object, valid: Iterable[object]) -> str:
    """A sentence that offers the valid name closest to a mistyped one, or nothing if none is close."""
    typed, names = str(name).lower(), {str(candidate).lower(): str(candidate) for candidate in valid}
    match = get_close_matches(typed, names, n=1, cutoff=0.6)
    match = match or [each for each in names if len(typed) > 2 and each.startswith(typed)]
    return f"Did you mean {names[match[0]]!r}?" if match else ""


def nearest_key(key: object, valid: Iterable[str]) -> str:
    """As `nearest`, but it knows what other programs call our keys, and lists them all rather than guess."""
    keys = list(valid)
    ours = next((names for names, others in OTHER_NAMES.items() if str(key).lower() in others.split()), ())
    if ours and set(ours) <= set(keys):
        return f"Did you mean {' and '.join(map(repr, ours))}?"
    return (not ours and nearest(key, keys)) or f"The choices are {', '.join(keys)}."


def refuse(problems: Iterable[str]) -> None:
    """Raise one error with all the problems, one a line, if there are any."""
    if lines := list(dict.fromkeys(problems)):
        raise InputError("\n".join(lines))


def refusing_unknown_keywords(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Makes a mistyped keyword an InputError that offers the nearest name, as a mistyped key of the config is."""
    known = signature(function).parameters

    @wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        unknown = (name for name in keywords if name not in known)
        refuse(f"`{function.__name__}` has no argument {name!r}. {nearest_key(name, known)}" for name in unknown)
        return function(*arguments, **keywords)

    return checked
