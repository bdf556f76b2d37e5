"""Sums of power over SFTs that overlap."""

import numpy as np
import pytest

import pftoolkit as pf

PLACE = [(1.0, 0.4)]


@pytest.fixture(scope="module")
def overlapped():
    strain = np.random.default_rng(0).standard_normal(1500 * 2048)
    return pf.sfts_from_strain(strain, "H1", 8, (20, 125), start=1e9, sample_rate=256, overlap=0.5)


@pytest.mark.usefixtures("in_full_only")
def test_half_overlapped_hann_sfts_have_a_unit_snr_and_gain_a_quarter(overlapped):
    assert (overlapped.window, overlapped.sizes["sft"]) == ("hann", 2999)
    sky = [(x, 0.3) for x in range(6)]
    rng, values = np.random.default_rng(1), []
    for _ in range(8):
        strain = rng.standard_normal(300 * 2048)
        sfts = pf.sfts_from_strain(
            strain, "H1", 8, (20, 125), start=1e9, sample_rate=256, overlap=0.5
        )
        values.append(pf.search(sfts, (21, 124), sky[:1], oversample=1).snr.values)
    assert abs(np.mean(values)) < 0.05 and abs(np.std(values) - 1) < 0.03
    sfts = pf.inject(overlapped, pf.Source(60.03, *PLACE[0], 0.15))
    whole, half = (
        pf.search(x, (60.03, 60.03), PLACE).snr.item()
        for x in (sfts, sfts.isel(sft=slice(0, None, 2)))
    )
    assert 1.25 < whole / half < 1.5
    fit = pf.estimate(sfts, 60.03, *PLACE[0], methods="circular")
    assert abs(fit.h0 - 0.15) < 3 * fit.h0_error
    assert 1 < pf.upper_limit(sfts, (60, 60.2), PLACE).h0_circular / 0.15 < 1.3
    with pytest.raises(ValueError, match="overlap"):
        pf.simulate(pf.observation_from_sfts(sfts), 0, 1)
