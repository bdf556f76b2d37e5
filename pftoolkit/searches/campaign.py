"""A search's efficiency, from sources injected into the user's own SFTs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit import checks
from pftoolkit.banks.neighbours import neighbours
from pftoolkit.banks.sky import Sky
from pftoolkit.banks.sources import Sources, n_uniforms, spread_sources
from pftoolkit.banks.space import Orbits, Spindowns
from pftoolkit.checks.types import Band, Client, Numbers, Time
from pftoolkit.engine.engine import Engine
from pftoolkit.execution import tasks
from pftoolkit.methods.base import Method
from pftoolkit.methods.population import draw_orientation
from pftoolkit.methods.registry import resolve_method
from pftoolkit.noise.spectra import Spectra
from pftoolkit.noise.vetoes import Vetoes
from pftoolkit.numerics import philox
from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.lazy import lazy
from pftoolkit.searches.arguments import documents_shared_arguments
from pftoolkit.searches.search import Search
from pftoolkit.sft.signals import Synthesizer
from pftoolkit.storage import carried, labels, stores
from pftoolkit.storage.atomic import PathLike

_BOX_TEMPLATES = 24
_MARGIN_BINS = 16
_TRIALS_PER_TASK = 4


@documents_shared_arguments
def injection_campaign(
    sfts: xr.Dataset,
    frequency: Band,
    h0: Numbers,
    n_trials: int = 200,
    method: str | Method = "circular",
    *,
    sky: Sky = "all",
    spindown: Spindowns = 0.0,
    reference_time: Time | None = None,
    psi: Numbers | None = None,
    oversample: int = 2,
    mismatch: float | None = None,
    second_spindown: Numbers = 0.0,
    orbit: Orbits = None,
    summation: str = "auto",
    veto: Vetoes = (),
    median_bins: int | None = None,
    threshold: float | None = None,
    seed: int | None = None,
    store: PathLike | None = None,
    client: Client | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Inject random sources one at a time, and search the templates around each.

    A source counts as found if one of them is louder than the band's loudest candidate without
    injections. Every amplitude uses the same sources, and the noise estimate of the plain data.

    Args:
        h0: the strain amplitudes to inject.
        n_trials: the number of sources. They are spread over the searched parameters and over all
            orientations.
        threshold: an SNR to beat in place of the loudest candidate's, which spares that search.
        seed: the seed of the sources. None draws one and records it, or takes that of the `store`
            that is being resumed.
        store: a Zarr folder to keep the injections in. The same call resumes it.

    Returns:
        For `efficiency`: the `statistic` along (method, amplitude, trial), with the coordinates
        `h0` and `depth`; the `threshold`; and the injected parameters along `trial`.

    Example:
        >>> week = pf.Observation.contiguous("H1", 336, asd=1e-23)
        >>> sfts = pf.simulate_sfts(week, (99.9, 100.1), seed=1)
        >>> trials = pf.injection_campaign(sfts, (100, 100.01), [1e-25, 5e-24], 8, seed=1)
        >>> pf.efficiency(trials)["efficiency"].values
        array([[0., 1.]])
    """
    strains, n_trials = (
        checks.axis("h0", h0, checks.non_negative),
        checks.count("n_trials", n_trials),
    )
    level = None if threshold is None else checks.scalar("threshold", threshold)
    if store is not None and seed is None:
        seed = (stores.recorded_settings(store) or {}).get("seed")
    seed = checks.seed(seed)
    search = Search.from_arguments(locals(), [resolve_method(method)])
    search.sfts.assume_window()
    numbers = philox.uniforms(
        philox.derive_key(seed, "campaign"), 0, range(n_trials), n_uniforms(search.bank) + 3
    )
    sources = spread_sources(search.bank, numbers[3:], search.bank.space.band)
    orientations = np.array([*draw_orientation(numbers[0], numbers[1]), 2 * np.pi * numbers[2]])
    job = _Job(
        search.engine.with_spectra(search.spectra.cropped(search.spectra.sfts.bins[:1])),
        search.spectra,
        sources,
        orientations,
        strains,
    )
    settings = search.store_settings() | {
        "seed": seed,
        "n_trials": n_trials,
        "strains": str(strains.tolist()),
    }
    result = _skeleton(search, job, settings | {"given_threshold": str(level)})
    return _run(search, job, result, level, store)


@dataclass(frozen=True)
class _Job:
    engine: Engine
    spectra: Spectra
    sources: Sources
    orientations: Array  # cos iota, psi and phase
    strains: Array

    def trials(self, task: int) -> slice:
        return slice(
            task * _TRIALS_PER_TASK, min((task + 1) * _TRIALS_PER_TASK, self.sources.rows.size)
        )

    def __call__(self, task: int) -> Array:
        """(amplitude, trial)."""
        part = self.trials(task)
        return np.transpose([self._loudest(trial) for trial in range(part.start, part.stop)])

    def _loudest(self, trial: int) -> list[float]:
        source = self.sources.template[trial]
        box = neighbours(self.engine.bank, source, self.sources.rows[trial], _BOX_TEMPLATES)
        track = source.track(self._synthesizer.midpoints) * self.engine.bank.t_sft
        near = self.spectra.cropped(
            range(int(track.min()) - _MARGIN_BINS, int(track.max()) + _MARGIN_BINS)
        )
        cos_iota, psi, phase = self.orientations[:, trial]
        signal = self._synthesizer.signal(source, cos_iota, psi, phase, near.sfts.bins)
        rows, columns = np.unique(box.rows), range(box.columns.min(), box.columns.max() + 1)
        loudest = []
        for h0 in self.strains:
            engine = self.engine.with_spectra(near.with_signal(h0 * signal))
            snr = np.empty((rows.size, len(columns)))
            for batch, ((_, found),) in engine.evaluate(rows, columns):
                snr[np.searchsorted(rows, batch)] = found.snr
            loudest.append(snr[np.searchsorted(rows, box.rows), box.columns - columns.start].max())
        return loudest

    @lazy
    def _synthesizer(self) -> Synthesizer:
        return Synthesizer(self.spectra.sfts, keep_geometry=True)


def _skeleton(search: Search, job: _Job, settings: dict[str, Any]) -> xr.Dataset:
    psd, t_sft = search.spectra.observation.psd, search.bank.t_sft
    amplitude = xr.Variable("amplitude", job.strains * np.sqrt(t_sft / psd))
    injected = {name: job.sources.template.value(name) for name in search.bank.parameter_names}
    injected |= dict(zip(("cos_iota", "psi", "phase"), job.orientations, strict=True))
    shape = 1, job.strains.size, job.sources.rows.size
    variables = {
        "statistic": (("method", "amplitude", "trial"), np.full(shape, np.nan)),
        "threshold": (("method", "amplitude"), np.full(shape[:2], np.nan)),
        "run_psd": (("method", "amplitude"), np.full(shape[:2], psd)),
        **{f"injected_{name}": ("trial", values) for name, values in injected.items()},
    }
    coords = carried.in_strain(amplitude, xr.Variable((), psd), xr.Variable((), t_sft))
    coords |= {
        "h0": ("amplitude", job.strains),
        "amplitude": amplitude,
        "method": [search.engine.method.name],
    }
    return labels.labelled("injections", variables, coords, settings)


def _run(
    search: Search, job: _Job, result: xr.Dataset, level: float | None, path: Any
) -> xr.Dataset:
    chunks = {
        "statistic": (1, job.strains.size, _TRIALS_PER_TASK),
        "threshold": result["threshold"].shape,
    }
    store = None if path is None else stores.Store(path, result, chunks, search.sweep.fingerprint())
    if store is not None and store.finished:
        return store.finish().load()

    def write(name: str, region: Any, values: Array, task: int) -> None:
        result[name].data[region] = values
        if store is not None:
            store.write(name, region, values)
            store.mark_done(task)

    n_tasks, done = (
        -(-job.sources.rows.size // _TRIALS_PER_TASK),
        () if store is None else store.done(),
    )
    if n_tasks not in done:  # the search of the plain data counts as the last task
        loudest = search.table().snr.max() if level is None else level
        write("threshold", ..., np.full(result["threshold"].shape, loudest), n_tasks)
    remaining = [task for task in range(n_tasks) if task not in done]
    tasks.run_tasks(
        job,
        remaining,
        lambda task, snr: write("statistic", (0, slice(None), job.trials(task)), snr, task),
        n_tasks=n_tasks,
        n_done=n_tasks - len(remaining),
        label="injections",
        client=search.client,
        progress=search.progress,
    )
    return result if store is None else store.finish().load()
