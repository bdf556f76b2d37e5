"""How well lines of the instruments explain a candidate.

A line is a tone of fixed amplitude whose frequency may drift steadily. It has no Doppler shift and
no antenna pattern, and each detector may have its own.
"""

from typing import NamedTuple

import numpy as np
import scipy

from pftoolkit.data.geometry.template import Template
from pftoolkit.searches.followup.statistics.full_coherence import FollowUpData, FullyCoherent
from pftoolkit.searches.followup.statistics.steadiness import loudest_window
from pftoolkit.support.numerics.arrays import Array

# The loudest tone of steadily drifting frequency in a complex series with one value for each SFT.
#
# It finds instrumental lines, and a source whose frequency has jumped in a glitch.

# SFTs are placed on a grid of this many steps to an SFT's length, and their FFT is padded by this
# factor. A tone within half a bin then loses under a quarter of its power before it is refined.
_STEPS_PER_SFT = 2
_PADDING = 2
# The drifts that are tried, in units of one over the squared span. A step loses at most 6 %.
_DRIFTS = np.arange(-32, 33, 2)
_N_NEWTON_STEPS = 4


class Chirp(NamedTuple):
    """The phase (t - epoch) (frequency + drift (t - epoch) / 2), in cycles at the GPS time t."""

    epoch: float
    frequency: float
    drift: float

    def frequency_at(self, times: Array) -> Array:
        return self.frequency + self.drift * (times - self.epoch)

    def cycles_at(self, times: Array) -> Array:
        elapsed = times - self.epoch
        return elapsed * (self.frequency + self.drift * elapsed / 2)

    def removed_from(self, values: Array, times: Array) -> Array:
        return values * np.exp(-2j * np.pi * (self.cycles_at(times) % 1))

    def plus(self, other: "Chirp") -> "Chirp":
        frequency = self.frequency + other.frequency + other.drift * (self.epoch - other.epoch)
        return Chirp(self.epoch, frequency, self.drift + other.drift)


def loudest_chirp(values: Array, weights: Array, times: Array, t_sft: float) -> Chirp:
    """The chirp within about half a bin of zero whose removal gives `values` the largest sum.

    Each value should be of a size in proportion to its weight, if the chirp is there.
    """
    epoch = (times.min() + times.max()) / 2
    span = np.ptp(times) + t_sft
    scaled_times = (times - epoch) / span

    # 1. For each drift, one FFT tries every frequency.
    step = t_sft / _STEPS_PER_SFT
    places = np.rint((times - times.min()) / step).astype(int)
    n_places = scipy.fft.next_fast_len(_PADDING * (int(places.max()) + _STEPS_PER_SFT))
    drifts = _DRIFTS[np.abs(_DRIFTS) < span / t_sft]  # no others stay within half a bin
    turns = (np.pi * drifts[:, None] * scaled_times**2).astype(np.float32)
    turned = values.astype(np.complex64) * (np.cos(turns) - 1j * np.sin(turns))
    series = np.zeros((drifts.size, n_places), np.complex64)
    np.add.at(series.T, places, turned.T)
    frequencies = scipy.fft.fftfreq(n_places, step)
    # Without this, an alias one bin away would fit as well.
    is_near = np.abs(frequencies) <= 0.5 / t_sft
    heights = np.abs(scipy.fft.fft(series, overwrite_x=True)[:, is_near])
    row, column = np.unravel_index(heights.argmax(), heights.shape)
    chirp = Chirp(epoch, frequencies[is_near][column], drifts[row] / span**2)

    # 2. Fit a parabola to the phase that is left, for as long as that raises the sum.
    terms = np.array([np.ones(times.size), scaled_times, scaled_times**2 / 2])
    inverse_normal = np.linalg.pinv(np.einsum("in,jn->ij", terms * weights, terms), 1e-9)
    left = chirp.removed_from(values, times)
    for _ in range(_N_NEWTON_STEPS):
        amplitude = left.sum() / weights.sum() + 1e-300
        weighted_cycles = (left / amplitude).imag / (2 * np.pi)
        _, slope, curvature = inverse_normal @ np.sum(terms * weighted_cycles, axis=1)
        refined = chirp.plus(Chirp(epoch, slope / span, curvature / span**2))
        refined_left = refined.removed_from(values, times)
        if not abs(refined_left.sum()) > abs(left.sum()):
            break
        chirp = refined
        left = refined_left
    return chirp


# How well lines of the instruments explain a candidate.

# A line counts if it would give the candidate this fraction of its 2F in that detector. Otherwise
# it is a peak of the noise, or a line that has nothing to do with the candidate.
MIN_FRACTION_EXPLAINED = 0.25
# What a line's amplitude, phase, frequency and drift take from the noise. Each line after the first
# is charged this, since a source gains nothing of the kind from another detector.
_TWO_F_FROM_FITTING = 4
# No better template makes up for lines that give this many times a candidate's 2F.
_PLAIN_RATIO = 3
# A line is lost when a longer window leaves it less than this fraction of its 2F.
_LOST_FRACTION = 0.7
# A bright line is sought in this many SFTs, and this many bins beyond the track. Its mean power
# must be this many times that of the noise.
_CROSSING_SFTS = 8
_CROSSING_BINS = 3
_MIN_CROSSING_POWER = 2.5


class _Line(NamedTuple):
    """A line that was fitted to some SFTs. `z` is what it gives in each, along its own track."""

    chirp: Chirp
    two_f: float
    z: Array


def is_plainly_a_line(coherent: FullyCoherent, as_searched: Template) -> bool:
    """Whether lines give far more 2F than the candidate does, in any window of time."""
    in_window = coherent.only(loudest_window(coherent))
    return two_f_of_lines(in_window, as_searched) > _PLAIN_RATIO * in_window.two_f


def two_f_of_lines(coherent: FullyCoherent, as_searched: Template | None = None) -> float:
    """The 2F of the lines that best explain a candidate.

    The stages may have wandered off a line that gave the search its SNR. If the search's template
    is given, lines are sought along that too.
    """
    two_f = _two_f_of_lines_along(coherent)
    if as_searched is not None:
        every_sft = np.ones(coherent.data.n_sfts, dtype=bool)
        whole = FullyCoherent(coherent.data.only(every_sft), as_searched)
        two_f = max(two_f, _two_f_of_lines_along(whole.only(loudest_window(whole))))
    return two_f


def _two_f_of_lines_along(coherent: FullyCoherent) -> float:
    """That of the loudest line near the track in each detector, added up.

    The lines may use all of the SFTs, even if the candidate uses only some.
    """
    by_line = []
    for detector, own_two_f in enumerate(coherent.by_detector.two_f):
        if not own_two_f > 0:
            continue
        line = _loudest_line(coherent, coherent.data.detector_index == detector)
        if _two_f_along(coherent, detector, line) > MIN_FRACTION_EXPLAINED * own_two_f:
            by_line.append(line.two_f)
    return sum(by_line) - _TWO_F_FROM_FITTING * max(len(by_line) - 1, 0)


def _loudest_line(coherent: FullyCoherent, in_detector: Array) -> _Line:
    """A line may meet the candidate's track only briefly, so it is sought there and followed."""
    data = coherent.data.only(in_detector)
    window = in_detector & loudest_window(coherent, is_counted=in_detector)
    lines = [_followed(data, _tangent(coherent, window), window)]
    if crossing := _bright_crossing(coherent, in_detector):
        lines.append(_followed(data, *crossing))
    return max(lines, key=lambda line: line.two_f)


def _followed(data: FollowUpData, guess: Chirp, window: Array) -> _Line:
    """Fit a line in a window, and double that for as long as the line lasts."""
    times = data.geometry.gps
    middle = (times[window].min() + times[window].max()) / 2
    reach = (np.ptp(times[window]) + data.t_sft) / 2
    loudest = line = _fitted_line(data, guess, window)
    while np.any(data.is_used & ~window) and line.two_f > _LOST_FRACTION * loudest.two_f:
        reach *= 2
        window = data.is_used & (np.abs(times - middle) < reach)
        line = _fitted_line(data, line.chirp, window)
        loudest = max(loudest, line, key=lambda each: each.two_f)
    return loudest


def _bright_crossing(coherent: FullyCoherent, in_detector: Array) -> tuple[Chirp, Array] | None:
    """A line that is bright in a few SFTs where the track crosses it, and those SFTs.

    Such a line need not drift as the track does. None if nothing there stands out in power.
    """
    data = coherent.data
    rows = np.flatnonzero(in_detector)
    running_sum = np.ones(min(_CROSSING_SFTS, rows.size))
    first = np.convolve(np.abs(coherent.z[rows]) ** 2, running_sum, "valid").argmax()
    rows = rows[first : first + _CROSSING_SFTS]

    nearest = np.rint(coherent.track[rows]).astype(int) - data.first_bin
    columns = np.arange(nearest.min() - _CROSSING_BINS, nearest.max() + _CROSSING_BINS + 1)
    columns = np.clip(columns, 0, data.bins.shape[1] - 1)
    power = np.mean(np.abs(data.bins[np.ix_(rows, columns)]) ** 2, axis=0)
    if power.max() < _MIN_CROSSING_POWER:
        return None
    frequency = (data.first_bin + columns[power.argmax()]) / data.t_sft
    window = np.isin(np.arange(data.n_sfts), rows)
    return Chirp(data.geometry.gps[rows].mean(), frequency, drift=0.0), window


def _tangent(coherent: FullyCoherent, window: Array) -> Chirp:
    """The line that runs along the candidate's track within a window."""
    times = coherent.data.geometry.gps[window]
    frequencies = coherent.track[window] / coherent.data.t_sft
    elapsed = times - times.mean()
    # The added second squared gives a single SFT a drift of zero.
    drift = np.sum(frequencies * elapsed) / (np.sum(elapsed**2) + 1.0)

    # The daily Doppler shift swings the track about. A line lies where the 2F was collected.
    collected = coherent.matched()[0][window]
    shares = (collected / (collected.sum() + 1e-300)).real
    at_epoch = frequencies - drift * elapsed
    frequency = np.clip(np.sum(shares * at_epoch), at_epoch.min(), at_epoch.max())
    return Chirp(times.mean(), frequency, drift)


def _fitted_line(data: FollowUpData, guess: Chirp, window: Array) -> _Line:
    """The loudest line near `guess` in the marked SFTs."""
    times = data.geometry.gps
    gain = window / np.sqrt(data.noise)

    def demodulated(chirp: Chirp) -> tuple[Array, Array]:
        track = chirp.frequency_at(times) * data.t_sft
        z = data.demodulated_along(track, chirp.cycles_at(times))[:, 0]
        return z, data.unvetoed_fraction(track)

    z, _ = demodulated(guess)
    offset = loudest_chirp((gain * z)[window], gain[window] ** 2, times[window], data.t_sft)
    chirp = guess.plus(offset)

    z, unvetoed = demodulated(chirp)
    total = np.sum(gain * z)
    noise = data.noise_moments((gain * np.sqrt(unvetoed))[None], data.whole_run)
    two_f = 2 * abs(total) ** 2 / (noise.covariance.item() + 1e-30)
    amplitude = total / (np.sum(gain**2 * unvetoed) + 1e-30)
    return _Line(chirp, two_f, amplitude * gain * unvetoed)


def _two_f_along(coherent: FullyCoherent, detector: int, line: _Line) -> float:
    """The 2F that a line alone would give to the candidate, in its detector."""
    data = coherent.data
    times = data.geometry.gps
    cycles = line.chirp.cycles_at(times) - coherent.template.cycles(data.geometry)
    miss = line.chirp.frequency_at(times) * data.t_sft - coherent.track
    leakage = data.window.leakage(miss) / data.window.leakage(np.zeros(1))
    z = line.z * data.is_used * leakage * np.exp(2j * np.pi * (cycles % 1))

    sums = coherent.by_detector
    return float(sums._replace(sums=np.sum(coherent.gains * z, axis=1)).two_f[detector])
