"""The type of an array, and arrays laid out for vector loops or for even sampling."""

import math
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# One number, or an array of them that broadcasts against the other arguments.
Values = float | Array
# For a formula that gives back whichever type it was given.
Same = TypeVar("Same", float, np.float32, Array)

_GOLDEN_FRACTION = 0.618034
_CACHE_LINE = 64  # bytes


def golden_sequence(count: int) -> Array:
    """Numbers from 0 to 1 that fill the interval evenly, and never fall into a period."""
    return np.arange(count) * _GOLDEN_FRACTION % 1


def aligned(shape: tuple[int, ...], dtype: type = np.float32) -> Array:
    """Like `numpy.empty`, but it starts on a cache line, so that no vector straddles two."""
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    spare = np.empty(n_bytes + _CACHE_LINE, dtype=np.uint8)
    first = -spare.ctypes.data % _CACHE_LINE
    return spare[first : first + n_bytes].view(dtype).reshape(shape)


def aligned_rows(n_rows: int, length: int) -> Array:
    """Zeros in float32, whose rows each start on a cache line."""
    per_line = _CACHE_LINE // 4
    rows = aligned((n_rows, -(-length // per_line) * per_line))
    rows[:] = 0
    return rows[:, :length]
