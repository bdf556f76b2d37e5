"""A spread of small searches, whose results at release dcb2972 are kept as fixtures.

Each case takes the package as its argument, so that a benchmark can run two releases on it.
"""

import gzip
import json
from functools import cache, partial
from pathlib import Path

import numpy as np
import xarray as xr

from helpers import disturbances as d
from helpers.disturbances import GPS, T

FIXTURES = Path(__file__).parents[1] / "fixtures/format2"
RESULTS = FIXTURES / "searches.json.gz"
STORES = FIXTURES / "unfinished_searches.tar.gz"

BAND = (99.995, 100.005)
PLACE = (1.0, 0.5)
VETO = {"H1": [(100.001, 100.002)], "L1": [(99.9, 99.97)]}
KINDS = ("nearest", "recombined", "coherent")
SUMMATIONS = ("direct", "two_level")


def method_of(pf, kind, length=4 * 3600):
    return {"nearest": "circular", "recombined": "matched", "coherent": pf.Coherent(length)}[kind]


def orbit_of(pf):
    return pf.Orbit(4e5, 2.0, GPS - 777, 0.3, 1.0)


@cache
def noise(pf):
    """Three weeks of two detectors, with gaps that are no whole number of SFTs."""
    rng = np.random.default_rng(0)
    starts = {
        "H1": GPS + 2017 * np.sort(rng.choice(900, 260, replace=False)),
        "L1": GPS + 500 + 2411 * np.sort(rng.choice(750, 220, replace=False)),
    }
    asd = {name: 1e-23 * 10 ** rng.uniform(0, 0.3, times.size) for name, times in starts.items()}
    run = pf.Observation.from_timestamps(starts, asd=asd)
    return pf.simulate_sfts(run, (99.88, 100.12), seed=1)


@cache
def with_source(pf):
    return pf.inject(noise(pf), pf.Source(100.0, *PLACE, 1.6e-24, -0.3, 0.3, -4e-10, GPS))


@cache
def messy(pf):
    """A very loud source, a weaker one, a line, a bump, a ripple and glitches."""
    loud = pf.Source(99.998, 1.1, 0.4, 8e-24, 0.5, 0.1, -2e-10, GPS)
    disturbed = d.glitches(d.ripple(d.bump(noise(pf), 100.04)))
    weak = pf.Source(100.003, 0.9, 0.6, 3e-24, 0.1, -0.4, -7e-10, GPS)
    return d.line(pf.inject(disturbed, [loud, weak]), 99.9945, 40)


@cache
def binary(pf):
    source = pf.Source(100, *PLACE, 2e-24, 0.4, 0.2, 0, GPS, 0, 2e-15, orbit_of(pf))
    return pf.inject(noise(pf), source)


@cache
def overlapped(pf):
    strain = np.random.default_rng(0).standard_normal(150 * 2048)
    sfts = pf.sfts_from_strain(strain, "H1", 8, (30, 90), start=1e9, sample_rate=256, overlap=0.5)
    return pf.inject(sfts, pf.Source(60.03, *PLACE, 0.3, 0.4))


def patch(pf):
    return {"sky": pf.SkyPatch(*PLACE, 0.3), "spindown": pf.Range(-1e-9, 0), "reference_time": GPS}


def orbits(pf):
    listed = {"second_spindown": [0, 2e-15], "orbit": [None, orbit_of(pf)], "spindown": [0, -1e-9]}
    return {"sky": pf.SkyPatch(*PLACE, 0.1), "reference_time": GPS, **listed}


def thinned(grid):
    steps = {dim: -(-size // 6) for dim, size in grid.sizes.items() if dim != "method"}
    return grid.thin(steps)


def grid(kind, summation, pf):
    options = {"methods": method_of(pf, kind), "summation": summation, "veto": VETO}
    return thinned(pf.search(messy(pf), BAND, **options, **patch(pf)))


def candidates(kind, summation, pf):
    options = {"method": method_of(pf, kind), "summation": summation}
    return pf.find_candidates(messy(pf), BAND, keep=6, **options, **patch(pf))


def limits(kind, summation, pf):
    options = {"method": method_of(pf, kind), "summation": summation, "veto": VETO}
    return pf.upper_limit(with_source(pf), BAND, band_width=0.005, **options, **patch(pf))


def campaign(kind, summation, pf):
    options = {"method": method_of(pf, kind), "summation": summation, "veto": VETO, "seed": 1}
    return pf.injection_campaign(noise(pf), BAND, [5e-25, 3e-24], 3, **options, **patch(pf))


def binary_candidates(kind, summation, pf):
    options = {"method": method_of(pf, kind), "summation": summation}
    return pf.find_candidates(binary(pf), BAND, keep=3, **options, **orbits(pf))


def vetoed_candidates(kind, pf):
    options = {"method": method_of(pf, kind), "veto": VETO, "rank": "consistency"}
    return pf.find_candidates(messy(pf), BAND, keep=4, **options)


def overlapped_candidates(kind, pf):
    method = method_of(pf, kind, length=128)
    return pf.find_candidates(
        overlapped(pf), (59, 61), [PLACE], 3, method=method, veto=(59.2, 59.5)
    )


def overlapped_limit(kind, pf):
    return pf.upper_limit(overlapped(pf), (59, 61), [PLACE], method=method_of(pf, kind, length=128))


def mixed_grid(pf):
    methods = ["linear", "generalized_2", "powerflux", "matched", pf.Coherent(7200)]
    return thinned(pf.search(binary(pf), BAND, methods=methods, veto=VETO, **orbits(pf)))


def regional_limits(pf):
    options = {"method": "generalized_1", "declination_edges": [-1.5, 0, 1.5]}
    return pf.upper_limit(messy(pf), BAND, spindown=[-2e-10, 0], **options)


def binary_limit(pf):
    return pf.upper_limit(binary(pf), BAND, **orbits(pf))


def binary_campaign(pf):
    return pf.injection_campaign(noise(pf), BAND, 3e-24, 5, seed=2, **orbits(pf))


def refined_estimate(pf):
    return pf.estimate(with_source(pf), 100.0001, 1.02, 0.48, -4e-10, GPS, refine=True, veto=VETO)


def binary_estimate(pf):
    track = {"reference_time": GPS, "second_spindown": 2e-15, "orbit": orbit_of(pf)}
    return pf.estimate(binary(pf), 100, *PLACE, physical=True, **track)


def follow_up(kind, pf):
    options = {"method": method_of(pf, kind), "veto": VETO}
    found = pf.find_candidates(with_source(pf), BAND, keep=2, **options, **patch(pf))
    return pf.follow_up(with_source(pf), found)


def binary_follow_up(pf):
    return pf.follow_up(binary(pf), binary_candidates("coherent", "direct", pf).isel(candidate=0))


def messy_follow_up(pf):
    return pf.follow_up(messy(pf), candidates("coherent", "two_level", pf), effort=0.5)


def cost(pf):
    counts = pf.search_cost(noise(pf), BAND, method=pf.Coherent(7200), **patch(pf))
    names = ("sky_positions", "spindowns", "frequencies", "templates")
    return xr.Dataset({name: counts[name] for name in names})


def noise_estimate(pf):
    return thinned(pf.noise_psd(messy(pf), veto=VETO))


def lines(pf):
    return pf.find_lines(messy(pf))


CASES = {
    f"{case.__name__}-{kind}-{summation}": partial(case, kind, summation)
    for case in (grid, candidates, limits, campaign, binary_candidates)
    for kind in KINDS
    for summation in SUMMATIONS
}
CASES |= {f"vetoed_candidates-{kind}": partial(vetoed_candidates, kind) for kind in KINDS}
CASES |= {
    f"{case.__name__}-{kind}": partial(case, kind)
    for case in (overlapped_candidates, overlapped_limit, follow_up)
    for kind in ("nearest", "coherent")
}
CASES |= {
    case.__name__: case
    for case in (
        mixed_grid,
        regional_limits,
        binary_limit,
        binary_campaign,
        refined_estimate,
        binary_estimate,
        binary_follow_up,
        messy_follow_up,
        cost,
        noise_estimate,
        lines,
    )
}


def stored_runs(pf):
    """Calls that take `store=`. Their SFTs are whole numbers, the same on every processor."""
    run = pf.Observation.from_timestamps(dict.fromkeys(["H1", "L1"], GPS + 5 * T * np.arange(90)))
    sfts = pf.simulate_sfts(run, (99.9, 100.1), noise=False)
    parts = np.random.default_rng(0).binomial(64, 0.5, (2, *sfts.strain.shape)) - 32
    sfts = d.with_strain(sfts, parts[0] + 1j * parts[1])
    search = partial(pf.find_candidates, sfts, BAND, keep=4)
    return {
        "direct": partial(search, summation="direct", **orbits(pf)),
        "two_level": partial(search, summation="two_level", **orbits(pf)),
        "coherent": partial(search, method=pf.Coherent(8 * 3600), **patch(pf)),
        "campaign": partial(pf.injection_campaign, sfts, BAND, 0.1, 12, seed=1, **patch(pf)),
    }


@cache
def recorded():
    results = json.loads(gzip.decompress(RESULTS.read_bytes()))
    return {name: xr.Dataset.from_dict(result) for name, result in results.items()}


def runs_changed_in_format_5(pf):
    """Calls whose bank or tasks differ from format 4's. The fixture has that format's stores."""
    run = pf.Observation.from_timestamps({"H1": GPS + T * np.arange(960)})
    sfts = pf.simulate_sfts(run, (99.8, 100.2), noise=False)
    parts = np.random.default_rng(0).binomial(64, 0.5, (2, *sfts.strain.shape)) - 32
    sfts = d.with_strain(sfts, parts[0] + 1j * parts[1])
    search = partial(pf.find_candidates, sfts, keep=2, method=pf.Coherent(4 * 3600))
    far = {"spindown": pf.Range(-2e-12, 0), "reference_time": GPS - 3e8}
    return {
        "far": partial(search, frequency=(100, 100.001), sky=pf.SkyPatch(2.11, -0.51, 0.05), **far),
        "orbit": partial(
            search, frequency=(100, 100.03), sky=[(1, 0.5)], orbit=pf.Orbit(2e6, 2, GPS)
        ),
    }
