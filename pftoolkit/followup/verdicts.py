"""Whether a candidate that has reached full coherence behaves as a source from the sky would.

"The follow-up" in docs/coherent.md lists the verdicts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pftoolkit.followup.full_coherence import FullyCoherent, WholeRunSums
from pftoolkit.geometry.template import Template
from pftoolkit.numerics.arrays import Array

SURVIVED = "survived"
FADED = "faded"
VETOED = "vetoed"
ONE_DETECTOR = "one detector"
STATIONARY = "stationary"
DUPLICATE = "duplicate"

# A detector lacks the signal if the root of its 2F, which has unit noise, falls short of the
# network's prediction by both of these. The first is for noise, and the second for calibration.
_SHORTFALL_SIGMAS = 4.0
_SHORTFALL_FRACTION = 0.5
# The mean of 2F in noise. One detector may top the network by this much without being blamed.
_TWO_F_IN_NOISE = 4
# The search for a stationary line places SFTs on a grid of this many steps to an SFT's length, and
# pads its FFT by at least this factor, so that a line loses little between either's samples.
_TIME_STEPS_PER_SFT = 4
_FFT_PADDING = 4


@dataclass(frozen=True)
class Outcome:
    """What became of one candidate. What it did not reach is NaN, or absent from `estimates`.

    Attributes:
        template: the best of the last stage that it reached.
        estimates: the amplitudes and all standard errors, by their names in the result.
    """

    verdict: str
    template: Template
    stage_snr: Array
    expected_snr: Array
    detector_two_f: Array
    two_f: float = np.nan
    estimates: dict[str, float] = field(default_factory=dict)

    @property
    def survived(self) -> bool:
        return self.verdict == SURVIVED

    @property
    def merit(self) -> tuple[bool, float]:
        """Larger for a better outcome."""
        return self.survived, float(np.nan_to_num(self.two_f))


def judge(
    coherent: FullyCoherent,
    network: WholeRunSums,
    by_detector: Sequence[WholeRunSums],
    least_two_f: float,
) -> str:
    """The verdict on one candidate by itself."""
    if not network.two_f > least_two_f:
        return FADED
    if _rests_on_one_detector(network, by_detector):
        return ONE_DETECTOR
    if _stationary_two_f(coherent) > network.two_f:
        return STATIONARY
    return SURVIVED


def _rests_on_one_detector(network: WholeRunSums, by_detector: Sequence[WholeRunSums]) -> bool:
    """True if a detector lacks the signal that the network fits, or does better alone."""
    measured = np.array([sums.two_f for sums in by_detector])
    predicted = np.array([sums.of_source(network.amplitudes).two_f for sums in by_detector])
    shortfall = np.sqrt(predicted) - np.sqrt(measured)
    allowed = np.maximum(_SHORTFALL_SIGMAS, _SHORTFALL_FRACTION * np.sqrt(predicted))
    if np.any(shortfall > allowed):
        return True
    has_several = np.count_nonzero(measured) > 1
    return bool(has_several and measured.max() > network.two_f + _TWO_F_IN_NOISE)


def _stationary_two_f(coherent: FullyCoherent) -> float:
    """The 2F of the loudest fixed-frequency line in one detector, for the line veto.

    The line is sought within about a bin of the track's median, where the track dwells longest.
    """
    data = coherent.data
    times = (data.start - data.start.min()) / data.t_sft + 0.5  # midpoints, in SFT lengths
    centre = np.median(coherent.track)

    # 1. Put the template's phase back, and remove that of a line at the centre.
    values = coherent.z * np.exp(2j * np.pi * (coherent.cycles % 1)) / np.sqrt(data.noise)
    line_response = np.sinc(np.clip(coherent.track - centre, -1, 1)) * coherent.unvetoed_fraction
    values *= line_response * np.exp(-2j * np.pi * (centre * times % 1))

    # 2. One FFT of each detector's series tries every frequency near the centre.
    steps = np.rint(_TIME_STEPS_PER_SFT * times).astype(int)
    fft_length = _FFT_PADDING * 2 ** int(steps.max()).bit_length()
    overlap_factor = 1 + 2 * data.overlaps.mean()
    loudest = 0.0
    for detector in range(data.n_detectors):
        in_detector = data.detector_index == detector
        series = np.zeros(fft_length, dtype=complex)
        np.add.at(series, steps[in_detector], values[in_detector])
        power = np.abs(np.fft.fft(series)).max() ** 2
        variance = (
            np.sum(line_response[in_detector] ** 2 / data.noise[in_detector]) * overlap_factor
        )
        loudest = max(loudest, 2 * power / (variance + 1e-30))
    return loudest
