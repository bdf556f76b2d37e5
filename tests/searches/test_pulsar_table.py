"""Lists of known sources: their tables, their files, and what a limit means for a star."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import pftoolkit as pf
from helpers.disturbances import ASD, GPS
from pftoolkit.data.sft import reading

RUN = pf.Observation.contiguous(["H1", "L1"], 24, asd=ASD, start=GPS)
CRAB = pf.Source(59.2, 1.46, 0.38, 0, spindown=-7.4e-10, name="Crab", distance=2.0)
FAST = pf.Source(347.4, 1.21, -0.82, 0, spindown=-3.46e-15, name="J0437-4715", distance=0.157)
UNCOVERED = replace(CRAB, frequency=200, name="J9999")
MEASURES = [(pf.posterior, "h0_upper_limit"), (pf.upper_limit, "h0")]

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The Crab's band is wide, and comes in two sets of files. The other's is narrow."""
    folder = tmp_path_factory.mktemp("sfts")
    wide = pf.simulate_sfts(RUN, (55, 65), seed=1)
    pf.write_sfts(wide.sel(frequency=slice(None, 59.2001)), folder / "low")
    pf.write_sfts(wide.sel(frequency=slice(59.2001, None)), folder / "high")
    pf.write_sfts(pf.simulate_sfts(RUN, (347.3, 347.5), seed=1), folder / "fast")
    return folder


@pytest.mark.parametrize(("function", "limit"), MEASURES)
def test_each_row_is_that_sources_own_result_and_a_failure_is_named(folder, function, limit):
    with pytest.warns(UserWarning, match="J9999 has no result.*holds 200.0"):
        table = function(folder, [CRAB, UNCOVERED, FAST])
    assert table.source.values.tolist() == ["Crab", "J9999", "J0437-4715"]
    assert table.frequency.values.tolist() == [59.2, 200, 347.4]
    assert (table.problem != "").values.tolist() == table[limit].isnull().values.tolist()
    assert table[limit].isnull().sum() == 1 and table.on_line.dtype == bool
    for source, band in [(CRAB, (58, 60)), (FAST, (347.3, 347.5))]:
        alone = function(pf.read_sfts(folder, band), source)
        row = table.sel(source=source.name).drop_vars(["source", "problem"])
        xr.testing.assert_allclose(row, alone, rtol=1e-9, atol=0)
    with pytest.raises(ValueError, match=r"no source has a result\. For Crab, median_bins must"):
        function(folder, [CRAB, FAST], median_bins=100)


def test_only_each_sources_band_is_read(folder, monkeypatch):
    reads = []
    read_run = reading.read_run
    monkeypatch.setattr(reading, "read_run", lambda *x: reads.append(x[2:4]) or read_run(*x))
    pf.upper_limit(folder, [CRAB, FAST])
    assert 0.4 < sum(len(bins) for bins in {bins for bins, _ in reads}) / 1800 < 0.45
    # A checksum needs every bin, so only the narrow files are verified.
    assert {(bins.start > 1800 * 300, verify) for bins, verify in reads} == {(0, 0), (1, 1)}


def test_a_damaged_file_loses_only_its_own_pulsar(tmp_path):
    pf.write_sfts(pf.simulate_sfts(RUN, (59.1, 59.3), seed=1), tmp_path / "crab")
    path, _ = pf.write_sfts(pf.simulate_sfts(RUN, (347.3, 347.5), seed=1), tmp_path / "fast")
    path.write_bytes(path.read_bytes()[:-4] + b"oops")
    with pytest.warns(UserWarning, match="J0437-4715 has no result.*checksum"):
        assert pf.upper_limit(tmp_path, [CRAB, FAST]).h0.notnull().values.tolist() == [True, False]


def test_the_stars_figures_follow_the_fields_rules_of_thumb(folder):
    """h0 = 4.23e-26 at 1e-6, 200 Hz and 1 kpc; the limit is 8.06e-19 sqrt(|fdot| / f) at 1 kpc."""
    moving = replace(FAST, proper_motion=(121.4 * 1.536e-16, -71.5 * 1.536e-16))
    others = [replace(CRAB, distance=None, name=None), replace(CRAB, spindown=1e-12)]
    table = pf.upper_limit(folder, [CRAB, moving, *others])
    crab, fast, unknown, rising = (table.isel(source=i) for i in range(4))
    assert crab.spindown_limit / (8.06e-19 * np.sqrt(7.4e-10 / 59.2) / 2) == pytest.approx(1, 1e-3)
    assert crab.spindown_ratio == crab.h0 / crab.spindown_limit
    strain = 4.23e-26 * crab.ellipticity / 1e-6 * (59.2 / 200) ** 2 / 2
    assert strain / crab.h0 == pytest.approx(1, abs=2e-3)
    assert crab.intrinsic_spindown_limit == crab.spindown_limit
    # J0437-4715's period grows by 5.73e-20, of which its motion gives 4.35e-20.
    kept = (fast.intrinsic_spindown_limit / fast.spindown_limit) ** 2
    assert kept == pytest.approx(1 - 4.35 / 5.73, abs=0.005)
    assert unknown.source == "59.200000 Hz" and unknown.h0 == crab.h0
    assert unknown.ellipticity.isnull() and rising.spindown_limit.isnull()
    assert len(pf.plot.upper_limits(table).axes) == 1


def test_a_sources_distance_and_name_are_checked():
    units = pytest.importorskip("astropy.units")
    assert replace(CRAB, distance=157 * units.pc).distance == pytest.approx(0.157)
    for changes in [{"distance": 6e19}, {"distance": 0}, {"name": 531}, {"timing_model": "pint"}]:
        with pytest.raises(ValueError, match=f"{next(iter(changes))} must be"):
            replace(CRAB, **changes)
