"""The weakest sources that a search would find, in Gaussian noise.

The false alarm for the whole bank sets a threshold on the SNR. A source of squared amplitude
x = h0^2 T / S gives each template near it an SNR that is taken as normal, with

    mean = x * (mean response),        variance = 1 + x * (variance response),

and with the correlation between templates that noise has. It is found if any of them passes.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from pftoolkit.data.geometry.sky import angles
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.neighbours import Sources, neighbours
from pftoolkit.searches.engine.protocol import TemplateSNRs
from pftoolkit.searches.excluded import (
    Region,
    best_filter,
    has_result,
    sampled_orientations,
    sampled_sources,
)
from pftoolkit.searches.planning.planned_search import PlannedSearch
from pftoolkit.searches.trials_factor import TrialsFactor, noise_correlations
from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.tails import correlated

# The quasi-random sources that the efficiency is averaged over. Each is tried at many orientations,
# and each of those with this many seeded draws of the noise. That gives the depth to about 2 %.
_N_SOURCES = 96
_N_DRAWS = 8
# The templates that are tried around a source. Further ones seldom find what these miss.
_N_NEIGHBOURS = 8
# No source that can be found at all needs a larger x.
_LARGEST_X = 1e12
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


def reach_of(
    plan: PlannedSearch, efficiency: float, false_alarm: float, n_templates: int | None = None
) -> Reach:
    """For sources that are spread over the searched parameters and over all orientations.

    `n_templates` is the size of the whole, if the plan is of one part.
    """
    bank, sources = _sample(plan.bank)
    trials_factor = TrialsFactor.of(bank, plan.data, n_templates or plan.bank.n_templates)
    threshold = _snr_with(trials_factor.significance_at(false_alarm), plan, sources)
    snrs = _NearbySNRs(plan, bank, sources)

    # The depth is for sources that are equally loud against the noise at their own frequency, and
    # h0 is for sources of one strain. They differ if the noise varies across the band.
    psd = plan.psd(sources.template.frequency)
    x = snrs.needed_to_pass(threshold, efficiency, relative_power=np.ones(psd.size))
    x_at_lowest_psd = snrs.needed_to_pass(threshold, efficiency, relative_power=psd.min() / psd)
    if math.isfinite(x) and snrs.hidden_fraction > (1 - efficiency) / 2:
        checks.warn(
            f"vetoes hide {snrs.hidden_fraction:.0%} of the sources, which is near all that an "
            f"efficiency of {efficiency:g} may lose, so the depth is rough; ask for a lower one"
        )
    depth = math.sqrt(bank.t_sft / x)
    return Reach(threshold, depth, h0=math.sqrt(x_at_lowest_psd * psd.min() / bank.t_sft))


class _NearbySNRs:
    """Those of the templates around each source, along (draw, neighbour, source, orientation)."""

    def __init__(self, plan: PlannedSearch, bank: Bank, sources: Sources) -> None:
        # 1. Find each source's neighbours, and draw their noise. A tiny bank repeats some.
        orientations = sampled_orientations(bank, sources)
        _, n_sources, n_orientations = orientations.shape
        rng = np.random.default_rng(0)
        rows, columns = np.empty((2, _N_NEIGHBOURS, n_sources), dtype=int)
        self._noise = np.empty((_N_DRAWS, _N_NEIGHBOURS, n_sources, n_orientations))
        for number in range(n_sources):
            source = sources.template[number]
            near = neighbours(bank, source, sources.rows[number], _N_NEIGHBOURS)
            correlation = noise_correlations(bank, plan.data, near, source.frequency)
            independent = rng.standard_normal((_N_DRAWS, near.rows.size, n_orientations))
            chosen = np.arange(_N_NEIGHBOURS) % near.rows.size
            rows[:, number] = near.rows[chosen]
            columns[:, number] = near.columns[chosen]
            self._noise[:, :, number] = correlated(correlation, independent)[:, chosen]

        # 2. Find how each source shows in each of those templates, after the sum's own losses.
        each = np.tile(np.arange(n_sources), _N_NEIGHBOURS)
        templates = bank.templates(rows.ravel(), columns.ravel())
        responses = plan.responses(sources.template[each], templates)
        responses = responses._replace(
            mean=responses.mean * plan.sums.snr_kept,
            variance=responses.variance * plan.sums.snr_kept,
        )
        self._moments = best_filter(responses, orientations[:, each])
        self._is_unvetoed = has_result(responses).reshape(_N_NEIGHBOURS, n_sources, 1)
        self.hidden_fraction = 1 - self._is_unvetoed.any(axis=0).mean()

    def needed_to_pass(self, threshold: float, efficiency: float, relative_power: Array) -> float:
        """The x that gives this `efficiency`, if each source has x times its `relative_power`."""

        def surplus(log_x: float) -> float:
            x = math.exp(log_x) * np.tile(relative_power, _N_NEIGHBOURS)[:, None]
            mean, deviation = self._moments.at(x)
            noise_needed = ((threshold - mean) / deviation).reshape(self._noise.shape[1:])
            passes = (self._noise > noise_needed) & self._is_unvetoed
            return passes.any(axis=1).mean() - efficiency

        limit = math.log(_LARGEST_X)
        # A transform that falls at high power finds the loudest sources least.
        tried = np.arange(-limit, limit, 0.25).tolist() if self._moments.saturation else []
        enough = next((log_x for log_x in [limit, *tried] if surplus(log_x) >= 0), None)
        if enough is None:
            return math.inf
        if surplus(-limit) > 0:
            raise ValueError(
                f"noise alone passes the threshold that often, so an efficiency of {efficiency:g} "
                "needs no source; ask for a higher efficiency or a lower false_alarm"
            )
        return math.exp(scipy.optimize.brentq(surplus, -limit, enough, xtol=1e-3))


def _sample(bank: Bank) -> tuple[Bank, Sources]:
    """Sources, and the bank with only the sky positions that they need."""

    def sources_in(bank: Bank) -> Sources:
        bank.check_rows_can_be_numbered()
        return sampled_sources(bank, bank.space.band, Region()).select(np.arange(_N_SOURCES))

    if bank.lattice is None:
        return bank, sources_in(bank)
    # On a sky grid, the sources' positions do not depend on the bank's.
    directions = sources_in(bank.with_positions(*bank.typical_position())).template.direction
    near = bank.with_positions(*angles(bank.lattice.cells_near(directions, _REACH_CELLS)))
    return near, sources_in(near)


def _snr_with(significance: float, plan: PlannedSearch, sources: Sources) -> float:
    """The SNR that has this significance for one template."""
    snrs = TemplateSNRs(_SNRS[None], np.nan, 1.0)
    by_position = []
    for number in range(_N_POSITIONS):
        source = sources.template[number : number + 1]
        weighting = plan.data.weighting(plan.method, source.ra, source.dec, plan.psi)
        (sigmas,) = weighting.significance(snrs)
        by_position.append(np.interp(significance, sigmas, _SNRS))
    return float(np.mean(by_position))
