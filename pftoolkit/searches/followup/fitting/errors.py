"""Standard errors that hold for any shape of peak, and for several peaks.

A template whose 2F is n^2 below the best is n sigmas less likely. Each parameter's error is the
smallest for which all such templates lie within n errors, for n from 2 to 4. On a single Gaussian
peak that is the usual standard error.

A very loud source is limited by the model of the signal and not by the noise. If the model is off
by a fraction e, then n sigmas lower 2F by n^2 (1 + e^2 2F).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from pftoolkit.data.geometry.template import Template
from pftoolkit.searches.followup.fitting.peaks import Peak
from pftoolkit.searches.followup.statistics.coordinates import is_too_bent
from pftoolkit.searches.followup.statistics.full_coherence import (
    FASTEST_TURNING,
    FollowUpData,
    FullyCoherent,
    Orientation,
)
from pftoolkit.support.numerics.arrays import Array

AMPLITUDE_PARAMETERS = ("h0", "cos_iota", "psi")
# With fewer SFTs than this, the cycles between them cannot be counted, and no errors are given.
MIN_SFTS_FOR_ERRORS = 16
_FEWEST_SIGMAS = 2
_MOST_SIGMAS = 4
_PERIODS = {"ra": 2 * np.pi, "periapsis": 2 * np.pi, "psi": np.pi / 2}

# What the model leaves out within an SFT, as a fraction of the signal.
_ERROR_WITHIN_SFT = 1e-3
# The antenna patterns change by this fraction within an SFT. That cancels between the two sides of
# the track, unless one of them is vetoed.
_ERROR_BESIDE_A_VETO = 0.1
# Arrival times are uncertain by this many seconds, since UT1 is taken for UTC. They also drift from
# LALSuite's by this many seconds per second of the run, up to a limit.
_DAILY_TIMING_ERROR = 1e-6
_TIMING_DRIFT = 6e-13
_MAX_TIMING_ERROR = 15e-6
# A source that counts as a tone loses up to about this fraction of its amplitude within an SFT.
_AMPLITUDE_ERROR = 3e-3
# A larger loss to its drift is allowed for, and is known to this fraction of itself.
_ERROR_OF_DRIFT_LOSS = 0.1


def depth_to_explore(data: FollowUpData, template: Template, two_f: float) -> float:
    """How far below the best 2F a template can be and still count towards the errors."""
    drift = min(_TIMING_DRIFT * np.ptp(data.start), _MAX_TIMING_ERROR)
    track = template.track(data.geometry)
    from_timing = 2 * np.pi * track.mean() * np.hypot(_DAILY_TIMING_ERROR, drift)

    unvetoed = data.unvetoed_fraction(track * data.t_sft)
    partly_vetoed = np.sum(unvetoed * (1 - unvetoed)) / (np.sum(unvetoed) + 1e-30)
    from_vetoes = _ERROR_BESIDE_A_VETO * partly_vetoed

    squared_error = _ERROR_WITHIN_SFT**2 + from_timing**2 + from_vetoes**2
    return _MOST_SIGMAS**2 * (1 + squared_error * two_f)


def squared_sigma(depth: float) -> float:
    """The loss of 2F that makes a template one sigma less likely."""
    return depth / _MOST_SIGMAS**2


def with_turning_allowed_for(found: Sequence[Peak]) -> list[Peak]:
    """The peaks, the highest first, with more 2F for those that turn the other way round.

    Near a pole such a peak lies four cycles a day from the source's, and each of the two reads the
    signal beside its frequency in an SFT. What one reads of the noise there, the other does not.
    """
    best, *others = found
    credited = [best]
    for peak in others:
        bins_apart = np.sqrt(np.mean((peak.statistic.track - best.statistic.track) ** 2))
        bins_apart = min(bins_apart, 2 * FASTEST_TURNING * best.statistic.data.t_sft)
        # Two frequencies differ by pi / sqrt(3) of their noise for each bin between them.
        scatter = 2 * np.sqrt(best.top) * np.pi / np.sqrt(3) * bins_apart
        credit = _FEWEST_SIGMAS * scatter * (_handedness(peak) != _handedness(best))
        credited.append(peak._replace(credit=min(credit, best.top - peak.top)))
    return credited


def _handedness(peak: Peak) -> float:
    return np.sign(Orientation.of(peak.statistic.amplitudes(peak.points[:1])).cos_iota).item()


class _CircularFit(NamedTuple):
    """The best source that is seen along its axis, and how many sigmas less likely it is."""

    h0: float
    cos_iota: int
    sigmas: float


class Spread(NamedTuple):
    """What the peaks of 2F say about the errors.

    Attributes:
        errors: by parameter. For the amplitudes they are only the part that comes from not knowing
            the template. Here h0 is a normalised amplitude. The others are infinite if the data do
            not fix the orbit.
        circular_fits: those that the data allow.
    """

    errors: dict[str, float]
    circular_fits: list[_CircularFit]

    @classmethod
    def over(cls, peaks: Sequence[Peak], fitted: Sequence[str], depth: float) -> "Spread":
        """The `peaks` have been filled to `depth`, and the highest comes first."""
        two_f_per_squared_sigma = squared_sigma(depth)
        shortfall = peaks[0].top - np.concatenate([peak.two_f + peak.credit for peak in peaks])
        sigmas = np.sqrt(np.maximum(shortfall / two_f_per_squared_sigma, _FEWEST_SIGMAS**2))

        by_peak = [_parameters(peak, fitted) for peak in peaks]
        errors = {}
        for name in by_peak[0]:
            values = np.concatenate([parameters[name] for parameters in by_peak])
            deviation = values - values[0]
            if period := _PERIODS.get(name):
                deviation = (deviation + period / 2) % period - period / 2
            errors[name] = float(np.max(np.abs(deviation) / sigmas * (sigmas < _MOST_SIGMAS)))

        # An error in phase of x radians lowers 2F by the fraction x^2.
        resolved_radians = np.sqrt(depth / (peaks[0].top + 1e-30))
        # A lesser peak may lie far from its anchor, which says nothing of its width.
        reach = max(peak.statistic.turn(peak.points).max() for peak in peaks)
        width = max(peak.statistic.turn(peak.points - peak.points[0]).max() for peak in peaks)
        if is_too_bent(reach, width, resolved_radians):
            errors |= dict.fromkeys(fitted, np.inf)

        fits = [_circular_fit(peaks, cos_iota, two_f_per_squared_sigma) for cos_iota in (-1, 1)]
        return cls(errors, [fit for fit in fits if fit.sigmas < _MOST_SIGMAS])

    def estimates(self, coherent: FullyCoherent) -> dict[str, float]:
        """The amplitudes at the best template, and every parameter's `_error`."""
        strain_unit = coherent.data.strain_unit
        estimates = coherent.estimates()
        errors = self.errors | {"h0": self.errors["h0"] * strain_unit}

        # 1. Add the errors that the amplitudes would have if the template were known.
        lost_to_drift = 1 - np.mean(coherent.data.kept_of_drift(coherent.template))
        model_error = _AMPLITUDE_ERROR + _ERROR_OF_DRIFT_LOSS * lost_to_drift
        widening = np.sqrt(1 + model_error**2 * coherent.two_f)
        for name in AMPLITUDE_PARAMETERS:
            errors[name] = np.hypot(errors[name], widening * estimates[f"{name}_error"])

        # 2. Noise makes a circular polarization look elliptical, and never the reverse. So the
        # errors must reach any circular one that is allowed, which has every psi.
        for fit in self.circular_fits:
            distances = {
                "h0": abs(fit.h0 * strain_unit - estimates["h0"]),
                "cos_iota": abs(fit.cos_iota - estimates["cos_iota"]),
                "psi": _PERIODS["psi"] / 2,
            }
            for name, distance in distances.items():
                errors[name] = np.maximum(errors[name], distance / max(fit.sigmas, _FEWEST_SIGMAS))
        return estimates | {f"{name}_error": error for name, error in errors.items()}


def _parameters(peak: Peak, fitted: Sequence[str]) -> dict[str, Array]:
    """At each point: the fitted parameters, and the amplitudes that fit best there."""
    templates = peak.templates()
    orientation = Orientation.of(peak.statistic.amplitudes(peak.points))
    of_phase = {name: templates.value(name) for name in fitted}
    return of_phase | {name: getattr(orientation, name) for name in AMPLITUDE_PARAMETERS}


def _circular_fit(peaks: Sequence[Peak], cos_iota: int, unit: float) -> _CircularFit:
    """It fixes two of the four amplitudes, so its shortfall in 2F has two degrees of freedom."""
    by_peak = [peak.statistic.circular_fit(peak.points, cos_iota) for peak in peaks]
    two_f, h0 = np.concatenate(by_peak, axis=1)
    two_f += np.repeat([peak.credit for peak in peaks], [peak.two_f.size for peak in peaks])
    shortfall = max(peaks[0].top - two_f.max(), 0) / unit
    sigmas = -scipy.special.ndtri(np.exp(-shortfall / 2) / 2)
    return _CircularFit(h0[two_f.argmax()], cos_iota, sigmas)
