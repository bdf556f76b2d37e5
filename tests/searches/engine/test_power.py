"""Sums of power along tracks, and their distribution in noise."""

import numpy as np
import pytest
from scipy import stats

import pftoolkit as pf
from helpers import twins
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.searches.engine.power.power_table import PowerTable

METHODS = ["stackslide", "linear", "circular", "generalized_1", "generalized_2", "matched"]
PLACE = [(1.0, 0.4)]  # that of the source in `loud`


@pytest.mark.parametrize("n_phases", [1, 8])
@pytest.mark.parametrize("doppler", [1.04e-4, -1.04e-4])
def test_a_shared_shift_is_within_three_hundredths_of_a_bin(n_phases, doppler):
    """A table that holds its own frequency returns the frequency that was read."""
    table = PowerTable(1, n_phases, range(1000, 5200))
    table.values[0] = np.arange(4200) + np.arange(n_phases)[:, None] / n_phases
    first, stretch = 1010 + np.linspace(0, 1, 101)[:, None], np.full((101, 1), 1 + doppler)
    read = table.sums(first, stretch, np.ones((1, 101, 1)), 3 * 4096, 3)[0] + 1000.0
    error = np.abs(read - (first + stretch * np.arange(3 * 4096) / 3))
    assert error.max() < 0.5 / n_phases + 0.03


def test_snr_matches_an_exact_twin(loud):
    grid = pf.search(loud, (99.84, 100.16), PLACE, methods=METHODS[:5], psi=0.3).squeeze()
    spectra = Spectra.measure(SFTs.from_dataset(loud), None)
    a, b, track = twins.track_bins(loud, grid.frequency.values, *PLACE[0])
    psd = spectra.level / spectra.level.mean()
    # Linear statistics of unit vectors give the weights.
    weights = twins.statistics(np.diag(psd), psd, a, b, np.full(psd.size, 0.3))
    options = [
        spectra.excess[np.arange(psd.size), np.rint(track + x).astype(int)]
        for x in (-0.03, 0, 0.03)
    ]
    for method, w in weights.items():
        terms = np.array(options) * w / np.linalg.norm(w)
        snr = grid.snr.sel({"method": method}).values
        assert np.all(snr > terms.min(axis=0).sum(axis=1) - 1e-4) and np.all(
            snr < terms.max(axis=0).sum(axis=1) + 1e-4
        )
        assert np.corrcoef(snr, terms[1].sum(axis=1))[0, 1] > 0.98
    single = pf.search(loud, (100, 100), PLACE, methods="circular").snr.item()
    assert single == pytest.approx(
        grid.snr[2].sel(frequency=100, method="nearest").item(), rel=0.03
    )


@pytest.mark.parametrize("n_sfts, width, repeats", [(5000, 1.0, 2), (5000, 0.06, 24), (30, 4.0, 1)])
def test_snr_is_unit_normal_with_estimated_noise(n_sfts, width, repeats, trial_count):
    if repeats > 2 and not trial_count(False, True):
        pytest.skip("a long study, which runs with --full")
    rng, values = np.random.default_rng(0), []
    observation = pf.Observation.contiguous(
        "H1", n_sfts, asd=1e-23 * 10 ** rng.uniform(0, 0.3, n_sfts)
    )
    sky = np.column_stack([rng.uniform(0, 6, 12), rng.uniform(-1.2, 1.2, 12)])
    for seed in range(repeats):
        sfts = pf.simulate_sfts(observation, (100, 100.03 + width), seed=seed)
        grid = pf.search(
            sfts, (100.015, 100.015 + width), sky, methods=METHODS, psi=0.1, oversample=1
        )
        values.append(grid.snr.values.reshape(6, -1))
    values = np.hstack(values)
    assert np.abs(values.mean(axis=1)).max() < 0.05 and np.abs(values.std(axis=1) - 1).max() < 0.05


def test_snr_is_unit_normal_under_a_hann_window():
    strain = np.random.default_rng(0).standard_normal(5000 * 4096)
    sfts = pf.sfts_from_strain(
        strain, "H1", 8, (20, 250), start=1e9, sample_rate=512, window="hann", highpass=None
    )
    snr = pf.search(sfts, (21, 249), PLACE, oversample=1).snr
    assert abs(snr.mean()) < 0.05 and abs(snr.std() - 1) < 0.05
    with pytest.raises(ValueError, match=r"'matched' assumes a rectangular.*hann"):
        pf.search(sfts, (21, 22), PLACE, methods="matched")


def test_significance_allows_for_skew_and_for_the_maximum_over_psi():
    sfts = pf.simulate_sfts(pf.Observation.contiguous("H1", 96), (100, 160), seed=2)
    grid = pf.search(
        sfts, (100.1, 159.9), [(1.0, 0.7)], methods=["circular", "linear"], oversample=1
    ).squeeze()
    expected = grid.sizes["frequency"] * stats.norm.sf(3)
    assert ((grid.snr > 3).sum("frequency") > 1.7 * expected).all()
    assert (abs((grid.significance > 3).sum("frequency") - expected) < 4 * np.sqrt(expected)).all()
