"""The coherent sums of each stretch at one position, and the SNRs that they add up to:

    SNR = sum over stretches of (|Fa|^2 + |Fb|^2 - tr M) / sqrt(sum of tr M^2).

docs/coherent.md derives it. The sums have one channel for the numerator, and under vetoes a second
for the variance.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from pftoolkit.data.observation.stretches import Stretches, StretchPart
from pftoolkit.searches.engine.coherent.baseband import Basebands
from pftoolkit.searches.engine.coherent.stretch_power import (
    GUARD_BINS,
    PHASES,
    Placement,
    stretch_powers,
)
from pftoolkit.searches.engine.coherent.whitened import (
    MARGIN_BINS,
    VETO_STEPS,
    NoiseMoments,
    WhitenedSFTs,
)
from pftoolkit.searches.engine.protocol import PartialSumRequest, PartialSums, TemplateSNRs
from pftoolkit.support.numerics import tails
from pftoolkit.support.numerics.arrays import Array, Values, aligned

# The fewest samples in an SFT's baseband. Fewer would place its start too roughly.
_MIN_SAMPLES = 64
# So a table of up to this many SFT bins costs no more than a narrow one.
FREE_BINS = _MIN_SAMPLES - 2 * MARGIN_BINS
# From this many on, samples may begin on an SFT's edge and not half a sample in. That spares a
# rotation, and matters little among so many.
_SAMPLES_TO_START_ON_EDGE = 2 * _MIN_SAMPLES
# The spacing, in SFT bins, at which the moments under vetoes are found. The rest is interpolated.
_VETO_NODE_BINS = 2 / VETO_STEPS


def baseband_samples(n_bins: float) -> int:
    """The samples in the series of one SFT, for a table that spans `n_bins` of its bins."""
    n_needed = max(math.ceil(n_bins + 2 * MARGIN_BINS), _MIN_SAMPLES)
    return scipy.fft.next_fast_len(n_needed, real=True)


@dataclass(frozen=True)
class CoherentWeighting:
    """A `Weighting` at one position.

    Attributes:
        n_slots: the SFT lengths in the FFT of a stretch.
        gains: g times `scale`, along (a and b, SFT).
        moments: those of the sums with these gains, if nothing were vetoed.
        scale: the factor that brings the variance to one.
    """

    data: WhitenedSFTs
    n_slots: int
    gains: Array
    moments: NoiseMoments
    scale: float

    n_filters = 1

    @classmethod
    def at(
        cls, data: WhitenedSFTs, stretches: Stretches, n_slots: int, ra: Values, dec: Values
    ) -> "CoherentWeighting":
        gains = data.gains(ra, dec)
        covariance, variance = data.noise_moments(gains, stretches)
        if not variance > 0:
            raise ValueError(
                "these detectors see nothing from a searched position; "
                "add a detector, or leave that position out"
            )
        scale = float(variance**-0.25)
        moments = NoiseMoments(covariance * scale**2, np.ones(()))
        return cls(data, n_slots, gains * scale, moments, scale)

    @property
    def n_channels(self) -> int:
        return 2 if self.data.has_vetoes else 1

    def snrs(self, sums: Array) -> TemplateSNRs:
        return TemplateSNRs.of(sums[0], np.nan, sums[1] if self.data.has_vetoes else None)

    def significance(self, snrs: TemplateSNRs) -> Array:
        """In noise the SNR is a sum of exponential variables, weighted by each M's eigenvalues."""
        weights = np.abs(np.linalg.eigvalsh(self.moments.covariance)).reshape(1, -1)
        length = np.linalg.norm(weights)  # under 1 if neighbouring stretches overlap
        skewness = 2 / length
        return tails.sum_significance(snrs.snr, weights / length, skewness, snrs.unvetoed_fraction)

    def partial_sums(self, request: PartialSumRequest) -> PartialSums:
        """Each stretch's power above the noise, from one FFT for each slope and each of a and b."""
        data = self.data
        chosen = request.stretches.part(request.chosen)
        n_stretches, n_slopes = request.slopes.shape

        # 1. The track and the phase of each table's middle, along (slope, SFT).
        reference = request.reference
        elapsed, rate = (values[chosen.sfts] for values in request.emission)
        from_middle = elapsed - chosen.mean(elapsed)[chosen.stretch]
        offset = request.centres[chosen.stretch]
        slopes = np.take(request.slopes.T, chosen.stretch, axis=1)
        frequency = reference.frequency_at(elapsed) + offset + slopes * from_middle
        tracks = frequency * rate * data.t_sft
        cycles = reference.cycles_at(elapsed) + from_middle * (offset + slopes * from_middle / 2)

        # 2. Turn the bins around those tracks back into time series.
        lowest_track = tracks.min(axis=0)
        highest_track = tracks.max(axis=0)
        middle_track = (lowest_track + highest_track) / 2
        n_bins = request.width / self.n_slots + np.max(highest_track - lowest_track)
        basebands, first_sample = self._basebands(chosen, middle_track, n_bins)

        # 3. An FFT counts upwards from its track, so lower that to the table's start.
        lowering = (request.width // 2 + GUARD_BINS) / self.n_slots
        tracks -= lowering
        cycles -= lowering * chosen.offset / data.t_sft

        # 4. Take each slope's FFTs, and square them. Under vetoes the noise is removed later.
        values = aligned((self.n_channels, n_stretches, n_slopes, PHASES, request.width))
        placement = Placement(
            chosen.bounds, first_sample, np.take(self.gains, chosen.sfts, axis=1), self.n_slots
        )
        plain_mean = self.moments.mean_power[request.chosen]
        noise_mean = np.zeros(n_stretches) if data.has_vetoes else plain_mean
        stretch_powers(basebands, placement, tracks, cycles, noise_mean, values[0])

        # 5. Vetoes make the noise's mean and variance depend on the frequency.
        if data.has_vetoes:
            mean, variance = self._moments_under_vetoes(request, chosen, middle_track)
            values[0] -= mean[:, None]
            values[1] = variance[:, None]

        # The FFTs count frequency at the detector, so the Doppler factor scales their bins.
        by_entry = values.reshape(self.n_channels, -1, PHASES, request.width)
        return PartialSums(by_entry, scales=chosen.mean(rate))

    def _basebands(
        self, chosen: StretchPart, track: Array, n_bins: float
    ) -> tuple[Basebands, Array]:
        """Series that hold `n_bins` about `track`, and the sample of its stretch where each begins.

        An SFT may start at any time, so its samples are delayed to fall on those of its stretch.
        """
        data = self.data
        n_samples = min(baseband_samples(n_bins), data.bins.shape[1])

        into_stretch = data.start[chosen.sfts] - chosen.first_start[chosen.stretch]
        exact_sample = into_stretch / data.t_sft * n_samples
        first_sample = np.rint(exact_sample).astype(int)
        lag = first_sample - exact_sample
        if n_samples < _SAMPLES_TO_START_ON_EDGE:
            lag += 0.5
        basebands = Basebands.around(data.bins, data.first_bin, chosen.sfts, track, n_samples, lag)
        return basebands, first_sample

    def _moments_under_vetoes(
        self, request: PartialSumRequest, chosen: StretchPart, middle_track: Array
    ) -> Array:
        """The mean and the variance of each stretch's power, each along (stretch, phase, bin).

        Vetoes scale each SFT's part of M by the fraction of its noise that they leave. That varies
        on the scale of an SFT bin, so it is found at a few nodes to each and interpolated.
        """
        # 1. The nodes that span the table, in steps from its middle.
        table_bins = np.arange(request.width) - request.width // 2
        places = table_bins + np.arange(PHASES)[:, None] / PHASES
        places *= 1 / _VETO_NODE_BINS / self.n_slots
        nodes = np.arange(math.floor(places.min()), math.ceil(places.max()) + 2)
        node_tracks = middle_track + nodes[:, None] * _VETO_NODE_BINS
        unvetoed = self.data.unvetoed_fraction(node_tracks, chosen.sfts)

        # 2. tr M and tr M^2 along (node, stretch), with the vetoes and without them.
        a, b = self.gains[:, chosen.sfts].astype(np.float32)

        def traces(fraction: Values) -> tuple[Array, Array]:
            aa, bb, ab = (chosen.total(fraction * product) for product in (a * a, b * b, a * b))
            return aa + bb, aa**2 + bb**2 + 2 * ab**2

        trace_left, squares_left = traces(unvetoed)
        trace, squares = traces(1.0)

        # 3. Scale the true moments, which allow for overlapping SFTs, by those ratios.
        covariance = self.moments.covariance
        mean = trace_left / trace * self.moments.mean_power[request.chosen]
        variance = squares_left / squares * (1 / np.sum(covariance**2))
        variance *= np.sum(covariance[request.chosen] ** 2, axis=(1, 2))

        # 4. Interpolate between the nodes.
        at_nodes = np.array([mean.T, variance.T], np.float32)
        below = np.floor(places).astype(int) - nodes[0]
        beyond = (places % 1).astype(np.float32)
        return at_nodes[..., below] + np.diff(at_nodes)[..., below] * beyond
