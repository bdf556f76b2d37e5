"""The weakest sources that a search would find, in Gaussian noise.

The false alarm for the whole bank sets a threshold on the SNR. A source is found if the template
nearest to it passes that, with the losses that upper limits allow for too. See docs/planning.md.
"""

from typing import NamedTuple

import numpy as np

from pftoolkit.banks.bank import Bank
from pftoolkit.banks.sky import angles
from pftoolkit.banks.sources import Sources, nearest_templates
from pftoolkit.engine.snrs import TemplateSNRs
from pftoolkit.planning.prospect import Prospect
from pftoolkit.searches.excluded import Region, Threshold, sampled_orientations, sampled_sources
from pftoolkit.searches.trials_factor import TrialsFactor

# Of a sky grid, only the cells within this many steps of a sampled source are laid out. They hold
# its template, and those whose noise is correlated with that one's.
_REACH_CELLS = 2
# The threshold on the SNR depends a little on the position, and is averaged over this many.
_N_POSITIONS = 5
# The SNRs between which it is interpolated.
_SNRS = np.concatenate([np.linspace(-5, 10, 61), np.geomspace(10.5, 1000, 100)])


class Reach(NamedTuple):
    """The threshold, and the sources that pass it with the wanted efficiency."""

    snr_threshold: float
    depth: float  # sqrt(S) / h0 in 1/sqrt(Hz), with S at the source's own frequency
    h0: float


def reach_of(prospect: Prospect, efficiency: float, false_alarm: float) -> Reach:
    """For sources that are spread over the searched parameters and over all orientations."""
    # 1. Draw the sources, and find the template nearest to each.
    bank, sources = _sample(prospect.bank)
    rows, best_frequency = nearest_templates(bank, sources)
    columns = np.clip(np.rint(bank.column_at(best_frequency)), 0, bank.n_frequencies - 1)
    responses = prospect.responses(sources.template, bank.templates(rows, columns))
    orientations = sampled_orientations(bank, sources)

    # 2. Find the SNR that noise passes anywhere in the bank with this chance.
    trials_factor = TrialsFactor(bank, prospect.data, prospect.bank.n_templates)
    snr = _snr_with(trials_factor.significance_at(false_alarm), prospect, sources)
    threshold = Threshold(snr, noise_variance=1.0, confidence=efficiency)

    # 3. Find the amplitude that passes it. For one h0, that varies with the noise across the band.
    amplitude = threshold.passed_on_average(responses, orientations)
    psd = prospect.psd(sources.template.frequency)
    amplitude_at_best = threshold.passed_on_average(
        responses, orientations * (psd.min() / psd)[:, None]
    )
    root_t = np.sqrt(bank.t_sft)
    return Reach(
        snr, float(root_t / amplitude), float(amplitude_at_best * np.sqrt(psd.min()) / root_t)
    )


def _sample(bank: Bank) -> tuple[Bank, Sources]:
    """Sources, and the bank with only the sky positions that they need."""
    lattice = bank.lattice
    if lattice is None:
        return bank, sampled_sources(bank, bank.space.band, Region())
    # On a sky grid, the sources' positions do not depend on the bank's.
    any_position = bank.with_positions(*bank.typical_position())
    directions = sampled_sources(any_position, bank.space.band, Region()).template.direction
    near = bank.with_positions(*angles(lattice.cells_near(directions, _REACH_CELLS)))
    return near, sampled_sources(near, bank.space.band, Region())


def _snr_with(significance: float, prospect: Prospect, sources: Sources) -> float:
    """The SNR that has this significance for one template."""
    snrs = TemplateSNRs(_SNRS[None], np.nan, 1.0)
    by_position = []
    for number in range(_N_POSITIONS):
        source = sources.template[number : number + 1]
        weighting = prospect.data.weighting(prospect.method, source.ra, source.dec, prospect.psi)
        (sigmas,) = weighting.significance(snrs)
        by_position.append(np.interp(significance, sigmas, _SNRS))
    return float(np.mean(by_position))
