"""How much of a source an SFT holds at one frequency, when the source changes within it.

With u for the time from the SFT's middle in SFT lengths, and w for the window, a source's two
polarizations leave at the frequency x, in bins,

    (A_a, A_b) = integral of w(u) (a, b)(u) exp(2 pi i integral from 0 to u of (track - x)) du.

For a tone that is (a, b) times the window's leakage. A track that drifts spreads the source over
more bins, and the turning antenna pattern shifts a circular polarization by two cycles a day.
"""

import math
from dataclasses import dataclass

import numpy as np

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import geometry_at
from pftoolkit.data.observation.observation import Observation
from pftoolkit.data.sft.windows import Window
from pftoolkit.support.numerics.arrays import Array

# A source counts as a tone up to this length in seconds, and this drift in bins. Each of the two
# costs under 0.5 % of the power.
_LONGEST_TONE = 1800
_LARGEST_DRIFT_OF_A_TONE = 0.3
# The integral is good to 1e-3 with this many nodes, and this many more for each bin between the
# track and x.
_FEWEST_NODES = 4
_FEWEST_NODES_IF_TAPERED = 24
_NODES_PER_BIN = 2.5
# An SFT in which the track goes further than this from x holds next to nothing there.
_FARTHEST_BINS = 100


@dataclass(frozen=True)
class Reception:
    """The SFTs of an `observation`, which have this `window`."""

    observation: Observation
    window: Window

    def sees_tones(self, sources: Template) -> bool:
        """Whether the sources hardly change within an SFT."""
        start = self.observation.start
        t_sft = self.observation.t_sft
        drift = sources.fastest_drift(np.array([start.min(), start.max()])) * t_sft**2
        return t_sft <= _LONGEST_TONE and drift <= _LARGEST_DRIFT_OF_A_TONE

    def amplitudes(self, sources: Template, x: Array, sfts: Array | None = None) -> Array:
        """A along (a and b, source, SFT), for all SFTs or for `sfts`. It is real for tones."""
        if not self.sees_tones(sources):
            return self.integrated(sources, x, sfts)
        middle, _ = self._state(sources, x, 0.5, sfts)
        return middle[1:] * self.window.leakage(middle[0])

    def integrated(self, sources: Template, x: Array, sfts: Array | None = None) -> Array:
        """`amplitudes`, with no source taken for a tone."""
        # 1. Lay a parabola in u through the track and through each pattern.
        middle, _ = self._state(sources, x, 0.5, sfts)
        first, first_elapsed = self._state(sources, x, 0.0, sfts)
        last, last_elapsed = self._state(sources, x, 1.0, sfts)
        parabola = [middle, last - first, 2 * (first + last - 2 * middle)]
        value, slope, bend = np.array(parabola, np.float32)
        distance = np.abs([first[0], middle[0], last[0]]).max(axis=0)
        # The phase gives the track's mean more exactly, which shows over millions of cycles.
        cycles = sources.cycles_at(last_elapsed) - sources.cycles_at(first_elapsed)
        value[0] = cycles - x - bend[0] / 12

        # 2. Integrate by Gauss's rule.
        fewest = _FEWEST_NODES if self.window.is_flat else _FEWEST_NODES_IF_TAPERED
        n_nodes = fewest + math.ceil(_NODES_PER_BIN * min(distance.max(), _FARTHEST_BINS))
        nodes, weights = np.divide(np.polynomial.legendre.leggauss(n_nodes), 2)
        weights *= self.window.at(nodes + 0.5)
        real, imaginary = np.zeros((2, *value[1:].shape), np.float32)
        for u, weight in zip(nodes.tolist(), weights.tolist(), strict=True):
            phase = math.tau * u * (value[0] + u / 2 * slope[0] + u**2 / 3 * bend[0])
            patterns = weight * (value[1:] + u * slope[1:] + u**2 * bend[1:])
            real += patterns * np.cos(phase)
            imaginary += patterns * np.sin(phase)
        return (real + 1j * imaginary) * (distance < _FARTHEST_BINS)

    def _state(
        self, sources: Template, x: Array, fraction: float, sfts: Array | None
    ) -> tuple[Array, Array]:
        """At this `fraction` of each SFT: the track less x, a and b along a first axis, and tau."""
        geometry = geometry_at(self.observation, fraction)
        if sfts is not None:
            geometry = geometry.at(sfts)
        elapsed, rate = sources.emission(geometry)
        miss = sources.frequency_at(elapsed) * rate * self.observation.t_sft - x
        patterns = geometry.antenna(sources.ra, sources.dec)
        return np.array(np.broadcast_arrays(miss, *patterns)), elapsed
