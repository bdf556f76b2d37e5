"""How sources would show in sums of power, which is what an upper limit needs.

A source with the Stokes parameters s adds L = (r . s) * (the fraction that the template reads) to
an SFT's power, and 2 L to its variance, with r as in `methods/sums.py`. So

    mean SNR = sum w L,        added variance = sum 2 w^2 L.
"""

from collections.abc import Callable

import numpy as np

from pftoolkit.data.geometry.template import Template
from pftoolkit.methods.base import Method
from pftoolkit.methods.sums import Patterns
from pftoolkit.searches.engine.power.power_table import PowerSamples
from pftoolkit.searches.engine.power.power_weighting import PowerWeighting
from pftoolkit.searches.engine.protocol import MIN_UNVETOED_FRACTION, Responses
from pftoolkit.support.numerics.arrays import Array, golden_sequence

# The sums are estimated from at most this many SFTs, so that their time does not grow with the run.
_MAX_SAMPLED_SFTS = 1024
# The most weights that are held at once, over all SFTs, to bound the memory.
_WEIGHTS_AT_ONCE = 2**19


def power_responses(
    samples: PowerSamples,
    method: Method,
    psi: Array,
    sources: Template,
    templates: Template,
    fraction_read: Callable[[Array, Array], Array],
) -> Responses:
    """`fraction_read` takes a source's and a template's track in bins."""
    sfts, multiplicity = _sampled_sfts(samples.noise)
    geometry = samples.geometry.at(sfts)

    # 1. The power that each source puts where its template reads, along (Stokes, source, SFT).
    template_track = templates.track(geometry) * samples.t_sft
    source_track = sources.track(geometry) * samples.t_sft
    patterns = Patterns(*geometry.antenna(sources.ra, sources.dec), samples.noise[sfts])
    signal = patterns.response * fraction_read(source_track, template_track)

    # 2. The templates' weights, renormalised to what the vetoes leave.
    def sum_of_squares(weights: Array) -> Array:
        return np.einsum("fpn,fpn,n->fp", weights, weights, multiplicity)

    all_weights = _weights(samples, method, psi, templates, sfts)
    weights = all_weights * samples.is_unvetoed(template_track, sfts)
    unvetoed_fraction = sum_of_squares(weights) / sum_of_squares(all_weights)
    has_snr = unvetoed_fraction > MIN_UNVETOED_FRACTION
    weights /= np.sqrt(np.where(has_snr, unvetoed_fraction, np.inf))[..., None]

    # 3. The sums. Power does not depend on the fourth Stokes parameter, V.
    calibration = samples.calibration
    table_units = calibration.mean / calibration.std  # in one noise mean of power

    def by_stokes_parameter(factors: Array) -> Array:
        for_i_q_u = np.einsum("fpn,spn->fps", factors * multiplicity, signal) * table_units
        return np.pad(for_i_q_u, [(0, 0), (0, 0), (0, 1)])

    # Overlapping SFTs share a signal's beat with the noise, which is linear in the noise.
    overlap_factor = 1 + 2 * np.sqrt(samples.neighbour_correlation).sum() / samples.noise.size
    return Responses(
        mean=by_stokes_parameter(weights),
        variance=by_stokes_parameter(2 * weights**2) * overlap_factor,
        unvetoed_fraction=unvetoed_fraction.max(axis=0),
    )


def _sampled_sfts(noise: Array) -> tuple[Array, Array]:
    """Some of the SFTs, and how many SFTs each of those stands for."""
    if noise.size <= _MAX_SAMPLED_SFTS:
        return np.arange(noise.size), np.ones(noise.size)
    # The heavier an SFT's weight, the likelier it is taken, so that each counts about the same.
    chance = noise**-2.0 + np.mean(noise**-2.0)
    places = (np.arange(_MAX_SAMPLED_SFTS) + golden_sequence(_MAX_SAMPLED_SFTS)) / _MAX_SAMPLED_SFTS
    sfts = np.searchsorted(np.cumsum(chance) / chance.sum(), places)
    return sfts, chance.sum() / _MAX_SAMPLED_SFTS / chance[sfts]


def _weights(
    samples: PowerSamples, method: Method, psi: Array, templates: Template, sfts: Array
) -> Array:
    """The weights of these `sfts` in the whole run's sums, along (filter, template, SFT)."""
    (ra, dec), position = np.unique([templates.ra, templates.dec], axis=1, return_inverse=True)
    positions_at_once = max(1, _WEIGHTS_AT_ONCE // samples.noise.size)
    blocks = []
    for first in range(0, ra.size, positions_at_once):
        some = slice(first, first + positions_at_once)
        filters = method.filters(samples.patterns(ra[some], dec[some]), psi)
        blocks.append(PowerWeighting.of(samples, filters).weights[..., sfts])
    return np.concatenate(blocks, axis=1)[:, position.ravel()]
