import erfa
import numpy as np
import pytest

import pftoolkit as pf
from helpers.oracle import lal, lalpulsar

NAMES = ["H1", "H2", "L1", "V1", "G1", "K1", "I1", "E0", "E1", "E2", "E3"]


def samples(n=200):
    rng = np.random.default_rng(1)
    gps = np.sort(
        np.r_[rng.integers(793_154_935, 1_482_000_000, n - 2), 1_167_264_010, 1_167_264_020]
    )
    return (
        gps,
        rng.uniform(0, 2 * np.pi, n),
        np.arcsin(rng.uniform(-1, 1, n)),
        rng.uniform(-2, 2, n),
    )


def lal_patterns(site, gps, ra, dec, psi):
    sidereal = [lal.GreenwichMeanSiderealTime(int(t)) for t in gps]
    rows = zip(ra, dec, psi, sidereal, strict=True)
    return np.transpose([lal.ComputeDetAMResponse(site.response, *row) for row in rows])


@pytest.mark.parametrize("name", NAMES)
def test_antenna_patterns_match_lalsuite(name):
    expected = lal_patterns(lal.cached_detector_by_prefix[name], *samples())
    assert np.abs(pf.antenna_pattern(name, *samples()) - expected).max() < 1e-6


def test_a_user_defined_sixty_degree_detector_matches_lalsuite():
    site = lal.cached_detector_by_prefix["E1"]
    x = site.frDetector
    own = pf.Detector(
        "E1",
        x.vertexLatitudeRadians,
        x.vertexLongitudeRadians,
        x.xArmAzimuthRadians,
        x.yArmAzimuthRadians,
        x.vertexElevation,
        x.xArmAltitudeRadians,
        x.yArmAltitudeRadians,
    )
    assert np.abs(pf.antenna_pattern(own, *samples()) - lal_patterns(site, *samples())).max() < 1e-5


@pytest.fixture(scope="module")
def ephemeris():
    return lalpulsar.InitBarycenter("earth00-40-DE405.dat.gz", "sun00-40-DE405.dat.gz")


@pytest.mark.parametrize("name", NAMES)
def test_doppler_matches_lalsuite(name, ephemeris):
    gps, ra, dec, _ = samples()
    times = lalpulsar.CreateTimestampVector(gps.size)
    for i, t in enumerate(gps):
        times.data[i] = lal.LIGOTimeGPS(int(t))
    states = lalpulsar.GetDetectorStates(times, lal.cached_detector_by_prefix[name], ephemeris, 0)
    expected = erfa.pdp([state.vDetector for state in states.data], erfa.s2c(ra, dec))
    assert np.abs(pf.doppler(name, gps, ra, dec) - expected).max() < 3e-10


def test_arguments_broadcast():
    gps, dec = 1e9 + np.arange(3.0)[:, None], np.array([0.1, 0.2])
    assert pf.antenna_pattern("H1", gps, 0, dec, 0)[0][2, 1] == pytest.approx(
        pf.antenna_pattern("H1", 1e9 + 2, 0, 0.2, 0)[0]
    )
    assert pf.doppler("H1", gps, 0, dec).shape == (3, 2)
    with pytest.raises(ValueError, match="broadcast"):
        pf.doppler("H1", [1e9, 1e9, 1e9], 0, dec)
