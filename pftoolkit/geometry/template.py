"""A template: the parameters that fix a signal's frequency track and its phase."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pftoolkit.geometry.tracks import Geometry
from pftoolkit.numerics.arrays import Array


@dataclass(frozen=True)
class Template:
    """One template, or many if the fields are arrays that broadcast together.

    Its methods give arrays with one more axis, over the times of a `Geometry`.
    """

    frequency: Any
    ra: Any
    dec: Any
    spindown: Any
    reference_time: float

    @classmethod
    def of(cls, values: Mapping[Any, Any], reference_time: float) -> "Template":
        """From a source's fields or a result's variables."""
        given = {name: np.asarray(values[name])[()] for name in PARAMETERS if name in values}
        return cls(**given, reference_time=reference_time)

    def parameters(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in PARAMETERS}

    def moved(self, **changes: Any) -> "Template":
        return replace(self, **changes)

    def __getitem__(self, index: Any) -> "Template":
        return self.moved(**{name: x[index] for name, x in self.parameters().items() if np.ndim(x)})

    def track(self, geometry: Geometry) -> Array:
        """The frequency seen at the detector, in Hz."""
        elapsed = geometry.since(self.reference_time, self.ra, self.dec)
        intrinsic = _column(self.frequency) + _column(self.spindown) * elapsed
        return intrinsic * (1 + geometry.doppler(self.ra, self.dec))

    def cycles(self, geometry: Geometry) -> Array:
        """The phase since the reference time, in cycles."""
        elapsed = geometry.since(self.reference_time, self.ra, self.dec)
        return elapsed * (_column(self.frequency) + _column(self.spindown) * elapsed / 2)


PARAMETERS = tuple(field.name for field in fields(Template) if field.name != "reference_time")


def _column(value: Any) -> Array:
    return np.asarray(value)[..., None]
