"""Warnings that point at the user's own line."""

import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[2] / "_")[:-1]


def warn(message: str) -> None:
    level = 2
    frame = sys._getframe(1)
    # A dataclass's __init__ is compiled from a string.
    while frame.f_back and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or (frame.f_code.co_filename, frame.f_code.co_name) == ("<string>", "__init__")
    ):
        level += 1
        frame = frame.f_back
    warnings.warn(message, stacklevel=level)
