"""What a plan knows of a search: from real SFTs, or from an `Observation` that has none yet."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.noise.vetoes import Veto
from pftoolkit.data.observation.observation import Observation, psd_by_frequency
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.methods.base import Method
from pftoolkit.searches.banks.band import bins_crossed
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.metric import Sampling
from pftoolkit.searches.banks.space import ParameterSpace
from pftoolkit.searches.engine.engine import kind_read_by
from pftoolkit.searches.engine.protocol import (
    EDGE_BINS,
    SUMMATIONS,
    PreparedSFTs,
    Responses,
    SumOutline,
    Weighting,
)
from pftoolkit.searches.search import Search, checked_psi
from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array, golden_sequence

# The memory that a stand-in takes for each bin of each SFT, with the largest table of power.
_BYTES_PER_BIN = 80


class PlannedSearch(NamedTuple):
    """A search with one method that has not been run.

    Attributes:
        bank: it may be an outline.
        sums: the outline of its summation.
        data: all the SFTs, for their times and weights. They need hold no values.
        n_bins: the SFT bins that the tracks cross.
        responses: takes sources and their templates, as `PreparedSFTs.responses` does.
        psd: gives S at each of some frequencies in Hz.
    """

    bank: Bank
    method: Method
    psi: Array
    sums: SumOutline
    data: PreparedSFTs
    n_bins: int
    responses: Callable[[Template, Template], Responses]
    psd: Callable[[Array], Array]

    @classmethod
    def of_search(cls, search: Search) -> "PlannedSearch":
        """With the noise that is measured in the search's SFTs."""
        engine = search.engine
        weighting = engine.data.weighting(
            engine.method, *search.bank.typical_position(), search.psi
        )
        return cls(
            bank=search.bank,
            method=engine.method,
            psi=search.psi,
            sums=_outline(engine.data, search.bank, search.summation, weighting),
            data=engine.data,
            n_bins=len(search.bins_read),
            responses=partial(engine.data.responses, engine.method, search.psi),
            psd=partial(psd_by_frequency, search.spectra.observation),
        )

    @classmethod
    def of_observation(
        cls,
        observation: Observation,
        space: ParameterSpace,
        method: Method,
        psi: Any,
        summation: str,
        veto: Any,
    ) -> "PlannedSearch":
        """With empty SFTs standing in for the data. The options are as in `Search`."""
        # 1. Check the arguments and outline the bank, as a search would.
        psd_by_frequency(observation, np.array(space.band))  # a noise curve must span the band
        run = observation.at(sum(space.band) / 2)
        sfts = _empty_sfts(run, range(1))
        psi = checked_psi(psi, [method])
        summation = checks.choice("summation", summation, SUMMATIONS)
        veto = Veto.checked(veto, sfts)
        method.check_search(sfts.window, sfts.t_sft)
        kind = kind_read_by(method)
        bank = Bank.outline(sfts, space, kind.sampling(run))
        bins = bins_crossed(bank, midpoint_geometry(run), kind.margin_bins)

        def prepared(sfts: SFTs, psd: Array, veto: Veto) -> PreparedSFTs:
            return kind.prepare(Spectra.of_known_noise(sfts, psd, veto), bank, sfts.bins, False)

        # 2. Responses are slow, so they come from a sample of the SFTs. Only vetoes need its bins.
        subsample = Subsample(run, bank.sampling)
        with_margins = range(max(bins.start - EDGE_BINS, 0), bins.stop + EDGE_BINS)
        held_bins = with_margins if veto.bands else range(1)
        n_bytes = _BYTES_PER_BIN * subsample.rows.size * len(held_bins)
        checks.fits_in_memory("a plan with vetoes in this band", n_bytes, "plan a narrower band")
        few_sfts = _empty_sfts(run, held_bins).rows(subsample.rows)
        few = prepared(few_sfts, run.asd[subsample.rows] ** 2, veto)
        method_for_few = method.for_sfts(run, few_sfts)
        weighting = few.weighting(method_for_few, *bank.typical_position(), psi)

        def responses(sources: Template, templates: Template) -> Responses:
            return subsample.for_all_sfts(few.responses(method_for_few, psi, sources, templates))

        data = prepared(sfts, run.asd**2, Veto())
        return cls(
            bank=bank,
            method=method.for_sfts(run, run),
            psi=psi,
            sums=_outline(data, bank, summation, weighting),
            data=data,
            n_bins=len(bins),
            responses=responses,
            psd=partial(psd_by_frequency, observation),
        )


def _outline(data: PreparedSFTs, bank: Bank, summation: str, weighting: Weighting) -> SumOutline:
    return data.outline(bank, summation, weighting.n_channels, weighting.n_filters)


def _empty_sfts(observation: Observation, bins: range) -> SFTs:
    zeros = np.broadcast_to(np.complex64(0), (len(observation), len(bins)))
    return SFTs.of_observation(observation, zeros, bins.start)


# A sample of a long run's SFTs, whose responses are scaled up to those of the whole.
#
# Let w be a measurement's weight: the sum of 1 / PSD over the SFTs in it, be it one SFT or a
# stretch. A source of strain h0 then adds to the SNR
#
#     a mean in proportion to h0^2 sqrt(sum w^2),        a variance to h0^2 sum w^3 / sum w^2.

# The SFTs in the sample. They give the depth to about 2 %.
_N_SFTS = 2560
# They come from at least this many measurements, since the losses vary along the run.
_MIN_MEASUREMENTS = 40


class Subsample:
    """The sample's `rows` among the observation's SFTs, in rising order."""

    def __init__(self, observation: Observation, sampling: Sampling) -> None:
        self.rows = _sampled_rows(observation, sampling)

        # Responses are for a unit of h0^2 T / S, so each set weighs by its own S / PSD.
        inverse_psd = observation.asd**-2.0 * observation.psd
        whole = np.bincount(sampling.index, inverse_psd)
        sampled = inverse_psd[self.rows] / inverse_psd[self.rows].mean()
        sample = np.bincount(sampling.index[self.rows], sampled)
        ratio_of_squares = np.sum(whole**2) / np.sum(sample**2)
        self._mean_factor = np.sqrt(ratio_of_squares)
        self._variance_factor = np.sum(whole**3) / np.sum(sample**3) / ratio_of_squares

    def for_all_sfts(self, responses: Responses) -> Responses:
        """From those of the sample."""
        return responses._replace(
            mean=responses.mean * self._mean_factor,
            variance=responses.variance * self._variance_factor,
        )


def _sampled_rows(observation: Observation, sampling: Sampling) -> Array:
    """Measurements from all over the run, and only some SFTs of each if they are long."""
    n_measurements = max(_N_SFTS * sampling.times.size // len(observation), _MIN_MEASUREMENTS)
    rows = np.flatnonzero(np.isin(sampling.index, sampling.spread(n_measurements)))
    in_time = rows[np.argsort(observation.start[rows], kind="stable")]
    is_kept = golden_sequence(rows.size) < _N_SFTS / rows.size

    # A stretch begins at its first SFT, so keeping that keeps the stretches as they were.
    _, first_of_each = np.unique(sampling.index[in_time], return_index=True)
    is_kept[first_of_each] = True
    return np.sort(in_time[is_kept])
