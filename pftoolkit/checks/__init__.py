"""What a user passes in: converted to plain SI numbers, or refused with its name and the remedy."""

from pftoolkit.checks import units
from pftoolkit.checks.alerts import warn
from pftoolkit.checks.resources import fits_in_memory, fits_on_disk
from pftoolkit.checks.values import (
    angle,
    axis,
    band,
    choice,
    cosine,
    count,
    declination,
    duration,
    epoch,
    finite,
    frequency,
    gps,
    non_negative,
    positive,
    probability,
    scalar,
    seed,
    within,
)

__all__ = [
    "angle",
    "axis",
    "band",
    "choice",
    "cosine",
    "count",
    "declination",
    "duration",
    "epoch",
    "finite",
    "fits_in_memory",
    "fits_on_disk",
    "frequency",
    "gps",
    "non_negative",
    "positive",
    "probability",
    "scalar",
    "seed",
    "units",
    "warn",
    "within",
]
