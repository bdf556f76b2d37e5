"""Times and quantities are converted or refused, and a value of another kind gets a warning."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pftoolkit as pf

u = pytest.importorskip("astropy.units")
table, time, masked = (
    pytest.importorskip(f"astropy.{name}") for name in ("table", "time", "utils.masked")
)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GPS = 1238166018
Observation = pf.Observation
DAY = Observation.contiguous("H1", 48, asd=1e-23)


@pytest.fixture(scope="module")
def sfts():
    return pf.simulate_sfts(Observation.contiguous("H1", 12, GPS), (99.9, 100.1), seed=1)


def epochs_from(value, sfts):
    """The value as each argument that is a time at the barycentre reads it."""
    return [
        lambda: pf.Source(100, 1, 0.5, 1, reference_time=value).reference_time,
        lambda: pf.Orbit(68000, 1.8, value).t_ascending,
        lambda: pf.search(sfts, (100, 100), [(1, 0.5)], reference_time=value).reference_time,
    ]


def detector_times_from(value):
    return [
        lambda: Observation.contiguous("H1", 2, value),
        lambda: Observation.from_timestamps({"H1": [value]}),
        lambda: Observation.from_segments({"H1": [(value, 2 * GPS)]}, t_sft=1e8),
        lambda: pf.doppler("H1", value, 1, 0.5),
    ]


@pytest.mark.parametrize("scale", ["tdb", "tcb"])
def test_a_barycentric_epoch_is_not_moved_by_the_einstein_delay(sfts, scale):
    epoch = getattr(time.Time(58574.0, format="mjd", scale="tdb"), scale)
    expected = (58574 - 44244) * 86400 - 51.184
    for read in epochs_from(epoch, sfts):
        assert read() == pytest.approx(expected, abs=1e-6, rel=0)
    # At a detector the same instant is read from a clock on Earth. In April that is 1.7 ms behind.
    start = Observation.contiguous("H1", 1, epoch).start[0]
    assert expected - start == pytest.approx(1.65e-3, abs=5e-5)


@pytest.mark.parametrize("value", [58574.2 * u.day, 2458574.5 * u.day, 2019.25 * u.yr])
def test_a_date_in_days_is_refused(sfts, value):
    for read in epochs_from(value, sfts) + detector_times_from(value):
        with pytest.raises(ValueError, match=r"looks like an MJD.*Time\(value"):
            read()


def test_gps_time_in_another_unit_is_converted(sfts):
    for read in epochs_from((GPS * u.s).to("day"), sfts):
        assert read() == pytest.approx(GPS, abs=1e-6, rel=0)


def test_masked_values_are_refused(sfts):
    column = table.Table.read("name,mjd\na,58574\nb,\nc,58575", format="csv")["mjd"]
    times = time.Time(column, format="mjd")
    for value in (times[1], column[1], masked.Masked(GPS * u.s, mask=True)):
        for read in epochs_from(value, sfts) + detector_times_from(value):
            with pytest.raises(ValueError, match="masked"):
                read()
    with pytest.raises(ValueError, match="masked"):
        Observation.from_timestamps({"H1": times})
    assert Observation.from_timestamps({"H1": times[::2]}).start[0] == 1238112018


@pytest.mark.parametrize("kind", [np.ma.array, masked.Masked])
def test_masked_strain_is_a_gap(kind):
    samples = np.random.default_rng(0).standard_normal(64 * 64)
    samples[600:700] = 1e7
    options = {"t_sft": 8, "start": GPS, "sample_rate": 64}
    expected = pf.sfts_from_strain(np.where(samples > 1e6, np.nan, samples), "H1", **options)
    found = pf.sfts_from_strain(kind(samples, mask=samples > 1e6), "H1", **options)
    assert found.sizes["sft"] == 7 and found.equals(expected)


def test_gwpys_units():
    series = pytest.importorskip("gwpy.timeseries").TimeSeries
    samples = 1e-22 * np.random.default_rng(0).standard_normal(64 * 64)
    strain = series(samples, sample_rate=64, t0=GPS, unit="strain")
    asd = strain.asd(4).value_at(20)
    assert Observation.contiguous("H1", 1, asd=asd).asd[0] == asd.value
    assert pf.Source(100, 1, 0.5, strain.abs().max()).h0 == np.abs(samples).max()
    with pytest.raises(ValueError, match="must be an amplitude spectral density"):
        Observation.contiguous("H1", 1, asd=asd**2)
    expected = pf.sfts_from_strain(strain, "H1", 8)
    with pytest.warns(UserWarning, match="is in m, but its values are read as strain"):
        found = pf.sfts_from_strain(series(samples, sample_rate=64, t0=GPS, unit="m"), "H1", 8)
    assert found.equals(expected)


def test_unyts_quantities_are_converted():
    unyt = pytest.importorskip("unyt")
    spindown = -8.64e-6 * unyt.Hz / unyt.day
    source = pf.Source(0.1 * unyt.kHz, 83 * unyt.degree, 1 * unyt.degree, 1, spindown=spindown)
    assert (source.frequency, source.ra, source.dec, source.spindown) == pytest.approx(
        (100, np.radians(83), np.radians(1), -1e-10), abs=0
    )
    run = Observation.contiguous("H1", 1, t_sft=30 * unyt.minute, asd=2 / unyt.kHz**0.5)
    assert (run.t_sft, run.psd) == pytest.approx((1800, 4e-3))
    with pytest.raises(ValueError, match="frequency must be a frequency"):
        pf.Source(100 * unyt.s, 0, 0, 1)


def test_any_other_librarys_quantity_is_refused():
    class Measured(np.ndarray):
        units = "kHz"

    for value in (np.array(0.1).view(Measured), xr.DataArray([0.1]).data.view(Measured)):
        with pytest.raises(ValueError, match=r"frequency is a .* quantity"):
            pf.Source(value, 0, 0, 1)


def test_a_row_keeps_its_units(sfts):
    band = table.Table({"low": [0.1] * u.kHz, "high": [100001] * u.mHz})[0]
    assert pf.search(sfts, band, [(1, 0.5)]).frequency.values[[0, -1]] == pytest.approx(
        [100, 100.001], abs=2e-4
    )


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda: Observation.from_timestamps({"H1": [58574.6]}), "looks like an MJD"),
        (lambda: Observation.from_segments({"H1": [(58574.6, 58757.6)]}, 60), "looks like an MJD"),
        (lambda: Observation.contiguous("H1", 2, asd=1.6e-47), "looks like a PSD"),
        (lambda: Observation.contiguous(["H1", "L1"], 1, asd=[1e-23, 1e-46]), "looks like a PSD"),
        (lambda: pf.simulate(DAY, 0, [0, 1e-24], 1, 1, "circular"), "looks like a strain"),
        (lambda: pf.predict_efficiency(DAY, 0, 1e-24, "circular"), "looks like a strain"),
        (lambda: pf.Optimal(1e-24), "looks like a strain"),
        (lambda: pf.antenna_pattern("H1", 58574.6, 1, 0.5, 0), "looks like an MJD"),
        (lambda: pf.doppler("H1", 2458574.5, 1, 0.5), "looks like a Julian date"),
        (lambda: pf.Source(100, xr.DataArray(5.6, attrs={"units": "deg"}), 0, 1), "'deg'"),
    ],
)
def test_a_value_of_another_kind_gets_a_warning(call, cause):
    with pytest.warns(UserWarning, match=cause):
        call()


def test_a_pair_of_spindowns_gets_a_warning_unless_it_is_a_list(sfts):
    with pytest.warns(UserWarning, match=r"Range\(-1e-09, 0\) for all between"):
        pair = pf.search(sfts, (100, 100), [(1, 0.5)], (0, -1e-9))
    assert pair.identical(pf.search(sfts, (100, 100), [(1, 0.5)], [0, -1e-9]))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_an_amplitude_given_as_a_campaigns_strain_gets_a_warning():
    noise = pf.simulate_sfts(DAY, (99.9, 100.1), seed=1)
    with pytest.warns(UserWarning, match="h0 = 3 is read as a strain"):
        pf.injection_campaign(noise, (100, 100), 3, 1, sky=[(1, 0.5)], threshold=5)


def test_ordinary_values_get_no_warning(small_trials, week):
    pf.predict_efficiency(Observation.contiguous("H1", 2, asd=1e-26), 0, [0, 1e-3], "circular")
    pf.predict_efficiency(week, np.radians(small_trials.declination_deg), 1, "circular")
    labelled = pd.Series({"unit": 100.0, "units": 101.0})
    assert pf.simulate_sfts(Observation.contiguous("H1", 1, 0), labelled).frequency[0] == 100
