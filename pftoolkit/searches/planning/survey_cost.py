"""The size and the time of each part of a survey. A few are planned, and the rest interpolated."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.engine.engine import kind_read_by
from pftoolkit.searches.parts import Part, bands_in
from pftoolkit.searches.planning.planned_search import PlannedSearch
from pftoolkit.support.numerics.arrays import Array

# The responses that are worked out for a band's limits, and for a part's atlas of the whole sky.
_RESPONSES_PER_BAND = 1000
_RESPONSES_PER_PART = 18_000
# Seconds for one response on the machine of `timing.py`'s prices. In power it takes a sample of the
# SFTs, and with phases each adds to its time.
_PER_RESPONSE = 50e-6
_PER_SFT_WITH_PHASES = 130e-9
# Seconds for each SFT in the follow-up of a peak of the noise, which has this many SFTs' overhead.
_PER_SFT_FOLLOWED_UP = 23e-6
_OVERHEAD_SFTS = 1000


class PartCosts(NamedTuple):
    """The first three are arrays by part.

    Attributes:
        seconds: of the search, and of any limits.
        middle: the plan of the planned part that is nearest to the middle of the band.
        noise: the middle frequency of each planned part, and S there.
    """

    templates: Array
    frequencies: Array
    seconds: Array
    middle: PlannedSearch
    highest_bank: Bank
    noise: Array

    @classmethod
    def of(
        cls,
        parts: Sequence[Part],
        planned: Callable[[Part], tuple[PlannedSearch, float]],
        edges: Array | None,
        n_planned: int,
        slowness: float,
    ) -> "PartCosts":
        """`planned` gives a band's plan and its search's time. `edges` are those of any limits."""
        low, high = np.transpose(parts)
        widest = np.max(high - low)
        samples = np.array(parts)
        if len(parts) > n_planned:
            tops = np.geomspace(low[0] + widest, high[-1], n_planned)
            samples = np.clip(tops[:, None] - [widest, 0], low[0], high[-1])
        centres = samples.mean(axis=1)
        nearest_to_middle = np.abs(centres - (low[0] + high[-1]) / 2).argmin()

        # A plan may hold its part's data, so only one is kept.
        measured = []
        for number, (first, last) in enumerate(samples.tolist()):
            plan, seconds = planned((first, last))
            psd = plan.psd(centres[number, None]).item()
            measured.append((plan.bank.n_templates, plan.bank.n_frequencies, seconds, psd))
            if number == nearest_to_middle:
                middle = plan
        *by_part, psds = np.array(measured, dtype=float).T

        if len(parts) > n_planned:
            # A sky grid grows as a power of the frequency, so the logarithms are interpolated.
            logarithms = [np.interp(np.log(high), np.log(tops), np.log(x)) for x in by_part]
            by_part = np.exp(logarithms) * (high - low) / widest
        templates, frequencies, total = by_part
        if edges is not None:
            n_bands = np.array([len(bands_in(part, edges)) for part in parts])
            total += slowness * _limit_seconds(middle, n_bands)
        return cls(templates, frequencies, total, middle, plan.bank, np.array([centres, psds]))


def _limit_seconds(plan: PlannedSearch, n_bands: Array) -> Array:
    patch = plan.bank.space.patch
    fraction_of_sky = np.sin(patch.radius / 2) ** 2 if patch else 0
    n_responses = _RESPONSES_PER_BAND * n_bands + _RESPONSES_PER_PART * fraction_of_sky
    per_sft = _PER_SFT_WITH_PHASES * kind_read_by(plan.method).keeps_phase
    return n_responses * (_PER_RESPONSE + per_sft * plan.data.geometry.gps.size)


def follow_up_seconds(n_candidates: int, n_sfts: int) -> float:
    """On the machine of the prices. A source or a line takes ten times as long as noise."""
    return n_candidates * _PER_SFT_FOLLOWED_UP * (n_sfts + _OVERHEAD_SFTS)
