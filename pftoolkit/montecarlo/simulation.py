"""The paper's Monte Carlo."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit import checks
from pftoolkit.checks.types import Client, Number, Numbers
from pftoolkit.execution import tasks
from pftoolkit.methods.base import Method, TrialSetup
from pftoolkit.methods.population import Population, check_sky
from pftoolkit.methods.registry import Methods, describe_methods, resolve_methods
from pftoolkit.methods.sums import psi_grid
from pftoolkit.montecarlo.amplitudes import MAX_AMPLITUDE, Amplitudes
from pftoolkit.montecarlo.job import Chunk, Chunking, Job, variable_dims, variable_dtype
from pftoolkit.observation.observation import Observation, check_observation, observation_settings
from pftoolkit.sft.windows import Window, WindowName
from pftoolkit.storage import labels, stores
from pftoolkit.storage.atomic import PathLike

_PSI_NODES = 128
_PROBE_TRIALS = 32
# Task sizes in SFTs x trials: about 30 ms in memory, and 0.3 s when stored or sent.
_LOCAL_WORK = 2**25
_DURABLE_WORK = 2**28
_SHARED_BYTES = 2**25
_MAX_CHUNK_TRIALS = 2**18


def simulate(
    observation: Observation,
    declination: Numbers,
    amplitude: Numbers | None = None,
    n_trials: int = 3000,
    n_noise_trials: int = 10000,
    methods: Methods | None = None,
    frequency: Number = 100.0,
    seed: int | None = None,
    *,
    ra: Number = 0.0,
    cos_iota: Numbers | None = None,
    psi: Numbers | None = None,
    frequency_mismatch: float = 0.5,
    psi_mismatch: Number = math.pi / 16,
    bin_mismatch: bool = True,
    estimates: str | None = "raw",
    physical: bool = False,
    store: PathLike | None = None,
    client: Client | None = None,
    progress: bool | None = None,
    window: WindowName = "rectangular",
    h0: Numbers | None = None,
) -> xr.Dataset:
    """Search simulated SFTs with one template each, as in section 5 of Mendell and Wette.

    Args:
        observation: the SFTs' times, detectors and noise.
        declination: source declinations in radians.
        amplitude: values of h0 sqrt(T / S).
        n_trials: signal trials for each declination and amplitude.
        n_noise_trials: noise-only trials for each declination.
        methods: names or method objects; None gives the paper's five. All see the same noise.
        frequency: the nominal barycentric frequency in Hz.
        seed: None draws one and records it, or takes the seed of the `store` being resumed.
        ra: right ascension in radians.
        cos_iota: None for uniform on [-1, 1], one value, or one value per trial.
        psi: None for uniform on [-pi/4, pi/4], one value, or one value per trial, in radians.
        frequency_mismatch: the signal is off the template by up to this many bins.
        psi_mismatch: the template's psi is off by up to this many radians.
        bin_mismatch: False puts the template at the centre of a bin in every SFT.
        estimates: "raw" as the paper defines them; "corrected" for the noise mean and bin
            loss, with errors, h0 and |cos iota|; or None for none.
        physical: minimise g subject to A+^2 >= 0 and Ax^2 >= 0.
        store: a Zarr folder to fill chunk by chunk. The same call resumes it.
        client: a `dask.distributed.Client` to run on.
        progress: show a bar always (True), never (False) or after two seconds (None).
        window: of the SFTs: "rectangular", "hann" or ("tukey", beta).

    Returns:
        `statistic` (method, declination, amplitude, trial), `noise_statistic`
        (method, declination, noise_trial), and the injected and estimated parameters.
        Squared amplitudes are in units of S / T.

    Example:
        >>> week = pf.Observation.contiguous("H1", 336)
        >>> pf.simulate(week, declination=0.5, amplitude=[1, 2, 3], seed=1)["statistic"].shape
        (5, 1, 3, 3000)
    """
    check_observation(observation)
    tasks.check_options(client, progress)
    declinations, ra = check_sky(declination, ra)
    frequency = checks.scalar("frequency", frequency, checks.frequency)
    observation = observation.at(frequency)
    amplitudes = Amplitudes.checked(amplitude, h0, observation)
    checks.within("amplitude", amplitudes.normalised, 0, MAX_AMPLITUDE)
    checks.choice("estimates", estimates, ("raw", "corrected", None))
    chosen = _constrained(resolve_methods(methods), physical)
    chosen = [method.for_sfts(observation, observation) for method in chosen]
    population = Population.checked(cos_iota, psi, frequency_mismatch, psi_mismatch, bin_mismatch)
    sizes = {
        "method": len(chosen),
        "declination": declinations.size,
        "amplitude": amplitudes.normalised.size,
        "trial": checks.count("n_trials", n_trials),
        "noise_trial": checks.count("n_noise_trials", n_noise_trials),
    }
    for name, supplied in [("cos_iota", population.cos_iota), ("psi", population.psi)]:
        if supplied is not None and supplied.size not in (1, n_trials):
            raise ValueError(f"{name} has {supplied.size} values; give 1 or n_trials = {n_trials}")
    layout = variable_dims(estimates, chosen)
    shapes = {name: tuple(sizes[dim] for dim in dims) for name, dims in layout.items()}
    dtypes = {name: np.dtype(variable_dtype(name, amplitudes)) for name in layout}
    if store is None:
        n_bytes = sum(math.prod(shapes[name]) * dtypes[name].itemsize for name in layout)
        remedy = "lower n_trials or n_noise_trials, pass estimates=None, or write to a store="
        checks.fits_in_memory("this simulation", n_bytes, remedy)
    elif seed is None:
        seed = (stores.recorded_settings(store) or {}).get("seed")
    seed = checks.seed(seed)

    shape = Window.known(window)
    setups = {
        d: TrialSetup.at(observation, frequency, ra, d, population, shape)
        for d in declinations.tolist()
    }
    in_place = store is None and client is None
    chunking = _chunking(sizes, len(observation), chosen, in_place)
    job = Job(setups, amplitudes, chosen, estimates, seed, chunking)
    if store is None:
        arrays = _allocate(shapes, dtypes)
    else:  # placeholders that take no memory
        arrays = {name: np.broadcast_to(dtypes[name].type(0), x) for name, x in shapes.items()}
    trials = labels.labelled(
        "trials",
        {name: (layout[name], arrays[name]) for name in layout} | _null_moments(job),
        {
            "method": [method.name for method in chosen],
            **labels.declination_coords(declinations),
            **amplitudes.coords(),
            **_h0_coordinate(amplitudes, layout),
            "psi_node": psi_grid(_PSI_NODES),
        },
        {
            **observation_settings(observation),
            **population.settings(),
            "methods": ", ".join(method.name for method in chosen),
            "declinations": str(declinations.tolist()),
            "amplitudes": str(amplitudes.normalised.tolist()),
            **amplitudes.settings(),
            "n_trials": sizes["trial"],
            "n_noise_trials": sizes["noise_trial"],
            "frequency": frequency,
            "ra": ra,
            "estimates": estimates or "none",
            "physical": int(physical),
            "seed": seed,
            "window": str(shape),
            "method_settings": describe_methods(chosen),
        },
    )
    options: dict[str, Any] = {
        "n_tasks": len(chunking),
        "label": "simulate",
        "client": client,
        "progress": progress,
    }
    if store is not None:
        return _run_into_store(job, trials, store, options)

    def compute_in_place(task: int) -> dict[str, Any]:
        job.compute(chunking.chunk(task), into=arrays)
        return {}

    def collect(task: int, computed: dict[str, Any]) -> None:
        for name, values in computed.items():
            arrays[name][chunking.chunk(task).region()] = values

    tasks.run_tasks(compute_in_place if in_place else job, range(len(chunking)), collect, **options)
    return trials


def _h0_coordinate(amplitudes: Amplitudes, variables: Collection[str]) -> dict[str, Any]:
    """The strains under the name that they were given by, unless an estimate has that name."""
    if amplitudes.h0 is None or "h0" in variables:
        return {}
    return {"h0": ("amplitude", amplitudes.h0)}


def _allocate(shapes: dict[str, tuple[int, ...]], dtypes: dict[str, Any]) -> dict[str, Any]:
    """Small arrays share one block. It gets huge pages, which are quicker to touch."""
    sizes = {
        name: -(-math.prod(shape) * dtypes[name].itemsize // 64) * 64
        for name, shape in shapes.items()
    }
    block = np.empty(sum(size for size in sizes.values() if size < _SHARED_BYTES), dtype=np.uint8)
    arrays: dict[str, Any] = {}
    for name, size in sizes.items():
        own, block = (
            np.split(block, [size]) if size < _SHARED_BYTES else (np.empty(size, np.uint8), block)
        )
        arrays[name] = own.view(dtypes[name])[: math.prod(shapes[name])].reshape(shapes[name])
    return arrays


def _constrained(methods: list[Method], physical: bool) -> list[Method]:
    if not checks.choice("physical", physical, (True, False)):
        return methods
    bounded = [method.within_physical_region() for method in methods]
    if not any(bounded):
        raise ValueError("physical=True constrains the PowerFlux fits, and methods holds none")
    return [new or old for new, old in zip(bounded, methods, strict=True)]


def _chunking(
    sizes: dict[str, int], n_sfts: int, methods: list[Method], in_place: bool
) -> Chunking:
    work_per_trial = (n_sfts + 100) * (1 + sum(method.cost for method in methods))
    size = min((_LOCAL_WORK if in_place else _DURABLE_WORK) / work_per_trial, _MAX_CHUNK_TRIALS)
    counts = [sizes[dim] for dim in ("declination", "amplitude", "trial", "noise_trial")]
    if in_place:  # a small run must still occupy every thread
        total = Chunking(counts[0], counts[1], counts[2], counts[3], 1).n_all_trials
        size = min(size, max(total / (8 * tasks.thread_count()), 2**20 / work_per_trial))
    return Chunking(counts[0], counts[1], counts[2], counts[3], max(int(size), 1))


def _null_moments(job: Job) -> dict[str, Any]:
    """Each statistic's noise mean and deviation against psi, for per-template thresholds."""
    psi = psi_grid(_PSI_NODES)
    mean, deviation = np.empty((2, len(job.methods), len(job.setups), psi.size))
    for i, method in enumerate(job.methods):
        for j, setup in enumerate(job.setups):
            mean[i, j], deviation[i, j] = method.null_moments(setup.patterns, psi)
    dims = ("method", "declination", "psi_node")
    return {"null_mean": (dims, mean), "null_std": (dims, deviation)}


def _fingerprints(job: Job) -> dict[str, float]:
    """Each method's size on a few trials, which tells a changed function from the old one."""
    found = job.compute(Chunk(0, slice(0, 1), slice(0, _PROBE_TRIALS)))["statistic"]
    sizes = np.abs(found).mean(axis=(1, 2)).tolist()
    return {f"method {m.name!r}": size for m, size in zip(job.methods, sizes, strict=True)}


def _run_into_store(job: Job, trials: xr.Dataset, path: PathLike, options: Any) -> xr.Dataset:
    """Run the tasks that the store at `path` has not done, and return it as a lazy Dataset."""
    extents = {"method": len(job.methods), **job.chunking.extents}
    chunks = {
        name: tuple(extents[dim] for dim in dims)
        for name, dims in variable_dims(job.estimate_kind, job.methods).items()
    }
    store = stores.Store(path, trials, chunks, _fingerprints(job))

    def collect(task: int, computed: dict[str, Any]) -> None:
        for name, values in computed.items():
            store.write(name, job.chunking.chunk(task).region(), values)
        store.mark_done(task)

    if not store.finished:
        done = store.done()
        remaining = (task for task in range(len(job.chunking)) if task not in done)
        tasks.run_tasks(job, remaining, collect, n_done=len(done), **options)
    return store.finish()
