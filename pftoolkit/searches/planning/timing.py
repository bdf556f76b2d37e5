"""The CPU time of a search that has not been run: its steps are counted, and each has a price.

The prices were fitted to random searches on the AVX-512 machine of docs/validation.md, and a short
probe scales them to this one. `python -m benchmarks.planning prices` fits them again, which a
change to the speed of a search calls for.
"""

import math
import time

import numpy as np
import scipy

from pftoolkit.data.noise.median import DEFAULT_MEDIAN_BINS
from pftoolkit.searches.clustering import PEAKS_PER_CANDIDATE
from pftoolkit.searches.engine.protocol import N_STRIPS, Work
from pftoolkit.searches.planning.planned_search import PlannedSearch

# Nanoseconds for each step, on a machine whose probe takes `REFERENCE_PROBE_SECONDS`.
# The random searches hardly constrain those that are marked, which were timed by themselves.
_PRICES = Work(
    searches=1.8e7,
    positions=2200,
    noise_estimates=27,
    whitenings=7,  # by itself
    recombinations=21,
    reference_tracks=170,
    fft_samples=4,
    table_bins=4.7,
    vetoed_table_bins=100,
    tasks=9.4e5,
    spans=3.6e5,  # by itself
    placements=11,
    additions=0.058,
    slow_additions=0.092,
    snrs=1.1,
    table_cells=71,
    peaks=4.6e4,
    peak_terms=16,
    candidates=5.5e5,
    coherent_terms=330,
)
REFERENCE_PROBE_SECONDS = 1.6e-3
# The probe is the median of this many tries. It is made afresh for each plan, since the speed of a
# shared machine can halve from one minute to the next.
_N_PROBES = 15

# How many peaks clustering tries. These rules are fitted too, and hold to a factor of about two.
# A strip's table has a peak in about this fraction of its columns.
_PEAKS_PER_COLUMN = 0.25
# A band has room for about this many distinct candidates in each resolution bin.
_CANDIDATES_PER_BIN = 0.45
# The peaks that are dropped as echoes for each candidate, if the band is full, one strip holds
# them all, and their tracks stay together.
_ECHOES_IN_A_FULL_BAND = 40


def seconds_for(work: Work) -> float:
    """The CPU time of these steps on the machine of the prices."""
    return work.priced(_PRICES) * 1e-9


def slowness() -> float:
    """How many times as long this machine takes, just now, as that of the prices."""
    return probe_seconds() / REFERENCE_PROBE_SECONDS


def other_work(plan: PlannedSearch, keep: int, n_tasks: float) -> Work:
    """The steps before and after a sweep of `n_tasks`, in data that hold no loud source."""
    bank = plan.bank
    n_bins = plan.n_bins + 2 * DEFAULT_MEDIAN_BINS
    n_peaks, n_candidates = _peaks_and_candidates(plan, keep)
    shared = Work(
        searches=1,
        positions=bank.n_positions,
        noise_estimates=plan.data.geometry.gps.size * n_bins,
        table_cells=min(N_STRIPS, n_tasks) * bank.n_frequencies,
        peaks=n_peaks,
        candidates=n_candidates,
    )
    return shared + plan.data.other_work(n_bins, n_peaks, n_candidates)


def _peaks_and_candidates(plan: PlannedSearch, keep: int) -> tuple[float, float]:
    """About how many peaks of noise are tried, and how many of them are kept."""
    bank = plan.bank
    n_strips = min(N_STRIPS, bank.n_rows)
    n_bins = bank.n_frequencies / bank.space.oversample

    # More strips repeat a peak more often. Tracks that fan out echo each other less.
    fanned_bins = max(plan.n_bins * bank.sampling.n_slots - n_bins, 1)
    n_echoes = _ECHOES_IN_A_FULL_BAND * keep / n_bins * math.sqrt(n_strips / fanned_bins)
    n_in_table = _PEAKS_PER_COLUMN * n_strips * bank.n_frequencies
    n_peaks = min(keep * min(1 + n_echoes, PEAKS_PER_CANDIDATE), n_in_table)
    return n_peaks, min(keep, _CANDIDATES_PER_BIN * n_bins + 1)


def probe_seconds() -> float:
    """The time of a fixed mix of what searches do: vector additions, FFTs and plain Python."""
    rows = np.ones((64, 2048), np.float32)
    series = np.ones((32, 2048), np.complex64)

    def probe() -> float:
        start = time.thread_time()
        for _ in range(30):
            rows.sum(axis=0)
        for _ in range(4):
            scipy.fft.fft(series)
        sum(math.sqrt(number) for number in range(15_000))
        return time.thread_time() - start

    return float(np.median([probe() for _ in range(_N_PROBES)]))
