"""Calling a user's function, so that whatever goes wrong in it is laid at its door."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pftoolkit.support.numerics.arrays import Array, golden_sequence


def name_of(function: Any) -> str:
    if isinstance(function, partial):
        return name_of(function.func)
    return getattr(function, "__name__", type(function).__name__)


@dataclass(frozen=True)
class UserFunction:
    """A function with the words that errors use for it.

    Attributes:
        role: what it was given as, such as "envelope".
        usage: what it takes and returns, as the end of a sentence that begins "it must".
    """

    function: Callable[..., Any]
    role: str
    usage: str

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ValueError(
                f"{self.role} needs a function, got {type(self.function).__name__}; pass the "
                f"function itself, without calling it. It must {self.usage}"
            )

    def __call__(self, *arguments: Any) -> Array:
        """Its result, as an array of finite numbers."""
        return self._finite(self._numbers(arguments))

    def real(self, *arguments: Any, shapes: list[tuple[int, ...]]) -> Array:
        """Its result, which must be real and have one of these `shapes`."""
        return self._finite(self._real(arguments, shapes))

    def real_rows(self, calls: Iterable[tuple[Any, ...]], length: int) -> Array:
        """`real` for each of many `calls`, which are quicker to check together."""
        return self._finite(np.array([self._real(each, [(length,)]) for each in calls], float))

    def _numbers(self, arguments: tuple[Any, ...]) -> Array:
        try:
            result = self.function(*arguments)
            values = np.asarray(result)
        except Exception as error:
            raise self.refusal(f"raised {type(error).__name__}: {error}") from error
        if values.dtype.kind not in "biufc":
            raise self.refusal(f"returned {type(result).__name__}, which holds no numbers")
        return values

    def _real(self, arguments: tuple[Any, ...], shapes: list[tuple[int, ...]]) -> Array:
        values = self._numbers(arguments)
        if values.dtype.kind == "c":
            raise self.refusal("returned complex numbers")
        if values.shape not in shapes:
            raise self.refusal(f"returned the shape {values.shape} in place of {shapes[0]}")
        return values

    def _finite(self, values: Array) -> Array:
        if not np.isfinite(values).all():
            raise self.refusal("returned NaN or infinity")
        return values

    def refusal(self, fault: str) -> ValueError:
        return ValueError(f"{self.role} ({name_of(self.function)}) {fault}; it must {self.usage}")

    def described(self, sample: Array) -> str:
        """Its name, and a checksum of a `sample` of its results that tells it from another."""
        values = sample.astype(complex).ravel().view(float)
        checksum = np.sum((np.abs(values) + values / 2) * golden_sequence(values.size))
        return f"{name_of(self.function)} (checksum {checksum:.5g})"
