"""Strain as users hold it, and the stretches of it that are data."""

from typing import Any, NamedTuple

import numpy as np

from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array

_SHORTEST_GATE = 8  # samples; fewer zeros in a row are chance, in quantised data
_UNEVEN = 0.01  # of a sample


class Strain(NamedTuple):
    samples: Array
    start: float
    rate: float


def unpack(strain: Any, detector: str, start: Any, sample_rate: Any) -> Strain:
    """The samples, their start and their rate, from GWpy's series, an indexed one or an array."""
    if hasattr(type(strain), "t0"):  # GWpy's TimeSeries
        if start is not None or sample_rate is not None:
            raise ValueError("a TimeSeries carries its own start and sample_rate; do not pass them")
        if getattr(strain, "_xindex", None) is not None:  # otherwise it is even by construction
            start, sample_rate = _sampling(strain.times.to_value("s"))
        else:
            start = strain.t0
            sample_rate = strain.sample_rate
        _check_channel(strain.channel or strain.name, detector)
        strain = _values_of_series(strain)
    elif (times := _index_times(strain)) is not None:
        if start is None and sample_rate is None:
            start, sample_rate = _sampling(times)
        else:
            _sampling(times)
        _check_channel(strain.name, detector)
    if start is None or sample_rate is None:
        raise ValueError("an array of strain needs start (GPS seconds) and sample_rate (Hz)")
    if checks.units.is_masked(strain):
        strain = strain.astype(float).filled(np.nan)  # a gap
    samples = np.asarray(checks.units.plain("strain", strain, ""))
    if samples.ndim != 1 or samples.dtype.kind not in "fiu":
        raise ValueError(
            f"strain must be a flat array of real numbers, got {samples.dtype} {samples.shape}"
        )
    return Strain(
        samples,
        checks.scalar("start", start, checks.gps),
        checks.scalar("sample_rate", sample_rate, checks.frequency),
    )


def _values_of_series(series: Any) -> Array:
    """Frame files often call strain "counts" or leave its unit undefined, so that only warns."""
    try:
        scale = checks.units.plain("strain", series.unit * 1.0, "")
    except (ValueError, TypeError):
        checks.warn(
            f"the TimeSeries is in {series.unit}, but its values are read as strain; "
            "calibrate it first if it is not strain"
        )
        scale = 1
    return series.value if scale == 1 else scale * series.value


def _index_times(strain: Any) -> Array | None:
    """The times of a pandas Series or a DataArray, if its index can be times."""
    index = getattr(strain, "index", None)
    if len(indexes := getattr(strain, "indexes", {})) == 1:
        (index,) = indexes.values()
    if getattr(getattr(index, "dtype", None), "kind", "") not in ("f", "M"):
        return None
    return checks.finite("the times of strain", index, checks.units.GPS)


def _sampling(times: Array) -> tuple[float, float]:
    """The start and the rate of evenly spaced `times`."""
    steps = np.diff(times)
    usual = np.median(steps) if steps.size else 0
    if not usual > 0:
        raise ValueError("the times of strain must increase")
    if (odd := np.flatnonzero(np.abs(steps - usual) > _UNEVEN * usual + 2e-6)).size:
        raise ValueError(
            f"the times of strain are uneven: the step after GPS {times[odd[0]]:.12g} is "
            f"{steps[odd[0]]:.6g} s, not {usual:.6g} s; fill gaps with NaN, or resample"
        )
    span = times[-1] - times[0]
    rate = steps.size / span
    is_whole = abs(steps.size - round(rate) * span) < 2e-6 * rate  # but for the times' rounding
    return times[0], round(rate) if is_whole else rate


def _check_channel(channel: Any, detector: str) -> None:
    prefix, colon, _ = str(channel).partition(":")
    if colon and len(prefix) == 2 and prefix != detector:
        checks.warn(
            f"the strain is the channel {channel}, but detector is {detector!r}; "
            "check which of the two is meant"
        )


def _runs(condition: Array) -> Array:
    """(begin, end) of each run of True."""
    return np.flatnonzero(np.diff(condition, prepend=False, append=False)).reshape(-1, 2)


def stretches_and_gates(samples: Array, shortest_gap: float) -> tuple[Array, Array]:
    """(begin, end) of the data between gaps, and of the gates inside them.

    A gap is NaNs, or `shortest_gap` zeros or more. A gate is a shorter run of zeros.
    """
    zeros = _runs(samples == 0)
    zeros = zeros[zeros[:, 1] - zeros[:, 0] >= _SHORTEST_GATE]
    is_gap = zeros[:, 1] - zeros[:, 0] >= shortest_gap
    is_data = np.isfinite(samples)
    for begin, end in zeros[is_gap]:
        is_data[begin:end] = False
    return _runs(is_data), zeros[~is_gap]
