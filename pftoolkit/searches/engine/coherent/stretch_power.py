"""A stretch's |Fa|^2 + |Fb|^2 at all the frequencies above a track, from its SFTs' basebands.

1. Remove the track's phase from each baseband. Lay them end to end, once with the gains a and once
   with the gains b, and pad the two series with as many zeros again.
2. One FFT of each gives Fa and Fb, twice in each resolution bin.
3. Interpolate halfway between those, and square.

One stretch at a time goes through all three steps, so that it stays in the cache.
"""

from typing import NamedTuple

import numpy as np
import scipy
from numpy import float32

from pftoolkit.searches.engine.coherent.baseband import Basebands
from pftoolkit.support.numerics import fft
from pftoolkit.support.numerics.arrays import Array, aligned
from pftoolkit.support.numerics.formulas import formula
from pftoolkit.support.numerics.jit import lean_kernel, step_kernel
from pftoolkit.support.numerics.lanes import (
    LANE_NUMBERS,
    LANES,
    Complex,
    Lanes,
    lanes_from,
    shifted,
    unsigned,
    unzipped,
    whole_lanes,
)
from pftoolkit.support.numerics.polynomials import off_centre, phasor

# Samples of the power to a resolution bin. The FFT gives two, and the others are interpolated.
PHASES = 4
# Resolution bins by which a table begins above the track, to leave room for the interpolation.
GUARD_BINS = 4
# The interpolation reads this many samples on each side.
_N_TAPS = 4


def _half_sample_taps() -> tuple[float32, ...]:
    """The weights of the nearest pairs of samples that best give the value between two.

    The spectrum is oversampled twice, so the fit need only hold up to half the Nyquist frequency.
    """
    frequencies = np.linspace(0, np.pi / 2, 64)
    responses = 2 * np.cos(np.outer(frequencies, np.arange(_N_TAPS) + 0.5))
    taps = np.linalg.solve(responses.T @ responses, responses.sum(axis=0))
    return tuple(taps.astype(float32))


_TAPS = _half_sample_taps()


class Placement(NamedTuple):
    """Where and how the SFTs, in order of time, go into their stretches' series.

    Attributes:
        bounds: the SFT at which each stretch begins, and the last ends.
        first_sample: of each SFT, from the start of its stretch.
        gains: along (a and b, SFT).
        n_slots: the SFT lengths that a stretch has room for.
    """

    bounds: Array
    first_sample: Array
    gains: Array
    n_slots: int


class _Terms(NamedTuple):
    """What the kernels know of the SFTs."""

    basebands: Array
    bounds: Array
    gains: Array
    first_sample: Array  # from the middle of its stretch
    first_cycles: Array  # the phase to remove from the first sample, along (slope, SFT)
    cycles_per_sample: Array  # along the same axes


def stretch_powers(
    basebands: Basebands,
    placement: Placement,
    tracks: Array,
    cycles: Array,
    noise_mean: Array,
    tables: Array,
) -> None:
    """Write the power less `noise_mean` into `tables`, along (stretch, slope, phase, bin).

    `tracks` in SFT bins and the phases `cycles` are at the SFTs' midpoints, along (slope, SFT).
    """
    n_samples = placement.n_slots * basebands.n_samples
    cycles_per_sample = (tracks - basebands.first_bin) / basebands.n_samples
    terms = _Terms(
        basebands=basebands.values,
        bounds=placement.bounds,
        gains=np.ascontiguousarray(placement.gains, float32),
        # With time zero in the middle of a stretch, its spectrum is smooth enough to interpolate.
        first_sample=placement.first_sample - n_samples // 2,
        first_cycles=np.ascontiguousarray(
            off_centre(cycles - tracks / 2 + cycles_per_sample * basebands.lag)
        ),
        cycles_per_sample=np.ascontiguousarray(cycles_per_sample),
    )

    # Both are along (a and b, real and imaginary, sample), with room for the lanes that overhang.
    length = 2 * n_samples
    series = aligned((2, 2, whole_lanes(length) + LANES))
    spectra = aligned((2, 2, whole_lanes(max(length, 2 * tables.shape[3])) + LANES))
    noise_mean = noise_mean.astype(float32)
    if plan := fft.long_plan(length):
        _all_steps(terms, length, plan, noise_mean, series, spectra, tables)
        return
    for stretch, slope in np.ndindex(tables.shape[:2]):
        _lay_end_to_end(terms, stretch, slope, length, series)
        transforms = scipy.fft.fft(series[:, 0, :length] + 1j * series[:, 1, :length])
        spectra[:, 0, :length] = transforms.real
        spectra[:, 1, :length] = transforms.imag
        _square(spectra, length, noise_mean[stretch], tables[stretch, slope])


@lean_kernel
def _all_steps(
    terms: _Terms,
    length: int,
    plan: fft.LongPlan,
    noise_mean: Array,
    series: Array,
    spectra: Array,
    tables: Array,
) -> None:
    for stretch in range(tables.shape[0]):
        for slope in range(tables.shape[1]):
            _lay_end_to_end(terms, stretch, slope, length, series)
            for pattern in range(2):
                fft.long_transform(series[pattern], plan, spectra[pattern])
            _square(spectra, length, noise_mean[stretch], tables[stretch, slope])


@step_kernel
def _lay_end_to_end(terms: _Terms, stretch: int, slope: int, length: int, series: Array) -> None:
    """Step 1. Samples at negative times wrap around to the end, as an FFT expects."""
    for m in range(0, series.shape[2], LANES):
        _clear(series, m)
    for sft in range(terms.bounds[stretch], terms.bounds[stretch + 1]):
        for m in range(0, terms.basebands.shape[2], LANES):
            _add_samples(terms, sft, slope, m, length, series)
    _fold_overhang(series, length)


@formula
def _clear(series: Array, m: int) -> None:
    for pattern, part in np.ndindex(2, 2):
        series[pattern, part, lanes_from(unsigned(m))] = 0


@formula
def _add_samples(terms: _Terms, sft: int, slope: int, m: int, length: int, series: Array) -> None:
    """series[first_sample + m] += gain * baseband[m] * exp(-2 pi i (first_cycles + step * m))."""
    sft, slope, lanes = unsigned(sft), unsigned(slope), lanes_from(unsigned(m))
    step = terms.cycles_per_sample[slope, sft]
    in_first_lane = off_centre(terms.first_cycles[slope, sft] + step * m)
    cycles = in_first_lane.astype(float32) + step.astype(float32) * LANE_NUMBERS
    samples = Complex(terms.basebands[sft, 0, lanes], terms.basebands[sft, 1, lanes])
    turned = samples * phasor(cycles).conjugate()

    time = terms.first_sample[sft] + m
    place = lanes_from(unsigned(np.where(time < 0, time + length, time)))
    for pattern in range(2):
        gain = terms.gains[pattern, sft]
        series[pattern, 0, place] += gain * turned.real
        series[pattern, 1, place] += gain * turned.imag


@formula
def _fold_overhang(series: Array, length: int) -> None:
    """Lanes that began just before time zero have run past the end. They belong at the start."""
    for pattern, part in np.ndindex(2, 2):
        series[pattern, part, lanes_from(0)] += series[pattern, part, lanes_from(length)]


@step_kernel
def _square(spectra: Array, length: int, noise_mean: Lanes, table: Array) -> None:
    """Step 3, for a `table` along (phase, bin)."""
    # A table may be wider than the spectra, which are periodic.
    for m in range(length, spectra.shape[2]):
        _copy_sample(spectra, m - length, m)
    for k in range(0, table.shape[1], LANES):
        _square_bins(spectra, k, noise_mean, table)


@formula
def _copy_sample(spectra: Array, source: int, target: int) -> None:
    for pattern, part in np.ndindex(2, 2):
        spectra[pattern, part, target] = spectra[pattern, part, source]


@formula
def _square_bins(spectra: Array, k: int, noise_mean: Lanes, table: Array) -> None:
    """Phases 0 and 2 are the even and the odd samples of F. Phases 1 and 3 follow each of those."""
    k = unsigned(k)
    lower = _powers(spectra, 2 * k, noise_mean)
    upper = _powers(spectra, 2 * k + LANES, noise_mean)
    for phase in range(2):
        of_even, of_odd = unzipped(lower[phase], upper[phase])
        table[phase, lanes_from(k)] = of_even
        table[phase + 2, lanes_from(k)] = of_odd


def _powers(spectra: Array, first: int, noise_mean: Lanes) -> tuple[Lanes, Lanes]:
    """The power at `LANES` samples from the guard's end after `first`, and halfway to the next:

    F[m + 1/2] = sum_j taps[j] * (F[m - j] + F[m + 1 + j]).
    """
    on_samples = -noise_mean
    between = -noise_mean
    for pattern, part in np.ndindex(2, 2):
        lower = spectra[pattern, part, lanes_from(first)]
        upper = spectra[pattern, part, lanes_from(first + LANES)]
        near = {
            j: shifted(lower, upper, 2 * GUARD_BINS + j) for j in range(1 - _N_TAPS, _N_TAPS + 1)
        }
        first_term, *others = (tap * (near[-j] + near[1 + j]) for j, tap in enumerate(_TAPS))
        halfway = sum(others, first_term)
        on_samples = on_samples + near[0] * near[0]
        between = between + halfway * halfway
    return on_samples, between
