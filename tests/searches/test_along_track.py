import numpy as np
import pytest

import pftoolkit as pf
from helpers import twins

SOURCE = pf.Source(100.0, 1.0, 0.4, 0)


def circular_snr(track):
    weights = (track.a**2 + track.b**2) / track.relative_psd
    return float((weights * (track.power - 1)).sum() / np.sqrt((weights**2).sum()))


def test_it_is_the_power_in_the_nearest_bins(network, loud):
    track = pf.along_track(loud.isel(sft=slice(None, None, -1)), SOURCE)
    a, b, columns = twins.track_bins(loud, 100.0, 1.0, 0.4)
    strain = loud.strain.values[np.arange(len(network)), np.rint(columns).astype(int)]
    ratio = track.power / (2 * abs(strain) ** 2 / 1800 / network.asd**2)
    assert ratio.mean() == pytest.approx(1, abs=0.04) and ratio.std() < 0.2
    np.testing.assert_allclose([track.a, track.b], [a, b], atol=1e-9)
    assert np.array_equal(track.start, network.start)
    assert np.abs(np.log(track.relative_psd * track.psd / network.asd**2)).max() < 0.3
    searched = pf.search(loud, (100, 100), [(1.0, 0.4)]).snr.item()
    assert circular_snr(track) == pytest.approx(searched, rel=0.02)


def test_vetoed_bins_are_nan(loud):
    track = pf.along_track(loud, SOURCE)
    edge = np.rint(track.frequency.median().item() * 1800) + 0.5
    vetoed = pf.along_track(loud, SOURCE, veto={"L1": [(99.9, (edge - 0.5) / 1800)]})
    expected = (track.detector == "L1") & (track.frequency * 1800 < edge)
    assert np.array_equal(vetoed.power.isnull(), expected) and expected.any()


def test_the_hardware_injection(shared):
    sfts = pf.read_sfts(next((shared / "data").glob("*pulsar3-*.sft")))
    track = pf.along_track(sfts, pf.Source(108.8571594, 3.113188712, -0.583578803, 0))
    assert circular_snr(track) == pytest.approx(24.4, rel=0.03)  # from a separate NumPy analysis


def test_bad_input(loud):
    with pytest.raises(ValueError, match=r"source must be a pftoolkit\.Source"):
        pf.along_track(loud, 100.0)
    with pytest.raises(ValueError, match="Hz"):
        pf.along_track(loud, pf.Source(200, 0, 0, 0))
