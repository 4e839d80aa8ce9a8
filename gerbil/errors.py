"""The error that blames the input, not the program."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The data or the settings are at fault. The message names the column, the cause and the remedy."""


def nearest(name: object, valid: Iterable[object]) -> str:
    """A sentence that offers the valid name closest to a mistyped one."""
    names = {str(candidate).lower(): str(candidate) for candidate in valid}
    match = get_close_matches(str(name).lower(), names, n=1, cutoff=0)
    return f"Did you mean {names[match[0]]!r}?" if match else ""


def refuse(problems: Iterable[str]) -> None:
    """Raise one error with all the problems, one a line, if there are any."""
    if lines := list(dict.fromkeys(problems)):
        raise InputError("\n".join(lines))
