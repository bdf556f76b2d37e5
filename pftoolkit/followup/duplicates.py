"""The data without the sources that have been accepted so far.

A loud source gives a high 2F to many templates. A candidate counts only for what it keeps once the
louder ones are taken out, and is a duplicate if that is not significant.
"""

import math

import numpy as np

from pftoolkit.followup.data import FollowUpData
from pftoolkit.followup.full_coherence import FullyCoherent, Orientation
from pftoolkit.followup.steadiness import MISFIT_ALLOWED
from pftoolkit.geometry.template import Template
from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.lazy import lazy
from pftoolkit.sft.signals import Synthesizer

# What a subtraction leaves of a source can reach tracks within this many bins of its own.
_REMNANT_BINS = 2
# A source is subtracted out to this many bins, and further by a bin for each unit of sqrt(2F) / 10.
# Its leakage beyond that could give another track a 2F of about 10 at the most.
_MIN_SUBTRACTED_BINS = 16
_ROOT_TWO_F_PER_BIN = 10


class Residual:
    """Sources are taken out only when the data are next asked for, since that takes time."""

    def __init__(self, data: FollowUpData) -> None:
        self._data = data
        self._pending: list[tuple[FullyCoherent, bool]] = []
        # For each source, its track and the 2F that may be left of it in each SFT.
        self._remnants: list[tuple[Array, float]] = []

    def take_out(self, source: FullyCoherent, is_steady: bool) -> None:
        """`source` may have been fitted to other data, with other vetoes and noise."""
        self._pending.append((source, is_steady))
        track = self._track(source.template)
        self._remnants.append((track, MISFIT_ALLOWED * source.two_f / track.size))

    @property
    def is_untouched(self) -> bool:
        return not self._remnants

    @property
    def data(self) -> FollowUpData:
        for source, is_steady in self._pending:
            # Nothing models an unsteady source, so all that lies on its track must go.
            self._data = self._less(source) if is_steady else self._data.less_track(source.template)
        self._pending.clear()
        return self._data

    def remnant_two_f(self, template: Template) -> float:
        """The most 2F that a template can owe to what is left of the sources."""
        track = self._track(template)
        return sum(
            two_f * np.count_nonzero(np.abs(other - track) < _REMNANT_BINS)
            for other, two_f in self._remnants
        )

    def _track(self, template: Template) -> Array:
        return template.track(self._data.geometry) * self._data.t_sft

    @lazy
    def _synthesizer(self) -> Synthesizer:
        return Synthesizer(self._data.sfts, keep_geometry=True)

    def _less(self, source: FullyCoherent) -> FollowUpData:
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
