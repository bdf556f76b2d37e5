"""A user's weights by SFT, kept with their SFTs when those are sorted or some are dropped."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pftoolkit.methods.base import SFTLabels
from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array

# A detector's name and a GPS start time.
_Key = tuple[str, float]


def _keys(detector: Array, start: Array) -> list[_Key]:
    return list(zip(detector.tolist(), start.tolist(), strict=True))


class SFTWeights(NamedTuple):
    """One weight for each SFT.

    Attributes:
        keys: the SFT of each, if they came with labels. Otherwise their order tells.
    """

    values: Array
    keys: list[_Key] | None = None

    @classmethod
    def checked(cls, weights: Any) -> "SFTWeights":
        """A DataArray that was computed from SFTs brings their `detector` and `start` along."""
        values = checks.finite("weights", weights)
        labels = weights.coords if isinstance(weights, xr.DataArray) else ()
        if "detector" not in labels or "start" not in labels or values.ndim != 1:
            return cls(values)
        detector = np.broadcast_to(weights["detector"].values, values.shape)
        start = np.broadcast_to(weights["start"].values, values.shape)
        return cls(values, _keys(detector, start))

    def of(self, name: str, given: SFTLabels, used: SFTLabels) -> Array:
        """The weights of the SFTs `used`, in their order. `name` is the method's."""
        wanted = _keys(used.detector, used.start)
        keys = self.keys
        if keys is None or not set(wanted) <= set(keys):
            keys = self._keys_by_position(name, given, set(wanted))
        by_key = dict(zip(keys, self.values, strict=True))
        return np.array([by_key[key] for key in wanted])

    def _keys_by_position(self, name: str, given: SFTLabels, wanted: set[_Key]) -> list[_Key]:
        keys = _keys(given.detector, given.start)
        if self.values.shape == (len(wanted),):  # the user has left out the SFTs that we drop
            keys = [key for key in keys if key in wanted]
        elif self.values.shape != (len(keys),):
            raise ValueError(
                f"the weights of {name!r} must be {len(keys)} values, one per SFT; "
                f"got shape {self.values.shape}"
            )
        if self.keys is not None:
            checks.warn(
                f"the weights of {name!r} are labelled with other SFTs' detectors or start times, "
                "so they are taken in their order; pass their .values if that is meant"
            )
        return keys
