"""A child process's standard input is a pipe that closes however its parent ends, even by SIGKILL."""

import os
from typing import BinaryIO


def take_lifeline() -> BinaryIO:
    """The pipe, moved off standard input: on Windows, a read that waits there blocks the loading of libraries."""
    pipe = os.fdopen(os.dup(0), "rb", buffering=0)
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    return pipe
