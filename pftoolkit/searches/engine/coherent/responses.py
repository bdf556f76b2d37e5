"""How sources would show in coherent sums, which is what an upper limit needs.

A source with the complex amplitudes c gives a stretch's sums the mean T c. The transfer matrix T
holds the loss from the template's errors in position, frequency and phase. Then

    mean power = c^H (T^H T) c,        added variance = 2 c^H (T^H M T) c,

and each is linear in the Stokes parameters, as in `methods/stokes.py`.
"""

import numpy as np

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.methods.coherent import stokes
from pftoolkit.searches.engine.coherent.whitened import WhitenedSFTs
from pftoolkit.searches.engine.protocol import MIN_UNVETOED_FRACTION, Responses
from pftoolkit.support.numerics.arrays import Array

# The most pairs of a source and an SFT that are held at once, to bound the memory.
_VALUES_AT_ONCE = 2**17


def coherent_responses(
    data: WhitenedSFTs, stretches: Stretches, sources: Template, templates: Template
) -> Responses:
    """The responses of the one filter that a coherent search has."""
    sources_at_once = max(1, _VALUES_AT_ONCE // data.n_sfts)
    blocks = []
    for first in range(0, sources.ra.size, sources_at_once):
        some = slice(first, first + sources_at_once)
        blocks.append(_responses(data, stretches, sources[some], templates[some]))
    return Responses(
        mean=np.concatenate([block.mean for block in blocks], axis=1),
        variance=np.concatenate([block.variance for block in blocks], axis=1),
        unvetoed_fraction=np.concatenate([block.unvetoed_fraction for block in blocks]),
    )


def _responses(
    data: WhitenedSFTs, stretches: Stretches, sources: Template, templates: Template
) -> Responses:
    """The same for a few sources, whose arrays over the SFTs fit in memory together."""
    geometry = data.geometry
    template_track = templates.track(geometry) * data.t_sft
    unvetoed = data.unvetoed_fraction(template_track)
    gains = data.gains(templates.ra, templates.dec)

    # 1. The transfer matrix, along (source, stretch, 2, 2).
    leakage = data.window.leakage(sources.track(geometry) * data.t_sft - template_track)
    phase_error = (sources.cycles(geometry) - templates.cycles(geometry)) % 1
    kept = leakage * unvetoed * np.exp(2j * np.pi * phase_error)
    signal = data.gains(sources.ra, sources.dec) * kept
    transfer = stokes.outer_sums(gains, signal, stretches) / np.sqrt(2)

    # 2. The noise that the vetoes leave, which sets the SNR's scale.
    noise = data.noise_moments(gains * np.sqrt(unvetoed), stretches)
    unvetoed_fraction = noise.variance / data.noise_moments(gains, stretches).variance
    has_snr = unvetoed_fraction > MIN_UNVETOED_FRACTION
    noise_variance = np.where(has_snr, noise.variance, np.inf)[:, None]

    # 3. c^H (T^H X) c over all stretches, where c c^H is half of the Stokes matrix.
    def by_stokes_parameter(right: Array) -> Array:
        matrix = np.einsum("psij,psik->pjk", transfer.conj(), right)
        return np.einsum("pjk,lkj->pl", matrix, stokes.PAULI).real / 2

    mean_power = by_stokes_parameter(transfer)
    beats = 2 * by_stokes_parameter(np.einsum("psij,psjk->psik", noise.covariance, transfer))
    mean = mean_power / np.sqrt(noise_variance)
    return Responses(mean[None], (beats / noise_variance)[None], unvetoed_fraction)
