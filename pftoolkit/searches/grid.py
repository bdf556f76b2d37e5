"""A search that keeps the result of every template."""

import math
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit import checks
from pftoolkit.banks.bank import Bank
from pftoolkit.banks.sky import Sky
from pftoolkit.banks.space import Orbits, ParameterSpace, Spindowns
from pftoolkit.checks.types import Band, Numbers, Time
from pftoolkit.engine.engine import Engine
from pftoolkit.execution import tasks
from pftoolkit.methods.registry import Methods, resolve_methods
from pftoolkit.noise import lines, scatter
from pftoolkit.noise.spectra import Spectra
from pftoolkit.noise.vetoes import Vetoes
from pftoolkit.numerics.arrays import Array
from pftoolkit.searches.search import Setup
from pftoolkit.sft.dataset import SFTs
from pftoolkit.storage import labels


def search(
    sfts: xr.Dataset,
    frequency: Band,
    sky: Sky,
    spindown: Spindowns = 0.0,
    reference_time: Time | None = None,
    methods: Methods = "circular",
    *,
    psi: Numbers | None = None,
    oversample: int = 2,
    mismatch: float | None = None,
    veto: Vetoes = (),
    median_bins: int | None = None,
    progress: bool | None = None,
    second_spindown: Numbers = 0.0,
    orbit: Orbits = None,
    summation: str = "auto",
) -> xr.Dataset:
    """Sum the SFTs' power along the track of every template.

    Args:
        sfts: from `read_sfts`, `simulate_sfts` or `sfts_from_strain`.
        frequency: (low, high) barycentric frequency in Hz at `reference_time`.
        sky: (ra, dec) pairs in radians, a `SkyPatch`, or "all".
        spindown: values in Hz/s, or a `Range`. A range lets frequency and spin-down make up for
            errors in position, so the bank is smaller, and reaches a little beyond both.
        reference_time: in GPS seconds; by default the start of the first SFT.
        methods: names or objects, as in `simulate`. One that cannot run here says why.
        psi: the angles in radians that methods with a template psi maximise over; by default eight.
        oversample: templates per frequency bin.
        mismatch: the most bins by which a sky grid, or a grid of spin-downs, may leave a source's
            track from the nearest template's; by default 0.5. With `Coherent` the bins are
            those of a stretch, and the default is 0.75.
        veto: bands at the detector to leave out of the sums and of the noise estimate: (low,
            high) pairs in Hz, a line list's path, the result of `find_lines`, or a dict of those
            by detector. A template with next to nothing left has NaN results.
        median_bins: width of the running median in bins; see `noise_psd`.
        progress: show a bar always (True), never (False) or after two seconds (None).
        second_spindown: values in Hz/s^2.
        orbit: an `Orbit`, or a list of them, in which None is an isolated star.
        summation: "direct"; "two_level", which is faster and loses under 3 % of the SNR; or
            "auto", which takes the second where it saves time.

    Returns:
        `snr` and `significance` along (method, sky, spindown, frequency), and along `orbit` and
        `second_spindown` if those are given; and the best `psi` if a method has one. In Gaussian
        noise `snr` has mean 0 and variance 1 unless it is a maximum over psi. `significance`
        allows for that and for the skew of the power. The coordinates `on_line` and
        `non_gaussian` mark frequencies whose tracks can meet either.

    Example:
        >>> day = pf.Observation.contiguous("H1", 48)
        >>> sfts = pf.simulate_sfts(day, (99.9, 100.1), pf.Source(100, 1.0, 0.5, h0=0.2), seed=1)
        >>> snr = pf.search(sfts, (99.99, 100.01), [(1.0, 0.5)])["snr"]
        >>> round(snr.idxmax("frequency").item(), 3)
        100.0
    """
    tasks.check_options(None, progress)
    space = ParameterSpace.checked(
        frequency,
        sky,
        spindown=spindown,
        reference_time=reference_time,
        oversample=oversample,
        mismatch=mismatch,
        second_spindown=second_spindown,
        orbit=orbit,
    )
    setup = Setup(SFTs.from_dataset(sfts), space, resolve_methods(methods), psi, summation)
    bank, names = setup.bank, [method.name for method in setup.methods]
    outputs = ["snr", "significance"] + ["psi"] * any(x.finds_psi for x in setup.methods)
    shape = len(names), bank.n_rows, bank.n_frequencies
    remedy = "use find_candidates, which keeps only the loudest"
    checks.fits_in_memory("this search", 4 * len(outputs) * math.prod(shape), remedy)
    spectra = setup.measure_noise(veto, median_bins, progress)
    arrays = {name: np.empty(shape, dtype=np.float32) for name in outputs}
    engines = [setup.engine(spectra, kind, progress) for kind in setup.kinds]
    for engine in engines:
        _fill(
            engine, [names.index(x.name) for x in engine.methods], list(arrays.values()), progress
        )
    if spectra.veto.bands:
        vetoed = arrays["snr"] == -np.inf
        for array in arrays.values():
            array[vetoed] = np.nan
        if vetoed.all():
            checks.warn(f"every template is wholly vetoed from {bank.describe_band()}")

    sizes, coords = _axes(bank)
    dims, full = ("method", *sizes), (len(names), *sizes.values())
    variables = {name: (dims, array.reshape(full)) for name, array in arrays.items()}
    coords |= {"method": names} | {
        name: ("frequency", x) for name, x in _flags(engines[0], spectra).items()
    }
    return labels.labelled("search", variables, coords, setup.settings(spectra, engines))


def _fill(engine: Engine, slots: list[int], arrays: list[Array], progress: bool | None) -> None:
    # A small bank is quicker in a few large batches than in its many strips.
    n_tasks = engine.summation.n_tasks
    size = engine.summation.tasks_to_merge

    def compute(numbers: slice) -> None:
        parts = [engine.summation.task(number) for number in range(n_tasks)[numbers]]
        rows, columns = np.concatenate([rows for rows, _ in parts]), parts[0][1]
        for batch, results in engine.evaluate(rows, columns):
            for slot, (weighting, found) in zip(slots, results, strict=True):
                values = found.snr, weighting.significance(found), found.psi
                for array, value in zip(arrays, values, strict=False):
                    array[slot, batch, columns.start : columns.stop] = value

    tasks.for_each_block(compute, n_tasks, size, "search", progress)


def _axes(bank: Bank) -> tuple[dict[str, int], dict[str, Any]]:
    sizes = {name: len(axis) for name, axis in bank.axes.items()}
    coords: dict[str, Any] = {
        name: (axis.name, values)
        for axis in bank.axes.values()
        for name, values in axis.values.items()
    }
    coords["frequency"] = bank.frequency(np.arange(bank.n_frequencies))
    return sizes | {"frequency": bank.n_frequencies}, coords


def _flags(engine: Engine, spectra: Spectra) -> dict[str, Any]:
    by_bin = {
        "on_line": lines.line_bins(spectra),
        "non_gaussian": scatter.non_gaussianity(spectra, spectra.excess) > 1,
    }
    flags = {name: np.zeros(engine.bank.n_frequencies, dtype=bool) for name in by_bin}
    for name, marked in by_bin.items():
        for own in (np.flatnonzero(marked.any(axis=0)) + spectra.sfts.first_bin).tolist():
            flags[name][engine.columns_crossing(range(own, own + 1))] = True
    return flags
