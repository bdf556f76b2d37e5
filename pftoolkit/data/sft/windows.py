"""Window functions, and the power that each leaves in the nearest bin."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array

WindowName = str | tuple[str, float]
_NAMES = ("unknown", "rectangular", "hann", "tukey")
# The SFT format's 16-bit code is 0, 1 or 2 for the first three, or 5001 + 5000 beta for Tukey.
_STEPS = 5000
_NEGLIGIBLE_TAPER = 0.01


@dataclass(frozen=True)
class Window:
    """`taper` is the tapered fraction of the SFT: Tukey's beta, and 1 for Hann."""

    name: str
    taper: float

    @classmethod
    def parse(cls, window: Any) -> "Window":
        """From "rectangular", "hann", "unknown" or ("tukey", beta)."""
        if isinstance(window, str) and window in _NAMES[:3]:
            return cls(window, float(window == "hann"))
        if isinstance(window, tuple | list) and len(window) == 2 and window[0] == "tukey":
            return cls(
                "tukey", checks.scalar("beta", checks.within("Tukey's beta", window[1], 0, 1))
            )
        raise ValueError(f"window must be 'rectangular', 'hann' or ('tukey', beta), got {window!r}")

    @classmethod
    def known(cls, window: Any) -> "Window":
        if (parsed := cls.parse(window)).name == "unknown":
            raise ValueError("window must be 'rectangular', 'hann' or ('tukey', beta) here")
        return parsed

    @classmethod
    def from_code(cls, code: int) -> "Window":
        if code < 3:
            return cls.parse(_NAMES[code])
        if not _STEPS < code <= 2 * _STEPS + 1:
            raise ValueError(f"its window code {code} is not one that the SFT format defines")
        return cls("tukey", (code - _STEPS - 1) / _STEPS)

    @property
    def code(self) -> int:
        if self.name == "tukey":
            return _STEPS + 1 + round(self.taper * _STEPS)
        return _NAMES.index(self.name)

    @property
    def is_flat(self) -> bool:
        """Whether bins are independent and leak by the Dirichlet kernel, to about 1 %."""
        return self.taper <= _NEGLIGIBLE_TAPER

    @property
    def bandwidth(self) -> float:
        """The neighbouring bins that a sum of power needs for one independent value."""
        return (1 - 93 * self.taper / 128) / (1 - 5 * self.taper / 8) ** 2

    def __str__(self) -> str:
        return f"tukey({self.taper:g})" if self.name == "tukey" else self.name

    def at(self, fraction: Array) -> Array:
        """The window at fractions of the SFT's length, scaled to unit mean square."""
        if not self.taper:
            return np.ones_like(fraction)
        ramp = np.minimum(np.minimum(fraction, 1 - fraction) / self.taper, 0.5)
        return np.sin(np.pi * ramp) ** 2 / np.sqrt(1 - 5 * self.taper / 8)

    def leakage(self, miss: Array) -> Array:
        """A signal's amplitude in a bin `miss` bins away, with time counted from the middle."""
        # A Tukey window is a box convolved with half a cosine.
        box = 1 - self.taper / 2
        x = self.taper * miss / 2
        cosine = np.pi / 4 * (np.sinc(x - 0.5) + np.sinc(x + 0.5)) if self.taper else 1.0
        return box * np.sinc(box * miss) * cosine / math.sqrt(1 - 5 * self.taper / 8)

    def tone(self, frequency: Array, bins: Array) -> Array:
        """The `bins` of a tone of unit amplitude and zero phase at the middle. Both are in bins."""
        # An SFT counts time from its start, which turns bin k by (-1)^k.
        return self.leakage(frequency - bins) * (1 - 2 * (bins % 2))

    def kept_power(self, miss: Array) -> Array:
        """The fraction of a signal's power in a bin that is `miss` bins away."""
        return self.leakage(miss) ** 2

    def overlap(self, lag: float) -> float:
        """The integral of the window times itself, moved by `lag` of its length."""
        fractions = (1 - lag) * (np.arange(_STEPS) + 0.5) / _STEPS
        return (
            (1 - lag) * float(np.mean(self.at(fractions) * self.at(fractions + lag)))
            if lag < 1
            else 0.0
        )

    def noise_covariance(self, lag: Array) -> Array:
        """Between bins `lag` apart, in white noise of unit power."""
        fractions = (np.arange(_STEPS) + 0.5) / _STEPS
        return np.mean(self.at(fractions) ** 2 * np.cos(2 * np.pi * lag[..., None] * fractions), -1)


RECTANGULAR = Window.parse("rectangular")
