"""Following up the toplists of LALSuite's own programs."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import pftoolkit as pf
from helpers import oracle
from helpers.disturbances import GPS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# Its second spin-down turns the phase by many cycles, since it holds three years before the data.
SOURCE = pf.Source(100.0, 2.0, 0.4, 1e-24, reference_time=GPS - 1e8, second_spindown=2e-18)
ROW = {"Freq": 100.0, "Alpha": 2.0, "Delta": 0.4, "f1dot": 0.0, "f2dot": 2e-18}
ROW["refTime"] = SOURCE.reference_time


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    starts = dict.fromkeys(["H1", "L1"], GPS + 1800 * np.arange(96))
    return oracle.make_fake_data(tmp_path_factory.mktemp("x"), starts, (99.8, 100.2), SOURCE, 1e-23)


@pytest.fixture(scope="module")
def sfts(folder):
    return pf.read_sfts(f"{folder}/*.sft")


def two_f(sfts, candidates):
    return pf.follow_up(sfts, candidates, fit=())["two_f"].max().item()


def test_a_toplist_of_hierarchsearchgct_is_followed_up_from_its_file(folder, sfts):
    oracle.run(
        "HierarchSearchGCT",
        "--skyGridFile={2 0.4}",
        *f"""--DataFiles1={folder}/*.sft --gridType1=3 --Freq=99.999 --FreqBand=0.002 --dFreq=1e-5
        --df1dot=1e-20 --f2dot=2e-18 --refTime={SOURCE.reference_time} --tStack=86400 --nStacksMax=2
        --fnameout={folder}/gct.txt --printCand1 --semiCohToplist --nCand1=1""".split(),
    )
    assert two_f(sfts, folder / "gct.txt") == pytest.approx(two_f(sfts, SOURCE), rel=1e-4)
    assert pf.search_cost(sfts, (100, 100.001), folder / "gct.txt")["sky_positions"] == 1


def test_lalsuites_names_serve_in_a_dataset_and_in_tables(sfts):
    astropy_table = pytest.importorskip("astropy.table").Table
    columns = {name: [value] for name, value in ROW.items()}
    units = {"Alpha": "rad", "f1dot": "Hz/s", "f2dot": "Hz/s2"}  # as Weave's have them
    expected = two_f(sfts, SOURCE)
    assert expected > 1000
    for form in (xr.Dataset(ROW), columns, astropy_table(columns, units=units)):
        assert two_f(sfts, form) == expected


def test_an_orbit_may_have_lalsuites_time_of_periapsis(sfts):
    binary = replace(SOURCE, frequency=100.01, orbit=pf.Orbit(9e5, 1.0, GPS, 0.2, 1.0))
    sfts = pf.inject(sfts, binary)
    orbit = dict(item.split("=") for item in oracle.orbit_elements(binary.orbit).split(";")[:-1])
    row = ROW | {"Freq": 100.01} | {name: float(value) for name, value in orbit.items()}
    assert two_f(sfts, row) == pytest.approx(two_f(sfts, binary), rel=1e-4)


@pytest.mark.parametrize("more", [{"second_spindown": 0.0}, {"F2": 1e-18}])
def test_a_parameter_that_is_left_out_is_named(sfts, more):
    with pytest.warns(UserWarning, match="(f2dot|F2) is left out"):
        two_f(sfts, xr.Dataset(ROW | more, attrs={"n_templates": 1}))


def test_a_toplist_without_its_columns_or_its_epoch_is_refused(sfts, tmp_path):
    for text, cause in [
        ("%% freq alpha delta 2F\n100 2 0.4 50", "needs the columns freq, alpha, delta and f1dot"),
        ("%% freq alpha delta f1dot\n100 2 0.4 0", "has no reference time"),
    ]:
        (tmp_path / "top.txt").write_text(text)
        with pytest.raises(ValueError, match=cause):
            pf.follow_up(sfts, tmp_path / "top.txt")
