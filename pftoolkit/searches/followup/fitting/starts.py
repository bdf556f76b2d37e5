"""What a follow-up starts from: a search's candidate, or a known source.

A candidate was chosen for being loud, and a pulsar's ephemeris was not. All that follows from that
is in these two classes, so nothing else asks which it has.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.data.noise import excess_variance, lines, loud_sources
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.observation.observation import relative_noise
from pftoolkit.methods.sums import Patterns
from pftoolkit.searches.followup.fitting.false_alarm import SearchRecord
from pftoolkit.searches.followup.fitting.stages import Growth
from pftoolkit.searches.followup.statistics.coordinates import TOLERATED_CYCLES
from pftoolkit.searches.search import TELLING_SNR, warn_of_lost_phase

# A source's own power is left out of the scatter within this many bins of its track.
_OWN_BINS = 1


@dataclass(frozen=True)
class Start:
    """A candidate's template and any mirror image of it, and the search that found them.

    `hints` are templates that have since been seen to fit well.
    """

    templates: Sequence[Template]
    search: SearchRecord
    hints: Sequence[Template] = ()

    @property
    def persistent_snr(self) -> float:
        """Above this SNR in the first stage it is followed to the last, even if it fades."""
        return self.search.confirming_snr if self.search.is_significant else np.inf

    @property
    def further_peaks(self) -> Sequence[Template]:
        """The templates whose peaks of 2F are climbed, besides those that the stages reach."""
        return self.hints

    def predicts(self, growth: Growth) -> bool:
        """Whether its first stage says what the later ones should give."""
        return True

    def has_faded_in(self, growth: Growth) -> bool:
        """Whether the first stage has power that longer stretches do not add up."""
        return self.predicts(growth) and growth.has_faded

    def has_unbiased_amplitudes(self, growth: Growth) -> bool:
        """Whether the amplitudes at its own template are a measurement, even in noise alone."""
        return False

    def flags(self, spectra: Spectra) -> dict[str, bool]:
        """`on_line` and `non_gaussian`, if there is no search to take them from."""
        return {}

    def warn_if_phase_is_lost(self, growth: Growth) -> None:
        """Called if it has faded. A candidate whose power is beyond doubt is unsteady instead."""


class KnownSource(Start):
    """A template that was not chosen for being loud, so it need not show in the first stage."""

    @property
    def persistent_snr(self) -> float:
        return -np.inf

    @property
    def further_peaks(self) -> Sequence[Template]:
        """The stages lose a source that is too weak for the first of them."""
        return [self.templates[0], *self.hints]

    def predicts(self, growth: Growth) -> bool:
        return growth.stage_snr[0] > TELLING_SNR

    def has_unbiased_amplitudes(self, growth: Growth) -> bool:
        return not self.has_faded_in(growth)

    def flags(self, spectra: Spectra) -> dict[str, bool]:
        return flags_along(self.templates[0], spectra)

    def warn_if_phase_is_lost(self, growth: Growth) -> None:
        if self.has_faded_in(growth):
            frequency = float(self.templates[0].frequency)
            consequence = "its 2F and h0 say nothing of a source there"
            warn_of_lost_phase(frequency, growth.stage_snr[0], consequence)


def each_periapsis(template: Template, fitted: Sequence[str]) -> list[Template]:
    """The templates to start from: four if an orbit's shape is to be found from a circle.

    A circle's periapsis is arbitrary, and the stages cannot be relied on to turn it by more than an
    eighth of a cycle. An eccentricity that is too small to change the phase is no better a guide.
    """
    if not {"eccentricity", "periapsis"} <= set(fitted):
        return [template]
    swing = template.frequency * template.value("asini") * template.value("eccentricity") / 2
    if swing > TOLERATED_CYCLES:
        return [template]
    quarters = template.value("periapsis") + np.pi / 2 * np.arange(4)
    return [template.moved(periapsis=angle) for angle in quarters]


def flags_along(template: Template, spectra: Spectra) -> dict[str, bool]:
    """Both judge the power along the track, with the weights of circular PowerFlux."""
    geometry = midpoint_geometry(spectra.observation)
    track = template.track(geometry) * spectra.sfts.t_sft
    columns = spectra.nearest_columns(track)
    a, b = geometry.antenna(template.ra, template.dec)
    response = Patterns(a, b, relative_noise(spectra.observation)).intensity_response
    weights = response / np.linalg.norm(response)

    # Find whether the bins that it crosses scatter too much. A loud source makes them do so.
    beside_track = spectra.excess.copy()
    for step in range(-_OWN_BINS, _OWN_BINS + 1):
        beside_track[spectra.sfts.cells_beside(track, step)] = 0
    by_bin = excess_variance.non_gaussianity(spectra, beside_track)
    along_track = np.sum(weights**2 * by_bin[spectra.detector_index, columns])
    return {
        "on_line": lines.is_on_line(spectra, track, weights),
        "non_gaussian": bool(along_track > 1) and not loud_sources.is_loud(spectra, track),
    }
