"""The data without the sources that have been accepted so far.

A loud source gives a high 2F to many templates. A candidate counts only for what it keeps once the
louder ones are taken out, and is a duplicate if that is not significant.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.sft.signals import Synthesizer
from pftoolkit.searches.followup.statistics.full_coherence import (
    FollowUpData,
    FullyCoherent,
    Orientation,
)
from pftoolkit.searches.followup.statistics.steadiness import MISFIT_ALLOWED
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.lazy import lazy

# What a subtraction leaves of a source can reach tracks within this many bins of its own.
_REMNANT_BINS = 2
# A source is subtracted out to this many bins, and further by a bin for each unit of sqrt(2F) / 10.
# Its leakage beyond that could give another track a 2F of about 10 at the most.
_MIN_SUBTRACTED_BINS = 16
_ROOT_TWO_F_PER_BIN = 10
# An unsteady source is erased for this fraction of the run beyond the times found for it.
_MARGIN_OF_RUN = 0.01
# It is erased throughout if the other times have this many sigmas of power on its track.
_SIGMAS_OF_LEFT_POWER = 4


class Residual:
    """Sources are taken out only when the data are next asked for, since that takes time."""

    def __init__(self, data: FollowUpData) -> None:
        self._data = data
        self._pending: list[Callable[[], FollowUpData]] = []
        # For each source, its track and the 2F that may be left of it in each SFT.
        self._remnants: list[tuple[Array, float]] = []

    def subtract(self, source: FullyCoherent) -> None:
        """Take out a steady source. It was fitted to its own data, which may have other vetoes."""
        self._pending.append(partial(self._subtracted, source))
        track = self._track(source.template)
        self._remnants.append((track, MISFIT_ALLOWED * source.two_f / track.size))

    def erase(self, template: Template, on_start: float, on_end: float) -> None:
        """Nothing models an unsteady source, so all on its track must go while it is on."""
        self._pending.append(partial(self._erased, template, on_start, on_end))
        self._remnants.append((self._track(template), 0.0))

    @property
    def is_untouched(self) -> bool:
        return not self._remnants

    @property
    def data(self) -> FollowUpData:
        for take_out in self._pending:
            self._data = take_out()
        self._pending.clear()
        return self._data

    def meets_a_source(self, template: Template) -> bool:
        """Whether a template's track ever comes near that of a source that was taken out."""
        track = self._track(template)
        return any(np.abs(other - track).min() < _REMNANT_BINS for other, _ in self._remnants)

    def remnant_two_f(self, template: Template) -> float:
        """The most 2F that a template can owe to what is left of the sources."""
        track = self._track(template)
        return sum(
            two_f * np.count_nonzero(np.abs(other - track) < _REMNANT_BINS)
            for other, two_f in self._remnants
        )

    def _erased(self, template: Template, on_start: float, on_end: float) -> FollowUpData:
        data = self._data
        margin = data.t_sft + _MARGIN_OF_RUN * np.ptp(data.start)
        is_on = (data.start >= on_start - margin) & (data.start < on_end + margin)

        # A source that only dims, or whose phase wanders, still has power at the other times.
        elsewhere = FullyCoherent(data.only(~is_on), template)
        noise_power = elsewhere.unvetoed.sum()
        excess_power = np.sum(np.abs(elsewhere.z) ** 2) - noise_power
        if excess_power > _SIGMAS_OF_LEFT_POWER * np.sqrt(noise_power):
            is_on[:] = True
        return data.less_track(elsewhere.track, is_on)

    def _track(self, template: Template) -> Array:
        return template.track(self._data.geometry) * self._data.t_sft

    @lazy
    def _synthesizer(self) -> Synthesizer:
        return Synthesizer(self._data.sfts, keep_geometry=True)

    def _subtracted(self, source: FullyCoherent) -> FollowUpData:
        track = self._track(source.template)
        reach = _MIN_SUBTRACTED_BINS + math.ceil(math.sqrt(source.two_f) / _ROOT_TWO_F_PER_BIN)
        held = self._data.sfts.bins
        bins = range(
            max(int(track.min()) - reach, held.start), min(int(track.max()) + reach, held.stop)
        )
        if not bins:
            return self._data
        h0, cos_iota, psi, phase = map(float, Orientation.of(source.amplitudes))
        unit_signal = self._synthesizer.signal(source.template, cos_iota, psi, phase, bins)
        return self._data.less_signal(h0 * source.data.strain_unit * unit_signal, bins)
