"""Warnings that point at the user's own line."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

import xarray

# xarray calls our guards, so its lines are no more the user's than ours are.
# The same goes for contextlib, which wraps some of our functions.
_LIBRARIES = (
    f"{Path(__file__).parents[2]}{os.sep}",
    f"{Path(xarray.__file__).parent}{os.sep}",
    contextlib.__file__,
)


_HELD: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


@contextlib.contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Our warnings in this thread go into a list. Python's own catching is not safe in threads."""
    held: list[str] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def warn(message: str) -> None:
    if (held := _HELD.get()) is not None:
        return held.append(message)
    level = 2
    frame = sys._getframe(1)
    # A dataclass's __init__ is compiled from a string.
    while frame.f_back and (
        frame.f_code.co_filename.startswith(_LIBRARIES)
        or (frame.f_code.co_filename, frame.f_code.co_name) == ("<string>", "__init__")
    ):
        level += 1
        frame = frame.f_back
    warnings.warn(message, stacklevel=level)
