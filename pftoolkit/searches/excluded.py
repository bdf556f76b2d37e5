"""The amplitudes at which a source's own template would pass a given SNR.

The SNR is taken as normal. It is skewed upwards, so that errs on the safe side.
"""

import math
from functools import cache

import numpy as np
import scipy

from pftoolkit.banks.sources import Sources, n_uniforms, nearest_templates, spread_sources
from pftoolkit.engine.engine import Engine
from pftoolkit.engine.snrs import MIN_UNVETOED_FRACTION, Responses
from pftoolkit.methods.sums import full_stokes, psi_grid
from pftoolkit.numerics.arrays import Array

_N_PLACES, _N_DRAWN = 256, 2**14
_COS_IOTA = (np.arange(24) + 0.5) / 12 - 1


@cache
def _uniforms(n_dimensions: int) -> Array:
    return scipy.stats.qmc.Sobol(n_dimensions + 1, rng=0).random(_N_DRAWN).T


def _responses(
    engine: Engine, band: tuple[float, float], region: tuple[float, float], extreme: bool
) -> Responses:
    """For sources all over the band and region; if `extreme`, midway between two frequencies."""
    bank, is_whole = engine.bank, region[1] - region[0] >= np.pi
    drawn = spread_sources(
        bank, _uniforms(n_uniforms(bank))[:-1, : _N_PLACES if is_whole else _N_DRAWN], band
    )
    dec = drawn.template.dec
    inside = np.flatnonzero(is_whole | ((dec >= region[0]) & (dec <= region[1])))[:_N_PLACES]
    if not inside.size:
        raise ValueError(
            f"the searched sky has nothing from declination {region[0]:g} to {region[1]:g}"
        )
    sources = Sources(drawn.template[inside], drawn.rows[inside])
    rows, frequency = nearest_templates(bank, sources)
    wanted, own = (frequency - bank.first_frequency) / bank.frequency_step, bank.columns_for(*band)
    columns, source = np.clip(np.rint(wanted), own[0], own[-1]), sources.template
    if extreme:
        outward = np.sign(wanted - columns) * np.maximum(0.5 - np.abs(wanted - columns), 0)
        source = source.moved(
            frequency=np.clip(source.frequency + outward * bank.frequency_step, *band)
        )
    found = engine.data.responses(
        engine.methods[0], engine.psi, source, bank.templates(rows, columns)
    )
    return found._replace(mean=found.mean * engine.summation.snr_retained)


def _best_filter(responses: Responses, stokes: Array) -> tuple[Array, Array]:
    """The mean and the added variance along (source, orientation), per squared amplitude."""
    stokes = np.broadcast_to(stokes, (4, responses.unvetoed_fraction.size, stokes.shape[-1]))
    mean, variance = (np.einsum("fps,spo->fpo", x, stokes) for x in responses[:2])
    best = mean.argmax(axis=0)[None]
    mean, variance = (np.take_along_axis(x, best, axis=0)[0] for x in (mean, variance))
    return np.maximum(mean, 1e-30), np.abs(variance)


def excluded_amplitudes(
    engine: Engine,
    band: tuple[float, float],
    region: tuple[float, float],
    loudest: float,
    noise: float,
    confidence: float,
) -> tuple[dict[str, float], float]:
    """The limits on h0 sqrt(T / S), and the mean share that is not vetoed.

    `noise` is the SNR's variance without a source.
    """
    z, typical = scipy.special.ndtri(confidence), _responses(engine, band, region, extreme=False)
    seen = typical.unvetoed_fraction > MIN_UNVETOED_FRACTION

    def averaged(cos_iota: Array) -> float:
        psi = (
            np.pi
            / 2
            * (
                _uniforms(n_uniforms(engine.bank))[-1, : seen.size, None]
                + 0.618034 * np.arange(cos_iota.size)
            )
        )
        mean, variance = (x[seen] for x in _best_filter(typical, full_stokes(cos_iota, psi)))

        def shortfall(x: float) -> float:
            louder = scipy.special.ndtr((x * mean - loudest) / np.sqrt(noise + x * variance))
            return louder.mean() * seen.mean() - confidence

        if not seen.any() or np.mean(mean > 1e-20) * seen.mean() <= confidence:
            return math.inf
        bracket = (loudest + z + 1e-6) / mean.mean()
        while shortfall(bracket) < 0:
            bracket *= 2
        return math.sqrt(scipy.optimize.brentq(shortfall, 0, bracket, rtol=1e-4))

    average, worst = averaged(_COS_IOTA), math.inf
    edges = _responses(engine, band, region, extreme=True)
    if seen.all() and np.all(edges.unvetoed_fraction > MIN_UNVETOED_FRACTION):
        mean, variance = _best_filter(edges, full_stokes(0.0, psi_grid(32))[:, None])
        # Solve x mean - z sqrt(noise + x variance) = loudest for x, the squared amplitude.
        half = z * variance / mean / 2
        root = np.sqrt(half**2 + noise + loudest * variance / mean)
        worst = max(math.sqrt(np.max((loudest + z * (half + root)) / mean)), average)
    limits = {"h0": average, "h0_circular": averaged(np.array([-1.0, 1.0])), "h0_worst_case": worst}
    return limits, float(typical.unvetoed_fraction.mean())
