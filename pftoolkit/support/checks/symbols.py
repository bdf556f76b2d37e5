"""Units as people write them in a heading, in a cell or in an attribute."""

import math
from typing import NamedTuple


class Symbol(NamedTuple):
    unit: str  # the package's unit of this kind
    size: float  # in that unit


_SPELLINGS = {
    Symbol("Hz", 1.0): "Hz hz HZ hertz",
    Symbol("Hz", 1e-6): "uHz µHz μHz",
    Symbol("Hz", 1e-3): "mHz",
    Symbol("Hz", 1e3): "kHz khz KHz",
    Symbol("Hz", 1e6): "MHz",
    Symbol("Hz/s", 1.0): "Hz/s hz/s",
    Symbol("Hz/s", 1e-9): "nHz/s",
    Symbol("Hz/s^2", 1.0): "Hz/s^2 Hz/s2",
    Symbol("s", 1.0): "s sec secs second seconds",
    Symbol("s", 1e-3): "ms",
    Symbol("s", 60.0): "min minute minutes",
    Symbol("s", 3600.0): "h hr hrs hour hours",
    Symbol("s", 86400.0): "d day days",
    Symbol("rad", 1.0): "rad radian radians",
    Symbol("rad", math.pi / 180): "deg degree degrees °",
    Symbol("rad", math.pi / 12): "hourangle",
}
_SYMBOLS = {word: symbol for symbol, words in _SPELLINGS.items() for word in words.split()}
_HOUR = _SYMBOLS["h"]


def symbol_of(text: str) -> Symbol | None:
    """Case matters only where it must, as between mHz and MHz."""
    return _SYMBOLS.get(text) or _SYMBOLS.get(text.lower())


def size_in(text: str, unit: str) -> float | None:
    """The size of the unit `text` in our `unit`, or None if it is unknown or of another kind."""
    symbol = symbol_of(text)
    if symbol == _HOUR and unit == "rad":  # of right ascension
        symbol = _SYMBOLS["hourangle"]
    return symbol.size if symbol is not None and symbol.unit == unit else None
