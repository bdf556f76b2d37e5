"""The running median and the noise levels, against SciPy, LALSuite and the truth."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import pftoolkit as pf
from helpers import oracle
from pftoolkit.data.noise.median import running_median

PLACE = [(1.0, 0.4)]  # that of the source in `loud`


@given(st.integers(0, 99), st.sampled_from([3, 11, 51]))
def test_running_median_is_scipys_even_with_ties(seed, width):
    values = np.random.default_rng(seed).integers(0, 20, (2, 80)).astype(float)
    inner = slice(width // 2, -(width // 2))
    assert np.array_equal(
        running_median(values, width)[:, inner], ndimage.median_filter(values, (1, width))[:, inner]
    )


def test_noise_matches_lalsuites(noise, tmp_path):
    few = noise.isel(sft=slice(3))
    ours = pf.noise_psd(few).psd.values
    for row, sft in zip(ours, oracle.load_sfts(pf.write_sfts(few, tmp_path)[0]).data, strict=True):
        theirs = oracle.lal.CreateREAL8FrequencySeries(
            "", sft.epoch, 0, 1, oracle.lal.DimensionlessUnit, row.size
        )
        oracle.lalpulsar.SFTtoRngmed(theirs, sft, 101)
        assert row / (theirs.data.data * 2 / 1800) == pytest.approx(1, abs=1e-6)


def test_the_observation_has_the_true_noise(noise, network):
    measured = pf.observation_from_sfts(noise)
    assert np.array_equal(measured.start, network.start)
    assert np.abs(measured.asd / network.asd - 1).max() < 4.5 * 0.5 / np.sqrt(
        noise.sizes["frequency"]
    )


def test_glitches_are_down_weighted_and_zero_sfts_dropped(loud):
    def snr(sfts):
        return pf.search(sfts, (100, 100), PLACE).snr.item()

    scale = xr.DataArray(np.where(np.arange(300) % 10, 1, 1e3), dims="sft")
    clean = snr(loud.isel(sft=scale == 1))
    assert snr(loud.assign(strain=loud.strain * scale)) == pytest.approx(clean, rel=2e-3)
    with pytest.warns(UserWarning, match="dropped 30 of 300"):
        assert snr(loud.assign(strain=loud.strain * (scale == 1))) == clean
    assert snr(loud.isel(sft=slice(None, None, -1))) == snr(loud)


def test_noise_has_no_lines(noise):
    assert pf.find_lines(noise).sizes["line"] == 0
