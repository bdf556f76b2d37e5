"""Power with a method's weights: its sums, its SNRs and their significance.

With the standardised power p and a filter's weights w, a template's SNR is

    sum w p / sqrt(variance),        variance = sum w^2 + 2 sum w[i] w[i + 1] rho[i],

where rho is the correlation of overlapping SFTs. A method has one filter or several, and takes the
largest SNR. Each filter is a mix of a few basis weights, and only those are summed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from pftoolkit.data.geometry.template import Template
from pftoolkit.methods.base import Filters, Method
from pftoolkit.searches.engine.power.power_table import PowerSamples, PowerTable
from pftoolkit.searches.engine.protocol import (
    MIN_UNVETOED_FRACTION,
    PartialSumRequest,
    PartialSums,
    Responses,
    TemplateSNRs,
)
from pftoolkit.support.numerics import tails
from pftoolkit.support.numerics.arrays import Array, golden_sequence
from pftoolkit.support.numerics.lazy import lazy


@dataclass(frozen=True)
class PowerWeighting:
    """A `Weighting` at one position, or at one for each row of its sums.

    Attributes:
        filters: scaled so that each one's sum has unit variance in noise.
        to_unit_length: along (filter, position), the factor that makes the squared weights add up
            to one. It differs from one only if SFTs overlap.
    """

    samples: PowerSamples
    filters: Filters
    to_unit_length: Array

    @classmethod
    def of(cls, samples: PowerSamples, filters: Filters) -> "PowerWeighting":
        """From a method's filters, whose scale is free."""
        basis, mixes, psi = filters

        def sum_of_products(left: Array, right: Array) -> Array:
            """Over the SFTs, for each filter and position, from two arrays like `basis`."""
            by_basis = np.einsum("srn,trn->str", left, right)
            return np.einsum("fsr,str,ftr->fr", mixes, by_basis, mixes)

        squares = sum_of_products(basis, basis)
        if not np.all(squares > 0):
            raise ValueError(
                "these detectors see nothing from a searched position, or the weights are all 0; "
                "check the weights, add a detector, or leave that position out"
            )
        variance = squares
        if samples.neighbour_correlation.any():
            correlated = basis[..., :-1] * samples.neighbour_correlation
            variance = squares + 2 * sum_of_products(correlated, basis[..., 1:])

        unit_mixes = mixes / np.sqrt(variance)[:, None]
        if len(basis) == 1:
            # With the scale in the weights, the one sum is the SNR and needs no further pass.
            basis = basis * unit_mixes[0, :, :, None]
            unit_mixes = np.ones_like(mixes)
        return cls(samples, Filters(basis, unit_mixes, psi), np.sqrt(variance / squares))

    def at(self, position: int) -> "PowerWeighting":
        """The weighting at one of its positions."""
        one = slice(position, position + 1)
        basis, mixes, psi = self.filters
        filters = Filters(basis[:, one], mixes[..., one], psi)
        return PowerWeighting(self.samples, filters, self.to_unit_length[:, one])

    @lazy
    def weights(self) -> Array:
        """Along (filter, position, SFT)."""
        return self.filters.weights

    # The sums

    @lazy
    def _variance_pairs(self) -> list[tuple[int, int]]:
        """The pairs of basis weights whose products give the variances that vetoes leave."""
        if self.samples.unvetoed is None:
            return []
        is_used = np.any(self.filters.mixes != 0, axis=2).astype(int)
        used_together = np.triu(is_used.T @ is_used)
        return list(zip(*np.nonzero(used_together), strict=True))

    @property
    def n_channels(self) -> int:
        return len(self.filters.basis) + len(self._variance_pairs)

    @property
    def n_filters(self) -> int:
        return len(self.filters.mixes)

    def _tables_and_weights(self) -> list[tuple[PowerTable, Array]]:
        """The channels: the power with each basis weight, then the unvetoed bins with each pair."""
        basis = self.filters.basis
        channels = [(self.samples.table, basis)]
        if self.samples.unvetoed is not None:
            products = np.array([basis[i] * basis[j] for i, j in self._variance_pairs])
            channels.append((self.samples.unvetoed, products))
        return channels

    def direct_sums(self, first: Array, rate: Array, n_columns: int, columns_per_bin: int) -> Array:
        """The sums along (channel, row, column), with one position to a row.

        `first` is the track of the first column in bins, and `rate` is the Doppler factor.
        """
        sums = [
            table.sums(first, rate, weights, n_columns, columns_per_bin)
            for table, weights in self._tables_and_weights()
        ]
        return _joined(sums)

    def partial_sums(self, request: PartialSumRequest) -> PartialSums:
        """Each stretch's weighted power along the reference's track, at each offset and slope."""
        chosen = request.stretches.part(request.chosen)
        elapsed, rate = (values[chosen.sfts] for values in request.emission)

        # The track of each table's middle, along (slope, SFT).
        frequency = request.reference.frequency_at(elapsed) + request.centres[chosen.stretch]
        drift = np.take(request.slopes.T, chosen.stretch, axis=1) * chosen.offset
        tracks = (frequency + drift) * rate * self.samples.t_sft

        sums = [
            table.partial_sums(
                chosen.sfts, chosen.bounds, tracks, rate, weights[:, 0, chosen.sfts], request.width
            )
            for table, weights in self._tables_and_weights()
        ]
        return PartialSums(_joined(sums), scales=np.ones(chosen.counts.size))

    # From sums to SNRs

    def snrs(self, sums: Array) -> TemplateSNRs:
        by_filter = (self._filter_snrs(number, sums) for number in range(len(self.filters.mixes)))
        return reduce(self._louder, by_filter)

    def _filter_snrs(self, number: int, sums: Array) -> TemplateSNRs:
        """The SNRs of one filter, as a mix of the channels."""
        mix = self.filters.mixes[number].astype(np.float32)[..., None]
        psi = self.filters.psi[number].astype(np.float32)
        of_power, of_unvetoed = np.split(sums, [len(mix)])
        if len(mix) == 1:
            total = of_power[0]
        else:
            total = sum(mix[i] * of_power[i] for i in range(len(mix)) if mix[i].any())
        if not self._variance_pairs:
            return TemplateSNRs.of(total, psi, None)

        # The square of a mix has each product of two different weights twice. Its terms can nearly
        # cancel, so they are added in float64.
        squares = sum(
            np.float64(1 if i == j else 2) * mix[i] * mix[j] * product
            for (i, j), product in zip(self._variance_pairs, of_unvetoed, strict=True)
        )
        to_fraction = (self.to_unit_length[number] ** 2).astype(np.float32)[:, None]
        return TemplateSNRs.of(total, psi, squares * to_fraction)

    def _louder(self, old: TemplateSNRs, new: TemplateSNRs) -> TemplateSNRs:
        """For each template, the results of the filter with the larger SNR."""
        new_wins = new.snr > old.snr
        unvetoed_fraction = old.unvetoed_fraction
        if self._variance_pairs:
            unvetoed_fraction = np.where(new_wins, new.unvetoed_fraction, old.unvetoed_fraction)
        psi = np.where(new_wins, new.psi, old.psi)
        return TemplateSNRs(np.maximum(old.snr, new.snr), psi, unvetoed_fraction)

    def significance(self, snrs: TemplateSNRs) -> Array:
        """It allows for the skew of the power, and for taking the largest of several filters."""
        unit = self.weights * self.to_unit_length[..., None]
        n_filters, n_positions, _ = unit.shape

        # The most skewed filter has the longest tail, so it errs on the safe side.
        most_skewed = np.einsum("frn,frn,frn->fr", unit, unit, unit).argmax(axis=0)
        weights = unit[most_skewed, np.arange(n_positions)]
        sigmas = self.samples.significance(snrs.snr, weights, snrs.unvetoed_fraction)

        if n_filters > 1:
            correlations = np.einsum("frn,frn->rf", unit[1:], unit[:-1])
            for rows, between_filters in zip(
                np.split(sigmas, n_positions), correlations, strict=True
            ):
                rows[:] = tails.allow_for_maximum(rows, between_filters)
        return sigmas


def _joined(channels: list[Array]) -> Array:
    """`np.concatenate`, without its copy where there is only one array."""
    return channels[0] if len(channels) == 1 else np.concatenate(channels)


# How sources would show in sums of power, which is what an upper limit needs.
#
# A source with the Stokes parameters s adds L = r . s to an SFT's power, and 2 L to its variance.
# Here r is as in `methods/sums.py`, with what the template reads of a and b in their place. Those
# are complex in a long SFT, which gives r a fourth component, for V. So
#
#     mean SNR = sum w L,        added variance = sum 2 w^2 L.

# The sums are estimated from at most this many SFTs, so that their time does not grow with the run.
_MAX_SAMPLED_SFTS = 1024
# A rough one takes this many.
_ROUGH_SFTS = 256
# The most weights that are held at once, over all SFTs, to bound the memory.
_WEIGHTS_AT_ONCE = 2**19


def power_responses(
    samples: PowerSamples,
    method: Method,
    psi: Array,
    sources: Template,
    templates: Template,
    reading: Callable[[Array], tuple[Array, float]],
    rough: bool = False,
) -> Responses:
    """`reading` is that of the kind of power."""
    sfts, multiplicity = _sampled_sfts(samples.noise, _ROUGH_SFTS if rough else _MAX_SAMPLED_SFTS)
    geometry = samples.geometry.at(sfts)

    # 1. The power that each source puts where its template reads, along (Stokes, source, SFT).
    template_track = templates.track(geometry) * samples.t_sft
    frequency_read, fraction_read = reading(template_track)
    a, b = samples.reception.amplitudes(sources, frequency_read, sfts)
    a_power, b_power, product = abs(a) ** 2, abs(b) ** 2, 2 * a.conj() * b
    signal = np.array([a_power + b_power, a_power - b_power, product.real, product.imag])
    signal *= fraction_read / 4 / samples.noise[sfts]

    # 2. The templates' weights, renormalised to what the vetoes leave.
    def sum_of_squares(weights: Array) -> Array:
        return np.einsum("fpn,fpn,n->fp", weights, weights, multiplicity)

    all_weights = _weights(samples, method, psi, templates, sfts)
    weights = all_weights * samples.is_unvetoed(template_track, sfts)
    unvetoed_fraction = sum_of_squares(weights) / sum_of_squares(all_weights)
    has_snr = unvetoed_fraction > MIN_UNVETOED_FRACTION
    weights /= np.sqrt(np.where(has_snr, unvetoed_fraction, np.inf))[..., None]

    # 3. The sums.
    def by_stokes_parameter(factors: Array) -> Array:
        return np.einsum("fpn,spn->fps", factors * multiplicity, signal) * samples.units

    # Overlapping SFTs share a signal's beat with the noise, which is linear in the noise.
    overlap_factor = 1 + 2 * np.sqrt(samples.neighbour_correlation).sum() / samples.noise.size
    return Responses(
        mean=by_stokes_parameter(weights),
        variance=by_stokes_parameter(2 * weights**2) * overlap_factor,
        unvetoed_fraction=unvetoed_fraction.max(axis=0),
        saturation=samples.saturation(weights * multiplicity, signal[:3]),
    )


def _sampled_sfts(noise: Array, count: int) -> tuple[Array, Array]:
    """Up to `count` of the SFTs, and how many SFTs each of those stands for."""
    if noise.size <= count:
        return np.arange(noise.size), np.ones(noise.size)
    # The heavier an SFT's weight, the likelier it is taken, so that each counts about the same.
    chance = noise**-2.0 + np.mean(noise**-2.0)
    places = (np.arange(count) + golden_sequence(count)) / count
    sfts = np.searchsorted(np.cumsum(chance) / chance.sum(), places)
    return sfts, chance.sum() / count / chance[sfts]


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
