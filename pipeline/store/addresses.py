"""Paths and URLs as text: how they are compared on any system, and shown without their secrets."""

import os
import re
from typing import Any

_CREDENTIALS = re.compile(r"://[^/\s]*@")
_QUERY = re.compile(r"(https?://[^\s?]*)\?[^\s'\"]*")


def redact(text: str) -> str:
    """Without the passwords and tokens of any URL in it."""
    return _QUERY.sub(r"\1", _CREDENTIALS.sub("://", text))


def slashed(path: str) -> str:
    """With / between folders, which Windows takes too."""
    return path if "://" in path else path.replace(os.sep, "/")


def comparable(path: str) -> str:
    """Equal for two spellings of one absolute path. Windows ignores case."""
    return path if "://" in path else slashed(os.path.normcase(path))


def plain(value: Any) -> Any:
    """As JSON can hold it, and without the passwords and tokens that URLs may carry."""
    if isinstance(value, dict):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, int | float | None):
        return value
    return redact(str(value))
