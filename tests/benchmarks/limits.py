"""How often a 95 % limit covers, for SFTs of 240 to 7200 s at 20 to 2000 Hz.

The sources are those of `limit_cases.py`, and Makefakedata makes every tenth set of SFTs. The
limits were developed on seeds below 2000.
"""

import itertools
import multiprocessing
import os

import numpy as np

import pftoolkit as pf
from helpers.limit_cases import LimitCase

T_SFTS = (240, 1800, 3600, 7200)
FREQUENCIES = (20, 100, 475, 2000)
METHODS = {"circular": "circular", "Coherent": pf.Coherent(8 * 3600)}
N_TRIALS = 50
FIRST_SEED = 2000


def trial(case, seed):
    return case.limits_over_h0(seed, is_from_lalsuite=seed % 10 == 0)


def report(label, ratios):
    """`ratios` has the limits over h0 at one template and in a band along its last axis."""
    ratios = ratios.reshape(-1, 2)
    cover = np.mean(ratios >= 1, axis=0).round(3)
    median = np.median(ratios, axis=0).round(2)
    print(f"  {label}: {cover} of {len(ratios)} cover; the median limit is {median} times h0")


def main():
    os.environ |= {"NUMBA_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    for name, method in METHODS.items():
        grid = itertools.product(T_SFTS, FREQUENCIES, range(N_TRIALS))
        cases = [LimitCase(frequency, t_sft, method) for t_sft, frequency, _ in grid]
        with multiprocessing.get_context("spawn").Pool() as pool:
            ratios = pool.starmap(trial, zip(cases, itertools.count(FIRST_SEED)), chunksize=10)
            pool.close()
            pool.join()
        ratios = np.reshape(ratios, (len(T_SFTS), len(FREQUENCIES), N_TRIALS, 2))

        print(f"{name}, at the source's own template and in a band of five bins")
        report("all", ratios)
        report("Makefakedata's", ratios[:, :, ::10])
        for t_sft, own in zip(T_SFTS, ratios, strict=True):
            report(f"{t_sft} s", own)
        for frequency, own in zip(FREQUENCIES, ratios.swapaxes(0, 1), strict=True):
            report(f"{frequency} Hz", own)
        print(f"  the lowest of any length and frequency: {np.mean(ratios >= 1, axis=2).min()}")


if __name__ == "__main__":
    main()
