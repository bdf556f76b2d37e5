"""`search` against fasttracks, and `read_sfts` against LALSuite."""

import tempfile
from functools import partial

import jax
import numpy as np
from fasttracks.likelihood import normalized_power
from fasttracks.tracks import f_of_t_isolated

import pftoolkit as pf
from helpers import oracle
from helpers.timing import best_time
from pftoolkit.data.geometry.tracks import midpoint_geometry

BAND = 100.0, 101.0
rng = np.random.default_rng(1)


def simulated(n_sfts):
    observation = pf.Observation.contiguous("H1", n_sfts)
    return observation, pf.simulate_sfts(observation, (99.9, 101.1), seed=1)


def random_sky(n):
    return np.column_stack([rng.uniform(0, 2 * np.pi, n), np.arcsin(rng.uniform(-1, 1, n))])


def our_time(sfts, n_sky, methods="circular"):
    """The whole call, with its noise estimate, weights and significance; and its rate."""
    sky = random_sky(n_sky)
    seconds = best_time(lambda: pf.search(sfts, BAND, sky, methods=methods, progress=False))
    return seconds, n_sky * 3601 * sfts.sizes["sft"] / seconds


def fasttracks_rate(observation, sfts):
    """The sums alone, in single precision and with fixed weights, at its best batch size."""
    geometry = midpoint_geometry(observation)
    power = jax.numpy.asarray(np.abs(sfts.strain.values.T) ** 2)
    times, weights = geometry.gps - geometry.gps[0], np.ones(len(observation))
    first_bin = round(sfts.frequency.values[0] * 1800)

    @jax.jit
    @jax.vmap
    def statistic(template):
        track = f_of_t_isolated(template, times, geometry.velocity)
        return normalized_power(track, weights, power, 1800, first_bin)

    def rate(batch):
        templates = np.zeros((36000, 5))
        templates[:, 0], templates[:, 2] = (
            np.resize(np.linspace(*BAND, 3600), 36000),
            np.arange(36000) // 3600,
        )
        batches = [jax.numpy.asarray(x) for x in np.split(templates, 36000 // batch)]
        return (
            36000
            * len(observation)
            / best_time(lambda: jax.block_until_ready([statistic(x) for x in batches]))
        )

    return max(rate(batch) for batch in (100, 1000, 3600, 36000))


def searching():
    observation, sfts = simulated(1440)
    theirs = fasttracks_rate(observation, sfts)
    print(f"fasttracks: {theirs:.2e} templates x SFTs per second")
    five = ["stackslide", "linear", "circular", "generalized_1", "generalized_2"]
    for n_sky, methods in [
        (100, "circular"),
        (1000, "circular"),
        (10000, "circular"),
        (1000, "matched"),
        (1000, five),
    ]:
        seconds, rate = our_time(sfts, n_sky, methods)
        print(
            f"{methods}, {n_sky} sky points: {seconds:.2f} s, "
            f"{rate:.2e}, {rate / theirs:.0f} x fasttracks"
        )
    ratio = our_time(simulated(14400)[1], 1000)[0] / our_time(sfts, 1000)[0]
    print(f"ten times the SFTs take {ratio:.1f} times as long")


def reading():
    for name, n_sfts, band, wanted, n_files in [
        ("5000 narrowband SFTs in one file", 5000, (100, 100.2), None, 1),
        ("500 narrowband files", 500, (100, 101), None, 500),
        ("1 Hz out of 20 broadband files", 20, (10, 1000), (100, 101), 20),
    ]:
        sfts = pf.simulate_sfts(pf.Observation.contiguous("H1", n_sfts), band, seed=1)
        with tempfile.TemporaryDirectory() as folder:
            parts = np.split(np.arange(n_sfts), n_files)
            paths = [pf.write_sfts(sfts.isel(sft=part), folder)[0] for part in parts]
            ours = best_time(partial(pf.read_sfts, folder, wanted))
            ratio = best_time(partial(lalsuite_read, paths, wanted)) / ours
            print(f"reading {name}: {ratio:.1f} x LALSuite's validate and load")


def lalsuite_read(paths, band):
    assert not any(oracle.lalpulsar.ValidateSFTFile(str(path)) for path in paths)
    oracle.load_sfts(paths[0].parent / "*.sft", band or (-1, -1))


if __name__ == "__main__":
    searching()
    reading()
