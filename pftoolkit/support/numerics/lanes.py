"""What formulas use to work on `LANES` numbers at once; see `formulas.py`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pftoolkit.support.numerics.formulas import LANES as LANES
from pftoolkit.support.numerics.formulas import Span, formula
from pftoolkit.support.numerics.jit import REGISTER_LANES

# In a formula, `LANES` numbers or a single one. The type checker cannot follow them into kernels.
Lanes = Any
LANE_NUMBERS = np.arange(LANES, dtype=np.float32)
_PLACES = np.arange(LANES)


class Complex(NamedTuple):
    """Complex numbers as their two parts, each of which may be lanes."""

    real: Lanes
    imag: Lanes

    def __add__(self, other: "Complex") -> "Complex":  # type: ignore[override]
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Any) -> "Complex":  # type: ignore[override]
        """By another, or by a real number that stands on the right."""
        if not isinstance(other, Complex):
            return Complex(self.real * other, self.imag * other)
        real = self.real * other.real - self.imag * other.imag
        return Complex(real, self.real * other.imag + self.imag * other.real)

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def times_i(self) -> "Complex":
        return Complex(-self.imag, self.real)

    def power(self) -> Lanes:
        return self.real * self.real + self.imag * self.imag


def lanes_from(first: Lanes, stop: Lanes = None, n_lanes: int = LANES) -> Any:
    """An index along an array's last axis: `row[lanes_from(i)]` copies `row[i : i + LANES]`.

    The places from `stop` on read as zero, and are not written. With more lanes, a formula works on
    several registers at once, which hides the wait for each result.
    """
    return Span(first, stop, n_lanes)


def register_from(first: Lanes) -> Any:
    """Like `lanes_from`, for as many lanes as one of this processor's registers holds."""
    return lanes_from(first, n_lanes=REGISTER_LANES)


def whole_lanes(count: int) -> int:
    """The least multiple of `LANES` that is at least `count`."""
    return -(-count // LANES) * LANES


@formula
def zeros(count: int, n_lanes: int = LANES) -> list[Lanes]:
    """So many float32 lanes of zero, with which a kernel can start its sums."""
    return [np.zeros(n_lanes, np.float32)] * count


def as_type(number: Lanes, dtype: type) -> Lanes:
    """Like `astype`, but it also takes a whole number that was written out in the kernel."""
    return dtype(number) if isinstance(number, int) else number.astype(dtype)


def unsigned(index: Lanes) -> Any:
    """An index that is known not to be negative, which spares each reading a test for that."""
    return as_type(index, np.uint64)


def prefetch(array: Any, *index: Lanes) -> None:
    """Ask for a place that will soon be read, where the processor could not foresee that."""
    array.prefetch(*index)


def shifted(first: Lanes, second: Lanes, by: int) -> Lanes:
    """The lanes that begin `by` places into `first`, and run on into `second`."""
    return first.shuffled_with(second, _PLACES + by)


def unzipped(first: Lanes, second: Lanes) -> tuple[Lanes, Lanes]:
    """The even and the odd places of `first` followed by `second`."""
    return first.shuffled_with(second, 2 * _PLACES), first.shuffled_with(second, 2 * _PLACES + 1)


def transposed(rows: Sequence[Lanes]) -> Sequence[Lanes]:
    """The columns of a square of `LANES` rows.

    In every square of two blocks by two, the upper right block changes places with the lower left.
    The blocks double in size until they are half of the whole.
    """
    rows = list(rows)
    size = 1
    while size < LANES:
        is_right = (_PLACES & size) > 0
        new_upper = np.where(is_right, LANES + _PLACES - size, _PLACES)
        for i in np.flatnonzero(~is_right):
            upper = rows[i]
            lower = rows[i + size]
            rows[i] = upper.shuffled_with(lower, new_upper)
            rows[i + size] = upper.shuffled_with(lower, new_upper + size)
        size *= 2
    return rows


def lane_total(values: Lanes) -> Lanes:
    """The sum over the lanes, as a single number."""
    by = LANES // 2
    while by:
        values = values + shifted(values, values, by)
        by //= 2
    return values.first_lane()
