"""A search that keeps the result of every template."""

import math
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit import checks
from pftoolkit.execution import tasks
from pftoolkit.methods.registry import resolve_names
from pftoolkit.searches import lines
from pftoolkit.searches.bank import Bank
from pftoolkit.searches.engine import SEARCH_METHODS, Engine, uses_psi
from pftoolkit.sft.dataset import SFTs
from pftoolkit.sft.noise import Spectra
from pftoolkit.sft.vetoes import Vetoes
from pftoolkit.storage import labels

_TASK_WORK = 2**29


def search(
    sfts: xr.Dataset,
    frequency: tuple[float, float],
    sky: Any,
    spindown: Any = 0.0,
    reference_time: float | None = None,
    methods: Any = "circular",
    *,
    psi: Any = None,
    oversample: int = 2,
    mismatch: float | None = None,
    veto: Vetoes = (),
    median_bins: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Sum the SFTs' power along the track of every template.

    Args:
        sfts: from `read_sfts`, `simulate_sfts` or `sfts_from_strain`.
        frequency: (low, high) barycentric frequency in Hz at `reference_time`.
        sky: (ra, dec) pairs in radians, a `SkyPatch`, or "all".
        spindown: values in Hz/s.
        reference_time: GPS time; by default the start of the first SFT.
        methods: any of the paper's five and "matched".
        psi: the angles that "linear" and "generalized_1" maximise over; by default eight.
        oversample: templates per frequency bin.
        mismatch: for a sky grid, the most bins by which a source's track may differ from the
            nearest template's; by default 0.5.
        veto: bands at the detector to leave out of the sums and of the noise estimate: (low,
            high) pairs in Hz, a line list's path, the result of `find_lines`, or a dict of those
            by detector. A template with next to nothing left has NaN results.
        median_bins: width of the running median; see `noise_psd`.
        progress: show a bar always (True), never (False) or after two seconds (None).

    Returns:
        `snr` and `significance` along (method, sky, spindown, frequency), and the best `psi`
        if a method uses one. In Gaussian noise `snr` has mean 0 and variance 1 unless it is a
        maximum over psi. `significance` allows for that and for the skew of the power. The
        coordinates `on_line` and `non_gaussian` mark frequencies whose tracks can meet either.
    """
    tasks.check_options(None, progress)
    data, names = SFTs.from_dataset(sfts), resolve_names(methods, SEARCH_METHODS, "search")
    bank = Bank.checked(data, frequency, sky, spindown, reference_time, oversample, mismatch)
    outputs = ["snr", "significance"] + ["psi"] * any(map(uses_psi, names))
    shape = len(names), bank.n_rows, bank.n_frequencies
    remedy = "use find_candidates, which keeps only the loudest"
    checks.fits_in_memory("this search", 4 * len(outputs) * math.prod(shape), remedy)
    engine, spectra = Engine.prepare(data, bank, names, psi, veto, median_bins, progress)
    arrays = {name: np.empty(shape, dtype=np.float32) for name in outputs}
    size = max(32, _TASK_WORK // engine.row_work)

    def compute(block: slice) -> None:
        for rows in engine.batches(range(bank.n_rows)[block]):
            patterns, results = engine.evaluate(rows)
            for i, (method, found) in enumerate(results.items()):
                values = found.snr, engine.significance(method, patterns, found), found.psi
                for array, value in zip(arrays.values(), values, strict=False):
                    array[i, rows[0] : rows[-1] + 1] = value

    tasks.for_each_block(compute, bank.n_rows, size, "search", progress)
    if engine.veto.bands:
        vetoed = arrays["snr"] == -np.inf
        for array in arrays.values():
            array[vetoed] = np.nan
        if vetoed.all():
            checks.warn(f"every template is wholly vetoed from {bank.describe()}")
    ra, dec = bank.sky.at(np.arange(bank.sky.size))
    dims, full = (
        ("method", "sky", "spindown", "frequency"),
        (len(names), ra.size, bank.spindown.size, -1),
    )
    coords = {
        "method": names,
        "ra": ("sky", ra),
        "dec": ("sky", dec),
        "spindown": bank.spindown,
        "frequency": bank.frequency(np.arange(bank.n_frequencies)),
        **{name: ("frequency", x) for name, x in _flags(engine, spectra).items()},
    }
    variables = {name: (dims, array.reshape(full)) for name, array in arrays.items()}
    return labels.labelled("search", variables, coords, engine.settings())


def _flags(engine: Engine, spectra: Spectra) -> dict[str, Any]:
    by_bin = {
        "on_line": lines.line_bins(spectra),
        "non_gaussian": lines.doubt(spectra, spectra.excess) > 1,
    }
    flags = {name: np.zeros(engine.bank.n_frequencies, dtype=bool) for name in by_bin}
    for name, marked in by_bin.items():
        for own in (np.flatnonzero(marked.any(axis=0)) + spectra.sfts.first_bin).tolist():
            flags[name][engine.columns_reading(range(own, own + 1))] = True
    return flags
