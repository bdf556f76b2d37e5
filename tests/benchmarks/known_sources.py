"""Ephemerides against PINT, targeted limits, and the Sco X-1 job beside fasttracks."""

import tempfile
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import numpy as np
from fasttracks.likelihood import normalized_power
from fasttracks.tracks import f_of_t_circular_binary

import pftoolkit as pf
from helpers import oracle, par_files, pint_oracle, sco_x1
from helpers.disturbances import ASD, GPS
from helpers.timing import best_time
from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.data.sft.source import template_of
from pftoolkit.methods.registry import resolve_method
from pftoolkit.searches.banks.space import ParameterSpace
from pftoolkit.searches.search import Search

SHARED_FILES = Path(__file__).parents[3] / "shared/data/par"
# The seeds of the figures. The defaults were chosen on others.
FIRST_SEED = 1000


def ephemerides():
    year = midpoint_geometry(pf.Observation.from_timestamps({"H1": GPS + 105_173 * np.arange(300)}))
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        made_up = [par_files.written(Path(folder), name) for name in par_files.FILES]
        more = [par_files.written(Path(folder), name) for name in par_files.WITH_MORE_TERMS]
        for path in [*sorted(SHARED_FILES.glob("*.par")), *made_up, *more]:
            source = pf.read_par(path, timing="pint" if path in more else None)
            ours = template_of(source, GPS).cycles(year)
            theirs = {"PINT": pint_oracle.cycles(path, year.gps)}
            if path.stem != "ecliptic" and path not in more:
                theirs["LALSuite"] = oracle.ephemeris_cycles(path, "H1", year.gps)
            for name, cycles in theirs.items():
                off = float(np.ptp(ours - cycles)) / 2
                seconds = off / source.frequency
                print(f"{path.stem}, {name}: {2 * np.pi * off:.4f} rad, {seconds * 1e6:.1f} us")


def targeted_limits(n_trials=200):
    """PULSAR16's ephemeris at random orientations, in a day of each detector over five."""
    pulsar = pf.read_par(SHARED_FILES / "PULSAR16.par")
    starts = dict.fromkeys(["H1", "L1"], GPS + 1200 * np.arange(360))
    for method, h0 in [
        (pf.Coherent(np.inf), 1.5e-25),
        (pf.Coherent(np.inf), 1e-24),
        ("circular", 1e-24),
    ]:
        limits = []
        for seed in range(FIRST_SEED, FIRST_SEED + n_trials):
            cos_iota, psi = np.random.default_rng(seed).uniform(-1, 1, 2) * [1, np.pi / 4]
            source = replace(pulsar, h0=h0, cos_iota=cos_iota, psi=psi)
            with tempfile.TemporaryDirectory() as folder:
                oracle.make_fake_data(Path(folder), starts, (234, 235), source, ASD, 240, seed=seed)
                limits.append(pf.upper_limit(pf.read_sfts(folder), pulsar, method=method).h0.item())
        n_covered = np.sum(np.array(limits) > h0)
        print(f"{method}, h0 {h0:g}: {n_covered} of {n_trials}, median {np.median(limits):.3g}")


def sco_x1_recovery(h0, methods, n_sources):
    kept = {method: [] for method in methods}
    followed = {fit: [] for fit in (None, sco_x1.UNKNOWNS)}
    for seed in range(FIRST_SEED, FIRST_SEED + n_sources):
        source = sco_x1.random_source(h0, seed)
        sfts = sco_x1.sfts_with(source, seed)
        for method in methods:
            best = pf.find_candidates(
                sfts, sco_x1.BAND, sco_x1.SKY, 1, method=method, orbit=sco_x1.ORBITS
            )
            kept[method].append(best.snr.item() / sco_x1.exact_snr(sfts, source, method))
        for fit, rows in followed.items():
            found = pf.follow_up(sfts, best, fit=fit).isel(candidate=0)
            if found.survived:
                off = sco_x1.misses(found, source)
                rows.append(
                    [off["asini"], *(x / found[f"{y}_error"].item() for y, x in off.items())]
                )

    for method, fractions in kept.items():
        print(f"h0 {h0:g}, {method}: keeps {min(fractions):.3f}, median {np.median(fractions):.3f}")
    for fit, rows in followed.items():
        asini, *pulls = np.abs(rows).T
        print(
            f"  after the last, fit={fit}: {len(rows)} of {n_sources} survive; asini within "
            f"{asini.max():.1e}; of {', '.join(off)}, {np.sum(np.less(pulls, 2), axis=1)} are "
            f"within two errors, and the largest pull is {np.max(pulls):.1f}"
        )


def fasttracks_time(sfts, bank):
    """The sums alone over the same templates, with fixed weights, at its best batch size."""
    geometry = midpoint_geometry(pf.Observation.from_timestamps(starts_of(sfts), sco_x1.T_SFT))
    power = jax.numpy.asarray(np.abs(sfts.strain.values.T / ASD) ** 2)
    first_bin = round(sfts.frequency.values[0] * sco_x1.T_SFT)
    times = geometry.gps - sco_x1.NODE

    rows, columns = np.divmod(np.arange(bank.n_templates), bank.n_frequencies)
    ours = bank.templates(rows, columns)
    omega = 2 * np.pi / ours.value("period")
    node_phase = omega * (ours.value("t_ascending") - sco_x1.NODE)
    theirs = np.column_stack(
        [ours.frequency, ours.ra, np.sin(ours.dec), ours.value("asini"), omega, node_phase]
    )

    @jax.jit
    @jax.vmap
    def statistic(template):
        track = f_of_t_circular_binary(template, times, geometry.velocity)
        return normalized_power(track, np.ones(times.size), power, sco_x1.T_SFT, first_bin)

    def seconds(n_batches):
        batches = [jax.numpy.asarray(x) for x in np.array_split(theirs, n_batches)]
        return best_time(lambda: jax.block_until_ready([statistic(x) for x in batches]))

    loudest = ours[int(statistic(theirs).argmax())]
    return min(seconds(n) for n in (1, max(len(theirs) // 1000, 2))), loudest


def starts_of(sfts):
    return {name: sfts.start.values[sfts.detector.values == name] for name in ("H1", "L1")}


def sco_x1_cost():
    source = sco_x1.random_source(3e-24, FIRST_SEED)
    sfts = sco_x1.sfts_with(source, FIRST_SEED)
    for band in [sco_x1.BAND, (109.8, 110.2)]:
        space = ParameterSpace.checked(band, sco_x1.SKY, oversample=2, orbit=sco_x1.ORBITS)
        search = Search(sfts, space, [resolve_method("circular")], progress=False)
        sums = best_time(partial(search.sweep.run, None))
        find = partial(
            pf.find_candidates, sfts, band, sco_x1.SKY, orbit=sco_x1.ORBITS, progress=False
        )
        theirs, loudest = fasttracks_time(sfts, search.bank)
        print(
            f"{band}, {search.bank.n_templates} templates: "
            f"find_candidates {best_time(find):.3f} s, "
            f"its sums {sums:.4f} s, fasttracks' sums {theirs:.4f} s; the loudest asini is "
            f"{find().asini[0]:.2f} here and {loudest.value('asini'):.2f} there"
        )
    find = partial(
        pf.find_candidates, sfts, sco_x1.BAND, sco_x1.SKY, 1, orbit=sco_x1.ORBITS, progress=False
    )
    coherent = partial(find, method=pf.Coherent(1920))
    print(f"Coherent(1920), {coherent().n_templates} templates: {best_time(coherent, 1):.1f} s")
    follow = partial(pf.follow_up, sfts, find(), fit=sco_x1.UNKNOWNS)
    print(f"the follow-up of one candidate: {best_time(follow):.2f} s")


if __name__ == "__main__":
    ephemerides()
    targeted_limits()
    sco_x1_recovery(3e-24, [pf.Coherent(1920), "circular"], 40)
    sco_x1_recovery(1e-24, ["circular"], 100)
    sco_x1_cost()
