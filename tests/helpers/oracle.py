"""LALSuite as an oracle. Importing this module skips the tests where it is not installed."""

import importlib.metadata
import math
import subprocess
import sysconfig
from functools import cache
from pathlib import Path

import numpy as np
import pytest

lal = pytest.importorskip("lal")
lalpulsar = pytest.importorskip("lalpulsar")
PulsarParametersPy = pytest.importorskip("lalpulsar.PulsarParametersWrapper").PulsarParametersPy


def run(program, *arguments):
    path = Path(sysconfig.get_path("scripts")) / f"lalpulsar_{program}"
    done = subprocess.run([path, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def orbit_elements(orbit):
    if orbit is None:
        return ""
    periapsis_time = orbit.t_ascending + orbit.periapsis * orbit.period / (2 * np.pi)
    return (
        f"orbitasini={orbit.asini};orbitPeriod={orbit.period};orbitEcc={orbit.eccentricity};"
        f"orbitArgp={orbit.periapsis};orbitTp={periapsis_time:.6f};"
    )


def injection(source):
    return (
        f"{{Alpha={source.ra};Delta={source.dec};Freq={source.frequency};"
        f"f1dot={source.spindown};h0={source.h0};cosi={source.cos_iota};psi={source.psi};"
        f"f2dot={source.second_spindown};{orbit_elements(source.orbit)}"
        f"phi0={source.phase};refTime={source.reference_time:.0f}}}"
    )


def make_fake_data(folder, starts, band, source=None, asd=0.0, t_sft=1800, extra=(), seed=1):
    """Write SFTs with Makefakedata_v5, for `starts` by detector. `asd` may be by detector too."""
    asds = [asd[name] if isinstance(asd, dict) else asd for name in starts]
    for name, times in starts.items():
        np.savetxt(folder / f"{name}.txt", times, fmt="%d")
    arguments = [
        f"--IFOs={','.join(starts)}",
        f"--timestampsFiles={','.join(str(folder / f'{name}.txt') for name in starts)}",
        f"--sqrtSX={','.join(map(str, asds))}",
        f"--fmin={band[0]}",
        f"--Band={band[1] - band[0]}",
        f"--Tsft={t_sft}",
        f"--outSFTdir={folder}",
        f"--randSeed={seed}",
    ]
    if sources := [source] if hasattr(source, "h0") else source:
        arguments.append("--injectionSources=" + ",".join(map(injection, sources)))
    run("Makefakedata_v5", *arguments, *extra)
    return folder


def load_sfts(pattern, band=(-1, -1)):
    return lalpulsar.LoadSFTs(lalpulsar.SFTdataFind(str(pattern), None), *band)


@cache
def _solar_system():
    return lalpulsar.InitBarycenter(*(f"{body}00-40-DE405.dat.gz" for body in ("earth", "sun")))


def barycentric_delays(detector, gps, ra, dec):
    ephemeris, given = _solar_system(), lalpulsar.BarycenterInput()
    given.site, given.alpha, given.delta, given.dInv = lalpulsar.GetSiteInfo(detector), ra, dec, 0
    given.site.location = given.site.location / lal.C_SI
    earth, emission, delays = lalpulsar.EarthState(), lalpulsar.EmissionTime(), []
    for time in gps:
        given.tgps = lal.LIGOTimeGPS(time)
        lalpulsar.BarycenterEarth(earth, given.tgps, ephemeris)
        lalpulsar.Barycenter(emission, given, earth)
        delays.append(emission.deltaT)
    return np.array(delays)


def two_f(folder, template, reference_time):
    """From ComputeFstatistic_v2, with our default running median."""
    names = {"Alpha": "ra", "Delta": "dec", "Freq": "frequency", "f1dot": "spindown"}
    run(
        "ComputeFstatistic_v2",
        *(f"--{option}={float(template[name]):.17g}" for option, name in names.items()),
        f"--refTime={reference_time}",
        f"--DataFiles={folder}/*.sft",
        f"--outputFstat={folder}/two_f.txt",
        *["--RngMedWindow=101", "--FstatMethod=DemodOptC", "--Dterms=16"],
    )
    return np.loadtxt(folder / "two_f.txt", comments="%")[6]


def ephemeris_cycles(path, detector, gps):
    """The phase of a .par file's wave, from LALSuite's own reading of it and its delays."""
    par = PulsarParametersPy(str(path))
    times = lalpulsar.CreateTimestampVector(len(gps))
    for index, time in enumerate(gps):
        times.data[index] = lal.LIGOTimeGPS(time)

    is_tcb = par["UNITS"] == "TCB"
    corrections = lalpulsar.InitTimeCorrections(f"{'te405' if is_tcb else 'tdb'}_2000-2040.dat.gz")
    scale = lalpulsar.TIMECORRECTION_TCB if is_tcb else lalpulsar.TIMECORRECTION_TDB
    site = lalpulsar.GetSiteInfo(detector)
    given = par.PulsarParameters()
    solar = lalpulsar.HeterodynedPulsarGetSSBDelay(
        given, times, site, _solar_system(), corrections, scale
    )
    delay = solar.data.copy()
    if par["BINARY"]:
        delay += lalpulsar.HeterodynedPulsarGetBSBDelay(given, times, solar, _solar_system()).data

    elapsed = np.longdouble(gps) - par["PEPOCH"] + delay
    return 2 * sum(f * elapsed ** (k + 1) / math.factorial(k + 1) for k, f in enumerate(par["F"]))


def noise_curve_file(name):
    """One of the observatories' curves that the lalsuite wheel ships."""
    pytest.importorskip("lalsimulation")
    files = importlib.metadata.files("lalsuite")
    return next(file.locate() for file in files if file.name.startswith(f"{name}.txt"))
