"""Broadband SFT files for a survey, which LALSuite makes and writes.

Makefakedata holds a whole run in memory at the band's sampling rate. So the noise is made without
gaps and then given the real times, and each source is made in a narrow band and added.
"""

import tempfile
from pathlib import Path

import numpy as np

import pftoolkit as pf
from helpers.oracle import lalpulsar, load_sfts, make_fake_data

GPS, T, ASD = 1_238_166_018, 1800, 1e-23


def o3a_starts(shared, every, days=200):
    lists = {name: shared / f"data/segments/o3a_{name}_times.dat" for name in ("H1", "L1")}
    run = pf.Observation.from_segments(lists)
    in_time = run.start < run.start.min() + days * 86400
    return {name: run.start[in_time & (run.detector == name)][::every] for name in lists}


def colour(frequency):
    """A factor on the noise's amplitude, which falls with frequency and has a broad bump."""
    return (100 / frequency) ** 2 * (1 + 0.5 * np.exp(-(((frequency - 107) / 1.5) ** 2)))


def _made(name, starts, band, sources=None, asd=0.0, seed=1):
    with tempfile.TemporaryDirectory() as folder:
        make_fake_data(Path(folder), {name: starts}, band, sources, asd, seed=seed)
        return load_sfts(f"{folder}/*.sft")


def write_broadband(folder, starts, band, sources=(), lines=(), seed=1):
    """One file for each detector. `lines` are (detector, Hz, power over that of the noise)."""
    folder.mkdir(exist_ok=True)
    for number, (name, times) in enumerate(starts.items()):
        sfts = _made(name, GPS + T * np.arange(len(times)), band, asd=ASD, seed=2 * seed + number)
        first_bin = round(sfts.data[0].f0 * T)
        frequency = (first_bin + np.arange(sfts.data[0].data.length)) / T
        strain = np.array([sft.data.data for sft in sfts.data])

        for _, hertz, power in (line for line in lines if line[0] == name):
            phase = np.exp(2j * np.pi * hertz * (np.reshape(times, (-1, 1)) - GPS))
            near = abs(frequency - hertz) < 0.2
            tone = np.sinc((hertz - frequency[near]) * T) * (-1) ** np.arange(near.sum())
            strain[:, near] += ASD * np.sqrt(power * T / 2) * phase * tone
        strain *= colour(frequency).astype(np.float32)

        for source in sources:
            low = round(source.frequency - 0.25, 2)
            signal = _made(name, times, (low, low + 0.5), source)
            columns = (
                round(signal.data[0].f0 * T) - first_bin + np.arange(signal.data[0].data.length)
            )
            is_held = (columns >= 0) & (columns < frequency.size)
            values = np.array([sft.data.data for sft in signal.data])
            strain[:, columns[is_held]] += values[:, is_held]

        for sft, start, values in zip(sfts.data, times, strain, strict=True):
            sft.epoch = int(start)
            sft.data.data = values
        lalpulsar.WriteSFTVector2NamedFile(sfts, str(folder / f"{name}.sft"), "rectangular", 0, "")
    return folder


def times_listed(result, source):
    """How many candidates within reach of a source are significant, and how many may be sources."""
    found = result["candidates"]
    is_near = abs(found.frequency - source.frequency) < 3e-4 * source.frequency
    is_of_interest = found.verdict.isin(["survived", "unsteady", "undecided"])
    return int((is_near & (found.band_false_alarm < 0.01)).sum()), int(
        (is_near & is_of_interest).sum()
    )
