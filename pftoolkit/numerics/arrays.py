"""The type of an array, and arrays laid out for vector loops or for even sampling."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# One number, or an array of them that broadcasts against the other arguments.
Values = float | Array
# For a formula that gives back whichever type it was given.
Same = TypeVar("Same", float, np.float32, Array)

_GOLDEN_FRACTION = 0.618034


def golden_sequence(count: int) -> Array:
    """Numbers from 0 to 1 that fill the interval evenly, and never fall into a period."""
    return np.arange(count) * _GOLDEN_FRACTION % 1


def aligned_rows(n_rows: int, length: int, dtype: type = np.float32) -> Array:
    """Zeros of four bytes whose rows each start on a cache line, so no vector straddles two."""
    stride = -(-length // 16) * 16
    spare: Array = np.zeros(n_rows * stride + 16, dtype=dtype)
    first = -spare.ctypes.data % 64 // 4
    return spare[first : first + n_rows * stride].reshape(n_rows, stride)[:, :length]
