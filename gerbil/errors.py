"""The error that blames the input, not the program."""

from collections.abc import Callable, Iterable
from difflib import get_close_matches
from functools import wraps
from inspect import signature
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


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
    """A sentence that offers the valid name closest to a mistyped one."""
    names = {str(candidate).lower(): str(candidate) for candidate in valid}
    match = get_close_matches(str(name).lower(), names, n=1, cutoff=0)
    return f"Did you mean {names[match[0]]!r}?" if match else ""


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
        refuse(f"`{function.__name__}` has no argument {name!r}. {nearest(name, known)}" for name in unknown)
        return function(*arguments, **keywords)

    return checked
