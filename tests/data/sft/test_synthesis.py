"""Simulated SFTs and SFTs from strain, against LALSuite, closed forms and scipy."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import signal, stats

import pftoolkit as pf
from helpers import oracle, twins
from pftoolkit.data.sft.windows import Window
from pftoolkit.methods.matched import recombined_power

STARTS = 1_238_166_018 + 5400 * np.arange(40)


def source_at(frequency):
    return pf.Source(
        frequency, 1.0, 0.5, 1e-24, 0.3, 0.2, spindown=-2e-9, reference_time=1_238_000_000
    )


def on_track(sfts):
    power = np.abs(sfts.strain.values) ** 2
    return power, power.argmax(axis=1)


@pytest.mark.parametrize(
    "detector, frequency, t_sft", [("H1", 100, 1800), ("V1", 1000, 1800), ("L1", 50, 5400)]
)
def test_signal_power_matches_makefakedata(tmp_path, detector, frequency, t_sft):
    source, band = source_at(frequency), (frequency - 0.5, frequency + 0.5)
    theirs = pf.read_sfts(
        oracle.make_fake_data(tmp_path, {detector: STARTS}, band, source, t_sft=t_sft), band
    )
    band = theirs.frequency.values[[0, -1]]
    ours = pf.simulate_sfts(
        pf.Observation.from_timestamps({detector: STARTS}, t_sft), band, [source], noise=False
    )
    power, column = on_track(theirs)
    ratio = on_track(ours)[0][np.arange(40), column] / power[np.arange(40), column]
    assert np.sqrt(np.mean((ratio - 1) ** 2)) < 0.01
    # Up to one phase per SFT, the complex bins agree too.
    a, b = ours.strain.values, theirs.strain.values
    assert (
        np.min(
            np.abs(np.sum(a * b.conj(), axis=1))
            / np.linalg.norm(a, axis=1)
            / np.linalg.norm(b, axis=1)
        )
        > 0.999
    )


def test_the_matched_kernels_phases_hold_on_makefakedatas_sfts(tmp_path):
    source = replace(source_at(100), spindown=0.0, cos_iota=1.0)
    sfts = pf.read_sfts(oracle.make_fake_data(tmp_path, {"H1": STARTS}, (99.5, 100.5), source))
    track = twins.track_bins(sfts, 100, source.ra, source.dec)[2]
    for bins, position in zip(sfts.strain.values, track, strict=True):
        recovered = recombined_power(bins, position % 1)[int(position)]
        assert 0.95 < recovered / np.sum(np.abs(bins) ** 2) <= 1


def test_injection_through_a_hann_window_matches_makefakedata(tmp_path):
    source = source_at(100)
    theirs = pf.read_sfts(
        oracle.make_fake_data(
            tmp_path, {"H1": STARTS}, (99.5, 100.5), source, extra=["--SFTWindowType=hann"]
        )
    )
    assert theirs.window == "hann"
    power, column = on_track(theirs)
    ours = on_track(pf.inject(theirs.assign(strain=0 * theirs.strain), source))[0]
    assert ours[np.arange(40), column] / power[np.arange(40), column] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("taper", [0, 0.001, 0.4, 1])
def test_kept_power_is_the_windows_transform(taper):
    samples, miss = signal.windows.tukey(8192, taper, sym=False), np.linspace(-2, 2, 17)
    transform = np.exp(2j * np.pi * np.outer(miss, np.arange(8192)) / 8192) @ samples / 8192
    expected = np.abs(transform) ** 2 / np.mean(samples**2)
    assert Window.parse(("tukey", taper)).kept_power(miss) == pytest.approx(expected, abs=1e-4)


def test_noise_is_gaussian_at_each_sfts_level(network):
    sfts = pf.simulate_sfts(network, (100, 100.5), seed=1)
    scaled = sfts.strain.values / network.asd[:, None] / np.sqrt(1800 / 4)
    assert stats.kstest(scaled.view(float).ravel(), "norm").pvalue > 1e-3
    for a, b in [
        (scaled[1:], scaled[:-1]),
        (scaled[:, 1:], scaled[:, :-1]),
        (scaled, scaled.conj()),
    ]:
        assert abs(np.mean(a * b.conj())) < 4 * 2 / np.sqrt(a.size / 2)


def test_noise_ignores_the_band_and_sources_add(network):
    sources = [source_at(100.0), source_at(100.01)]
    wide, narrow = (
        pf.simulate_sfts(network, band, sources, seed=1)
        for band in [(99.9, 100.1), (99.95, 100.05)]
    )
    assert np.array_equal(wide.strain.sel(frequency=narrow.frequency), narrow.strain)
    injected = pf.inject(pf.simulate_sfts(network, (99.9, 100.1), sources[0], seed=1), sources[1])
    xr.testing.assert_allclose(injected, wide, atol=1e-27)


def test_bad_synthesis_input(week):
    with pytest.raises(ValueError, match="low <= high"):
        pf.simulate_sfts(week, (101, 100))
    with pytest.raises(ValueError, match="memory"):
        pf.simulate_sfts(week, (0, 1e7))
    with pytest.raises(ValueError, match="degrees"):
        pf.Source(100, 0, 45, 1e-24)
    with pytest.warns(UserWarning, match="never enters the band"):
        pf.simulate_sfts(week, (100, 100.01), [source_at(200)])


def test_a_tone_in_strain_keeps_its_amplitude_and_phase_across_a_gap():
    time = np.arange(40 * 512) / 512
    strain = 3e-21 * np.cos(2 * np.pi * 100 * time + 0.4) + 1e-18 * np.sin(2 * np.pi * 0.37 * time)
    strain[(time >= 13) & (time < 15)] = np.nan
    sfts = pf.sfts_from_strain(
        strain, "L1", 4, (90, 110), start=1e9, sample_rate=512, window="hann"
    )
    assert (sfts.start - 1e9).values.tolist() == [0, 4, 8, 15, 19, 23, 27, 31, 35]
    expected = 3e-21 * 4 / 2 * np.exp(0.4j) * np.sqrt(2 / 3)
    assert sfts.strain.sel(frequency=100).values / expected == pytest.approx(1, abs=1e-3)


def test_gwosc_strain_has_welchs_psd(shared):
    timeseries = pytest.importorskip("gwpy.timeseries")
    strain = timeseries.TimeSeries.read(
        shared / "data/H-H1_LOSC_4_V2-1126259446-32.hdf5", format="hdf5.gwosc"
    )
    sfts = pf.sfts_from_strain(strain, "H1", t_sft=4)
    assert sfts.start.values.tolist() == list(range(1126259446, 1126259478, 4))
    frequency, welch = signal.welch(strain.value, 4096, nperseg=4 * 4096)
    ours = (2 * abs(sfts.strain) ** 2 / 4).mean("sft")
    for low, high in [(70, 110), (130, 300), (600, 900)]:
        ratio = (
            float(ours.sel(frequency=slice(low, high)).mean())
            / welch[(frequency >= low) & (frequency <= high)].mean()
        )
        assert ratio == pytest.approx(1, abs=3 / np.sqrt(8 * 4 * (high - low)))


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"start": None}, "needs start"),
        ({"t_sft": 100}, "longest is 8 s"),
        ({"t_sft": 1.001}, "whole number of samples"),
        ({"band": (100, 300)}, "Nyquist"),
        ({"band": (5, 100)}, "highpass"),
        ({"window": "kaiser"}, "window must be"),
    ],
)
def test_bad_strain_input(change, cause):
    with pytest.raises(ValueError, match=cause):
        pf.sfts_from_strain(
            np.ones(4096), "H1", **{"t_sft": 2, "start": 1e9, "sample_rate": 512} | change
        )
