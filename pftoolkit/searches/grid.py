"""A search that keeps the result of every template."""

from __future__ import annotations

import math

import numpy as np
import xarray as xr

from pftoolkit.data.geometry.sky import Sky
from pftoolkit.data.noise import excess_variance, lines
from pftoolkit.data.noise.vetoes import Vetoes
from pftoolkit.methods.registry import Methods, resolve_methods
from pftoolkit.searches.arguments import documents_shared_arguments
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.space import Orbits, Spindowns
from pftoolkit.searches.engine.engine import Engine
from pftoolkit.searches.search import Search
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Band, Numbers, Time
from pftoolkit.support.execution import tasks
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage import labels


@tasks.interruptible
@documents_shared_arguments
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
    second_spindown: Spindowns = 0.0,
    orbit: Orbits = None,
    summation: str = "auto",
) -> xr.Dataset:
    """Return the SNR of every template in a bank.

    This suits a bank that is small enough to keep whole, as for a map. For a larger one,
    use `find_candidates`.

    Args:
        methods: a name, an object such as `Coherent`, or a list of those, as in `simulate`.
            The default is "circular". A method that cannot run in a search says why.

    Returns:
        A Dataset along (method, sky, spindown, frequency), and along `orbit` and
        `second_spindown` if those are given. A template that is wholly vetoed has NaN.

        - `snr`: the signal-to-noise ratio. In Gaussian noise it has mean 0 and variance 1,
          unless it is a maximum over psi.
        - `significance`: the Gaussian sigmas that have the same chance for one template. It
          allows for that maximum, and for the skew of the power.
        - `psi`: the best polarization angle in radians, if a method has one.
        - `ra` and `dec`: coordinates that give each position in radians.
        - `on_line` and `non_gaussian`: flags for spectral lines, and for power that
          scatters more than Gaussian noise does. Either may have changed the result.

    Example:
        >>> day = pf.Observation.contiguous("H1", 48)
        >>> source = pf.Source(100, 1.0, 0.5, h0=0.2)
        >>> sfts = pf.simulate_sfts(day, (99.9, 100.1), source, seed=1)
        >>> snr = pf.search(sfts, (99.99, 100.01), [(1.0, 0.5)])["snr"]
        >>> round(snr.idxmax("frequency").item(), 3)
        100.0
    """
    return _grid_of(Search.from_arguments(locals(), resolve_methods(methods)))


def _grid_of(search: Search) -> xr.Dataset:
    """Every method's results for every template of the bank."""
    bank = search.bank
    method_names = [method.name for method in search.methods]
    output_names = ["snr", "significance"]
    if any(method.finds_psi for method in search.methods):
        output_names.append("psi")

    shape = (len(method_names), bank.n_rows, bank.n_frequencies)
    n_bytes = 4 * len(output_names) * math.prod(shape)
    remedy = "use find_candidates, which keeps only the loudest"
    checks.fits_in_memory("this search", n_bytes, remedy)
    outputs = {name: np.empty(shape, dtype=np.float32) for name in output_names}
    for engine in search.engines:
        _fill(outputs, method_names, engine, search.progress)

    loudest_method = outputs["snr"].max(axis=(1, 2)).argmax()
    snr = outputs["snr"][loudest_method]
    if search.correct_noise(bank, snr.max(axis=0), snr.argmax(axis=0)).any():
        for engine in search.engines:
            _fill(outputs, method_names, engine, search.progress)

    if search.veto.bands:
        is_vetoed = outputs["snr"] == -np.inf
        for values in outputs.values():
            values[is_vetoed] = np.nan
        if is_vetoed.all():
            checks.warn(
                f"every template is wholly vetoed from {bank.describe_band()}; "
                "veto less, or search another band"
            )

    dims = ("method", *bank.axes, "frequency")
    sizes = (len(method_names), *bank.shape, bank.n_frequencies)
    variables = {name: (dims, values.reshape(sizes)) for name, values in outputs.items()}
    coords = {**_parameter_coords(bank), "method": method_names, **_flag_coords(search)}
    return labels.labelled("search", variables, coords, search.settings)


def _fill(
    outputs: dict[str, Array], method_names: list[str], engine: Engine, progress: bool | None
) -> None:
    """Write the results of an engine's methods into `outputs` along (method, row, column)."""
    summation = engine.summation
    places = [method_names.index(method.name) for method in engine.methods]

    def evaluate(numbers: slice) -> None:
        merged = [summation.task(number) for number in range(summation.n_tasks)[numbers]]
        rows = np.concatenate([rows for rows, _ in merged])
        _, columns = merged[0]
        for batch in engine.evaluate(rows, columns):
            for place, (weighting, snrs) in zip(places, batch.by_method, strict=True):
                cells = (place, batch.rows, slice(columns.start, columns.stop))
                outputs["snr"][cells] = snrs.snr
                outputs["significance"][cells] = weighting.significance(snrs)
                if "psi" in outputs:
                    outputs["psi"][cells] = snrs.psi

    tasks.for_each_block(evaluate, summation.n_tasks, summation.tasks_to_merge, "search", progress)


def _parameter_coords(bank: Bank) -> dict[str, xr.Variable]:
    coords = {
        name: xr.Variable(axis.name, values)
        for axis in bank.axes.values()
        for name, values in axis.values.items()
    }
    frequency = xr.Variable("frequency", bank.frequency(np.arange(bank.n_frequencies)))
    return {**coords, "frequency": frequency}


def _flag_coords(search: Search) -> dict[str, xr.Variable]:
    """Each flag is set at the frequencies whose tracks can cross a bin that has it."""
    spectra = search.spectra
    by_bin = {
        "on_line": lines.line_bins(spectra),
        "non_gaussian": excess_variance.non_gaussianity(spectra, spectra.excess) > 1,
    }
    engine = search.engines[0]  # all have the same bank and bins
    coords = {}
    for name, is_marked in by_bin.items():
        flags = np.zeros(search.bank.n_frequencies, dtype=bool)
        for column in np.flatnonzero(is_marked.any(axis=0)):
            marked_bin = spectra.sfts.bins[column]
            flags[engine.columns_crossing(range(marked_bin, marked_bin + 1))] = True
        coords[name] = xr.Variable("frequency", flags)
    return coords
