"""SFTs made from strain with gates and gaps."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pftoolkit as pf
from helpers.disturbances import ASD, GPS


def noisy_strain(n_sfts, rate=64):
    return ASD * np.sqrt(rate / 2) * np.random.default_rng(0).standard_normal(n_sfts * 64 * rate)


def from_strain(strain):
    return pf.sfts_from_strain(strain, "H1", 64, (20, 30), start=GPS, sample_rate=64)


@given(st.integers(0, 30000), st.integers(205, 9000))
def test_long_runs_of_zeros_are_gaps(begin, length):
    zeros, nans = noisy_strain(12), noisy_strain(12)
    zeros[begin : begin + length], nans[begin : begin + length] = 0, np.nan
    assert from_strain(zeros).identical(from_strain(nans))


def test_short_gates_are_kept_and_a_signal_keeps_its_amplitude():
    strain = np.cos(2 * np.pi * 25 * np.arange(3 * 4096) / 64 + 0.1)
    for gate in [1000, 2000, *range(4300, 8000, 300)]:
        strain[gate : gate + 150] = 0
    with pytest.warns(UserWarning, match="skipped 1 SFT"):
        sfts = from_strain(strain)
    assert (sfts.start - GPS).values.tolist() == [0, 128]
    gated, whole = abs(sfts.strain.sel(frequency=25)).values
    assert gated / whole == pytest.approx(1, abs=0.005)
