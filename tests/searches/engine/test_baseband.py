"""The kernels of a coherent search against the plain sums that they stand for."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pftoolkit.searches.engine.coherent.baseband import Basebands
from pftoolkit.searches.engine.coherent.demodulation import MAX_BINS, first_columns, recombined
from pftoolkit.searches.engine.coherent.stretch_power import (
    GUARD_BINS,
    PHASES,
    Placement,
    stretch_powers,
)
from pftoolkit.searches.engine.summation.sliding import RunningSums

ORIGIN = 180_001


def noise(rng, n_sfts, n_bins):
    return rng.standard_normal((n_sfts, 2 * n_bins), np.float32).view(np.complex64)


def series(bins, track, n, lag):
    """Each SFT's baseband, the first bin in it, and its times in SFT lengths."""
    first = first_columns(bins, ORIGIN, track, n)
    taken = np.take_along_axis(bins, first[:, None] + np.arange(n), axis=1)
    times = (np.arange(n) + lag[:, None]) / n
    waves = np.exp(2j * np.pi * times[:, :, None] * np.arange(n))
    return np.einsum("sk,smk->sm", taken, waves) / n, first + ORIGIN, times


def without_phase(bins, track, cycles, n, lag):
    values, first_bin, times = series(bins, track, n, lag)
    phase = (cycles - track / 2)[:, None] + (track - first_bin)[:, None] * times
    return values * np.exp(-2j * np.pi * phase)


@given(st.integers(0, 1000), st.integers(11, 60), st.sampled_from([1, 2, 4]))
def test_recombined_bins_are_the_sums_of_the_parts_of_a_time_series(seed, n_bins, n_parts):
    rng = np.random.default_rng(seed)
    bins = noise(rng, 9, n_bins)
    track = ORIGIN + rng.uniform(-0.5, n_bins - 0.5, 9)
    track[:3] = np.rint(track[:3])
    cycles = rng.uniform(0, 1e8, 9)
    n = min(MAX_BINS, n_bins // n_parts * n_parts)
    samples = without_phase(bins, track, cycles, n, np.full(9, 0.5))
    expected = samples.reshape(9, n_parts, -1).sum(axis=2)
    np.testing.assert_allclose(
        recombined(bins, ORIGIN, track, cycles, n_parts), expected, atol=1e-4
    )


@given(st.integers(0, 1000), st.sampled_from([11, 45, 64, 75, 77, 216]), st.integers(1, 40))
def test_basebands_are_inverse_transforms_of_any_length(seed, n, n_sfts):
    rng = np.random.default_rng(seed)
    bins = noise(rng, n_sfts, n + 5)
    track = ORIGIN + rng.uniform(0, n + 5, n_sfts)
    lag = rng.uniform(-0.5, 1, n_sfts) * (seed % 2)
    found = Basebands.around(bins, ORIGIN, np.arange(n_sfts), track, n, lag).values
    expected, _, _ = series(bins, track, n, lag)
    np.testing.assert_allclose(found[:, 0, :n] + 1j * found[:, 1, :n], expected, atol=1e-5)
    assert not found[..., n:].any()


@pytest.mark.parametrize("n, n_slots, width", [(64, 8, 96), (75, 3, 64), (64, 7, 32), (16, 1, 64)])
def test_a_stretchs_power_is_that_of_the_plain_sum_at_every_phase(n, n_slots, width):
    """Only the first length has a plan, and the last table is wider than its spectrum."""
    rng = np.random.default_rng(n_slots)
    bins = noise(rng, 7, n)
    tracks = ORIGIN + rng.uniform(0, 3, (2, 7))
    cycles = rng.uniform(0, 1e6, (2, 7))
    lag = rng.uniform(0, 1, 7)
    first_sample = rng.integers((n_slots - 1) * n + 1, size=7)
    placement = Placement(np.array([0, 5, 7]), first_sample, rng.standard_normal((2, 7)), n_slots)
    basebands = Basebands.around(bins, ORIGIN, np.arange(7), tracks[0], n, lag)
    tables = np.empty((2, 2, PHASES, width), np.float32)
    stretch_powers(basebands, placement, tracks, cycles, np.array([1.0, 2.0]), tables)

    frequencies = GUARD_BINS + np.arange(width) + np.arange(PHASES)[:, None] / PHASES
    times = (first_sample[:, None] + np.arange(n)) / (n * n_slots)
    waves = np.exp(-2j * np.pi * frequencies[..., None, None] * times)
    for slope in range(2):
        samples = without_phase(bins, tracks[slope], cycles[slope], n, lag)
        terms = np.einsum("gs,sm,pksm->sgpk", placement.gains, samples, waves)
        power = np.sum(np.abs(np.add.reduceat(terms, [0, 5])) ** 2, axis=1)
        errors = np.abs(tables[:, slope] + [[[1]], [[2]]] - power) / power.mean()
        assert errors[:, ::2].max() < 1e-4
        assert errors[:, 1::2].max() < 0.02  # these are interpolated


@given(st.integers(0, 1000), st.integers(1, 3), st.integers(1, 70), st.integers(1, 700))
def test_sliding_sums_are_the_plain_sums(seed, columns_per_bin, n_templates, n_columns):
    rng = np.random.default_rng(seed)
    n_terms = rng.integers(1, 40)
    table = rng.standard_normal((5, 4, n_columns + 100), np.float32)
    entries = rng.integers(5, size=(n_templates, n_terms))
    first = rng.uniform(0, 30, (n_templates, n_terms))
    weights = rng.standard_normal((2, n_templates, n_terms), np.float32)
    sums = RunningSums(2, n_templates, n_columns, columns_per_bin, max_block_bins=160)
    sums.add(table, entries, first, np.ones((1, n_terms)), weights)

    positions = first[..., None] + np.arange(n_columns) / columns_per_bin
    bins, phases = np.divmod(np.floor(4 * positions + 0.5).astype(int), 4)
    expected = np.einsum("ctj,tjk->ctk", weights, table[entries[..., None], phases, bins])
    np.testing.assert_allclose(sums.by_column(), expected, atol=1e-4)
