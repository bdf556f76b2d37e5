"""A loud source raises neither its own noise nor any echoes."""

import numpy as np
import pytest

import pftoolkit as pf
from helpers.disturbances import ASD, GPS
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.methods.registry import resolve_method
from pftoolkit.searches.search import Search


def test_a_binarys_snr_is_what_the_true_noise_gives():
    """The orbit spreads it over many bins, where the running median cannot pass over it."""
    run = pf.Observation.contiguous("L1", 1440, start=GPS, asd=ASD)
    orbit = pf.Orbit(20 * 86400, 15, GPS - 2e5, 0.2, 0.7)
    noise = pf.simulate_sfts(run, (119.85, 120.15), seed=1)
    place = {"frequency": (120, 120), "sky": [(4.3, -0.3)], "orbit": orbit}
    defaults = {"spindown": 0.0, "reference_time": None, "oversample": 2, "mismatch": None}
    plain = Search.from_arguments(
        {"sfts": noise, **place, **defaults}, [resolve_method("circular")]
    )

    for h0 in (2e-24, 2e-23):
        sfts = pf.inject(noise, pf.Source(120, 4.3, -0.3, h0, 0.5, 0.2, orbit=orbit))
        # The twin knows the noise, since it has measured it without the source.
        signal = SFTs.from_dataset(sfts).cropped(plain.spectra.sfts.bins).strain
        with_signal = plain.spectra.with_signal(signal - plain.spectra.sfts.strain)
        (twin,) = plain.engine.with_spectra(with_signal).evaluate(np.arange(1), range(1))
        assert pf.search(sfts, **place).snr.item() == pytest.approx(twin.snr.item(), rel=0.02)


@pytest.mark.parametrize("method", ["circular", pf.Coherent(14400)], ids=["power", "4h"])
def test_a_loud_source_whose_track_hardly_moves_is_the_only_significant_candidate(method):
    rng = np.random.default_rng(0)
    source = pf.Source(30.002, rng.uniform(0, 6.28), np.arcsin(rng.uniform(-1, 1)), 3e-24, 0.5)
    run = pf.Observation.contiguous(["H1", "L1"], 336, asd=ASD)
    sfts = pf.simulate_sfts(run, (29.9, 30.1), source, seed=0)
    candidates = pf.find_candidates(sfts, (30, 30.004), keep=4, method=method)
    assert (candidates.band_false_alarm < 1e-3).values.tolist() == [True, False, False, False]


def test_a_template_on_an_erased_line_has_no_snr():
    source = pf.Source(30 + 1.3 / 1800, 1, 0.5, 5e-24, 0.5)
    run = pf.Observation.contiguous("H1", 336, asd=ASD)
    sfts = pf.simulate_sfts(run, (30 - 1 / 9, 30 + 1 / 9), source, seed=1)
    band = (30 - 3 / 1800, 30 + 5 / 1800)
    found = pf.find_candidates(sfts, band, pf.SkyPatch(1, 0.5, 0.15), 5, method=pf.Coherent(14400))
    assert 1300 < found.snr[0] < 1800 and np.all(found.snr[1:] < 5)
