"""Vetoed bands leave every result, and what remains is renormalised."""

import numpy as np
import pytest

import pftoolkit as pf
from helpers import disturbances as d
from helpers.disturbances import ASD

BAND = (99.99, 100.01)
SKY = [(1.0, 0.4)]
POLE = (4.7124, 1.1617)


@pytest.fixture(scope="module")
def sparse():
    return d.half_year((99.9, 100.1), every=22)


@pytest.mark.parametrize("method", ["circular", "generalized_2", "matched"])
def test_a_veto_in_one_detector_leaves_the_other(sparse, method):
    sfts = pf.inject(sparse, pf.Source(100, *POLE, 1.5e-24, 0.4, 0.3))
    options = {"frequency": (100, 100), "sky": [POLE], "methods": method}
    alone = pf.search(sfts.isel(sft=sfts.detector == "L1"), **options).snr.item()
    vetoed = pf.search(d.line(sfts, 100), veto={"H1": [(99.998, 100.002)]}, **options).snr.item()
    assert vetoed / alone == pytest.approx(1, abs=0.01 if method != "generalized_2" else 0.15)


def test_the_snr_keeps_unit_variance_under_vetoes():
    sfts = d.half_year((100, 101), every=22)
    veto = [(f, f + 0.003) for f in np.arange(100, 101, 0.01)]
    grid = pf.search(sfts, (100.05, 100.95), SKY, methods=["circular", "generalized_2"], veto=veto)
    error = 4 / np.sqrt(grid.sizes["frequency"] / 2)
    assert (abs(grid.snr.mean("frequency")) < error).all()
    assert (abs(grid.snr.std("frequency") - 1) < error / np.sqrt(2)).all()


def test_vetoes_reach_every_result(sparse, tmp_path):
    source = pf.Source(100, *SKY[0], 2e-24, 0.3, 0.2)
    plain = pf.inject(sparse, source)
    sfts = d.line(plain, 100.005, 1000)
    (tmp_path / "H1.txt").write_text("100.005 0 0 1 1 0.0005 0.0005 pump")
    for veto in ({"H1": tmp_path / "H1.txt"}, pf.find_lines(d.line(sparse, 100.005, 1000))):
        limit = pf.upper_limit(sfts, BAND, SKY, veto=veto)
        assert limit.h0 / pf.upper_limit(plain, BAND, SKY).h0 == pytest.approx(1, abs=0.04)
        assert 0 < limit.vetoed_fraction < 0.1
        fit = pf.estimate(sfts, 100, *SKY[0], methods="generalized_2", veto=veto)
        assert abs(fit.h0 - source.h0) < 3 * fit.h0_error and not fit.on_line
    assert pf.estimate(sfts, 100, *SKY[0]).on_line
    one = d.bump(sparse.isel(sft=[0]), 100, 80, 3)
    ratio = pf.noise_psd(one, veto=(99.975, 100.025)).psd.sel(frequency=100).item() / ASD**2
    assert ratio == pytest.approx(1, abs=0.45)


def test_a_wholly_vetoed_band_says_so(sparse):
    veto = [(99.97, 100.03)]
    with pytest.warns(UserWarning, match="wholly vetoed"):
        assert pf.search(sparse, BAND, SKY, veto=veto).snr.isnull().all()
    with pytest.warns(UserWarning, match="wholly vetoed"):
        assert pf.find_candidates(sparse, BAND, veto=veto).sizes["candidate"] == 0
    with pytest.warns(UserWarning, match="wholly vetoed"):
        limit = pf.upper_limit(sparse, BAND, SKY, veto=veto)
    assert (limit.h0, limit.vetoed_fraction) == (np.inf, 1)
    with pytest.raises(ValueError, match="wholly vetoed"):
        pf.estimate(sparse, 100, *SKY[0], veto=veto)
    with pytest.warns(UserWarning, match="veto names V1"):
        pf.search(sparse, BAND, SKY, veto={"V1": veto})


def test_a_detector_may_be_named_as_a_heading_is():
    own = pf.Detector("F1", latitude=0.7, longitude=0.2, x_azimuth=0, y_azimuth=np.pi / 2)
    sfts = pf.simulate_sfts(pf.Observation.contiguous(own, 8), (99.9, 100.1), seed=1)
    assert pf.noise_psd(sfts, veto={"F1": (100, 100.01)}).veto == str({"F1": [[100.0, 100.01]]})
