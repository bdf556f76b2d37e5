"""What an SFT holds of a source that changes within it, against Makefakedata's SFTs."""

import numpy as np
import pytest

import pftoolkit as pf
from helpers import oracle
from helpers.disturbances import GPS
from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.data.sft.reception import Reception
from pftoolkit.data.sft.source import template_of


@pytest.mark.parametrize(
    ("frequency", "t_sft", "window", "orbit"),
    [
        (30, 7200, "rectangular", None),
        (475, 7200, "rectangular", None),
        (1475, 3600, "hann", None),
        (100, 900, "rectangular", pf.Orbit(68023.7, 4.0, GPS)),
    ],
)
def test_the_power_in_each_bin_is_makefakedatas(tmp_path, frequency, t_sft, window, orbit):
    source = pf.Source(frequency, 1.0, 0.3, 1.0, 0.8, 0.0, reference_time=GPS, orbit=orbit)
    starts = {"H1": GPS + 7200 * np.arange(12)}
    band = (frequency - 0.5, frequency + 0.5)
    oracle.make_fake_data(tmp_path, starts, band, source, 0, t_sft, [f"--SFTWindowType={window}"])
    sfts = SFTs.from_dataset(pf.read_sfts(f"{tmp_path}/*.sft"))
    template = template_of(source, GPS)
    geometry = midpoint_geometry(sfts.observation())
    track = template.track(geometry) * t_sft
    bins = np.rint(track).astype(int) + np.arange(-2, 3)[:, None]
    expected = abs(sfts.strain[np.arange(track.size), bins - sfts.first_bin] * 2 / t_sft) ** 2

    def misfit(a, b):
        power = abs(a * (1 + 0.8**2) / 2 - 0.8j * b) ** 2
        return np.linalg.norm(power - expected) / np.linalg.norm(expected)

    as_tones = np.array(geometry.antenna(1.0, 0.3))[:, None] * sfts.window.leakage(track - bins)
    received = Reception(sfts.observation(), sfts.window).amplitudes(template, bins)
    assert misfit(*as_tones) > 0.08
    assert misfit(*received) < 0.01
