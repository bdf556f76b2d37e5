"""The paper's Monte Carlo."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.data.observation.observation import (
    Observation,
    check_observation,
    observation_settings,
    sft_coords,
)
from pftoolkit.data.sft.modulation import OfTime
from pftoolkit.data.sft.windows import Window, WindowName
from pftoolkit.methods.base import Method, TrialSetup
from pftoolkit.methods.population import Population, check_sky, warn_unless_tones
from pftoolkit.methods.registry import Methods, describe_methods, resolve_methods
from pftoolkit.methods.sums import psi_grid
from pftoolkit.montecarlo.amplitudes import MAX_AMPLITUDE, Amplitudes
from pftoolkit.montecarlo.job import (
    Chunk,
    Chunking,
    Job,
    general_batch_size,
    variable_dims,
    variable_dtype,
)
from pftoolkit.montecarlo.variations import Noise, Variations
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Client, Number, Numbers, Prior
from pftoolkit.support.execution import tasks
from pftoolkit.support.storage import labels, stores
from pftoolkit.support.storage.atomic import PathLike

_PSI_NODES = 128
_PROBE_TRIALS = 32
# Task sizes in SFTs x trials: about 30 ms in memory, and 0.3 s when stored or sent.
_LOCAL_WORK = 2**25
_DURABLE_WORK = 2**28
_SHARED_BYTES = 2**25
_MAX_CHUNK_TRIALS = 2**18
_FEWEST_LOCAL_TRIALS = 32  # fewer would leave the kernels' vector lanes idle
# In passes over the SFTs, as a method's `cost` is. The second keeps a stored chunk to about 30 MB.
_COST_PER_GENERAL_BIN = 10
_COST_OF_KEPT_DATA = 30


@tasks.interruptible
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
    cos_iota: Prior | None = None,
    psi: Prior | None = None,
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
    noise: Noise | None = None,
    median_bins: int | None = None,
    envelope: OfTime | None = None,
    wander: OfTime | None = None,
    sky_mismatch: Number = 0.0,
    spindown_mismatch: Number = 0.0,
    keep_data: bool = False,
) -> xr.Dataset:
    """Run the paper's Monte Carlo: inject signals into noise, and apply each method.

    Each trial is one set of SFTs, searched with one template that is a little off the
    signal, as in section 5 of Mendell and Wette. Pass the result to `efficiency`.

    The last arguments leave the paper's Gaussian noise and steady signals. Your functions
    are given a batch of trials at a time, on several threads at once. `rng` is a seeded
    `numpy.random.Generator`, and the seed fixes the result if they draw from it alone.

    Args:
        observation: the `Observation` that gives the SFTs' times, detectors and noise.
        declination: the source's declination in radians, or a list of them.
        amplitude: the signals' strengths in the paper's unit, h0 sqrt(T/S), where T is the
            length of an SFT and S the noise PSD. There is no default: give either this or
            `h0`.
        n_trials: the number of trials with a signal, for each declination and amplitude.
            The default is 3000.
        n_noise_trials: the number of trials with noise alone, for each declination. They
            set the thresholds. The default is 10000.
        methods: a name such as "circular", an object such as `Coherent`, or a list of
            those. The default is the paper's five. All of them see the same trials.
        frequency: the frequency in Hz at the barycentre, by default 100. It sets the
            Doppler shift, and the noise if that is a curve.
        seed: the seed of the random numbers. By default one is drawn and recorded, or that
            of the `store` is taken.
        ra: the source's right ascension in radians, by default 0.
        cos_iota: the cosine of the inclination: one value, a SciPy distribution, or an
            array to draw from. An array with one value for each trial is taken in its
            order. By default it is uniform from -1 to 1.
        psi: the polarization angle in radians, in the same forms. Two arrays of one length
            are pairs. By default it is uniform from -pi/4 to pi/4.
        frequency_mismatch: the most SFT bins by which a signal's frequency is off its
            template's. The default is the paper's 0.5.
        psi_mismatch: the most radians by which the template's psi is off the signal's. The
            default is the paper's pi/16.
        bin_mismatch: if True, which is the default, the template falls anywhere within a
            bin, as its Doppler shift takes it. If False, it lies at the centre of a bin in
            every SFT.
        estimates: which estimates of the signal to return. The default, "raw", gives those
            that the paper defines. "corrected" removes the noise mean and the bin loss, and
            adds errors, h0 and the inclination. For a face-on source, the h0 of
            generalized II is a third to a half too high, since noise can only add to
            A+^2 - Ax^2. None gives no estimates.
        physical: if True, the fits keep A+^2 and Ax^2 from going negative. The default is
            False.
        store: a folder in which to keep the results as they come, in the Zarr format. The
            same call resumes a run that was interrupted. By default the results stay in
            memory.
        client: a `dask.distributed.Client` to run on. By default the work runs on this
            machine's threads.
        progress: whether to show a progress bar: always (True), never (False), or by
            default (None) once the work has taken two seconds.
        window: the window of the SFTs: "rectangular", which is the default, "hann" or
            ("tukey", beta).
        h0: the signals' strengths as strains, in place of `amplitude`. Results and plots
            are then in strain. By default `amplitude` is used.
        noise: a function `noise(bins, rng)`, which is given complex Gaussian noise of unit
            mean power along (trial, sft, bin), and returns other noise in that shape. The
            SFTs are in the observation's order, and the middle bin is the template's. Or a
            Dataset of real SFTs, whose normalised bins are then drawn at random
            frequencies. By default the noise is Gaussian.
        median_bins: the odd number of bins from which each SFT's noise is estimated, as in
            a search. Their median normalises its power, and their mean sets its weight. By
            default the methods know the observation's noise.
        envelope: a function `envelope(t, rng)` that gives a factor on h0. `t` is along
            (trial, sft), and holds the SFTs' midpoints in seconds from the start, in rising
            order. By default the signals are steady.
        wander: a function `wander(t, rng)` that gives the Hz to add to the signal's
            frequency. The phase follows it. By default there is no wander.
        sky_mismatch: the most radians between the source and its template, by default 0.
            The template stays at `ra` and `declination`, and the source lies anywhere in
            that disc. As in a real bank, the template's frequency makes up for the mean
            shift of the track, and `frequency_mismatch` counts from there.
        spindown_mismatch: the most Hz/s by which the template's spin-down is off, by
            default 0. Its frequency makes up for that in the same way.
        keep_data: if True, also return each trial's power by SFT. The default is False.

    Returns:
        A Dataset of trials. Squared amplitudes are in units of S/T, or are squared strains
        if `h0` was given.

        - `statistic`: each method's statistic, along (method, declination, amplitude,
          trial).
        - `noise_statistic`: the same without a signal, along (method, declination,
          noise_trial).
        - `a_plus_squared`, `a_cross_squared` and `psi`: the estimates, which are NaN for a
          method that makes none. `noise_a_plus_squared` and `noise_a_cross_squared` are
          those in noise.
        - `h0` and `abs_cos_iota`, if the estimates are corrected, and `cos_iota` too for
          `Coherent`. Each estimate then has a standard error, such as `h0_error`.
        - `injected_a_plus_squared`, `injected_a_cross_squared`, `injected_psi`,
          `injected_cos_iota` and `injected_frequency_offset`: the true values. The last is
          in bins from the template.
        - `template_psi` and `noise_template_psi`: the template's angle in radians.
        - `null_mean` and `null_std`: the statistic's moments in noise against that angle,
          which per-template thresholds use.
        - `injected_h0`: a coordinate that holds the strains, if those were given. It is
          also named `h0`, unless an estimate has that name.
        - `injected_ra`, `injected_dec` and `injected_spindown`, if the template is off in
          those. The frequency offset is then that at the start of the run.
        - With `keep_data`, along `sft`: the `power` and `noise_power` over their mean in
          noise, the antenna patterns `a` and `b` at psi = 0, and `relative_psd` and
          `noise_relative_psd`, which are S_alpha / S as the methods take it.

    Example:
        >>> week = pf.Observation.contiguous("H1", 336)
        >>> trials = pf.simulate(week, declination=0.5, amplitude=[1, 2, 3], seed=1)
        >>> trials["statistic"].shape
        (5, 1, 3, 3000)
    """
    check_observation(observation)
    tasks.check_options(client, progress)
    declinations, ra = check_sky(declination, ra)
    frequency = checks.scalar("frequency", frequency, checks.frequency)
    observation = observation.at(frequency)
    warn_unless_tones(observation, frequency)
    amplitudes = Amplitudes.checked(amplitude, h0, observation)
    checks.within("amplitude", amplitudes.normalised, 0, MAX_AMPLITUDE)
    checks.choice("estimates", estimates, ("raw", "corrected", None))
    chosen = _constrained(resolve_methods(methods), physical)
    chosen = [method.for_sfts(observation, observation) for method in chosen]
    population = Population.checked(cos_iota, psi, frequency_mismatch, psi_mismatch, bin_mismatch)
    shape = Window.known(window)
    checks.choice("keep_data", keep_data, (True, False))
    varied = Variations.checked(observation, shape, locals())
    n_bins = varied.bins_to_make(chosen, shape)
    sizes = {
        "method": len(chosen),
        "declination": declinations.size,
        "amplitude": amplitudes.normalised.size,
        "trial": checks.count("n_trials", n_trials),
        "noise_trial": checks.count("n_noise_trials", n_noise_trials),
        "sft": len(observation),
    }
    layout = variable_dims(estimates, chosen, varied, keep_data)
    shapes = {name: tuple(sizes[dim] for dim in dims) for name, dims in layout.items()}
    dtypes = {name: np.dtype(variable_dtype(name, amplitudes)) for name in layout}
    if store is None:
        n_bytes = sum(math.prod(shapes[name]) * dtypes[name].itemsize for name in layout)
        less = "leave out keep_data" if keep_data else "pass estimates=None"
        remedy = f"lower n_trials or n_noise_trials, {less}, or write to a store="
        checks.fits_in_memory("this simulation", n_bytes, remedy)
    elif seed is None:
        seed = (stores.recorded_settings(store) or {}).get("seed")
    seed = checks.seed(seed)

    setups = {
        d: replace(
            TrialSetup.at(observation, frequency, ra, d, population, shape),
            estimates_noise=median_bins is not None,
        )
        for d in declinations.tolist()
    }
    in_place = store is None and client is None
    cost = sum(method.cost for method in chosen) + _COST_OF_KEPT_DATA * keep_data
    chunking = _chunking(sizes, cost, n_bins if varied else None, in_place)
    job = Job(setups, amplitudes, chosen, varied, layout, seed, chunking)
    if store is None:
        arrays = _allocate(shapes, dtypes)
    else:  # placeholders that take no memory
        arrays = {name: np.broadcast_to(dtypes[name].type(0), x) for name, x in shapes.items()}
    trials = labels.labelled(
        "trials",
        {
            **(_shared_data(job) if keep_data else {}),
            **{name: (layout[name], arrays[name]) for name in layout},
            **_null_moments(job),
        },
        {
            "method": [method.name for method in chosen],
            **labels.declination_coords(declinations),
            **amplitudes.coords(),
            **_h0_coordinate(amplitudes, layout),
            "psi_node": psi_grid(_PSI_NODES),
            **(sft_coords(observation) if keep_data else {}),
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
            **varied.settings(n_bins),
            **({"keep_data": 1} if keep_data else {}),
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
            arrays[name][chunking.chunk(task).region(layout[name])] = values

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
        raise ValueError(
            "physical=True constrains the PowerFlux fits, and methods holds none; "
            "add one of them, or leave physical out"
        )
    return [new or old for new, old in zip(bounded, methods, strict=True)]


def _chunking(sizes: dict[str, int], cost: float, n_bins: int | None, in_place: bool) -> Chunking:
    """`n_bins` are those that the general path makes in each SFT, or None on the fast path."""
    work_per_trial = (sizes["sft"] + 100) * (1 + cost + _COST_PER_GENERAL_BIN * (n_bins or 0))
    size = min((_LOCAL_WORK if in_place else _DURABLE_WORK) / work_per_trial, _MAX_CHUNK_TRIALS)
    counts = [sizes[dim] for dim in ("declination", "amplitude", "trial", "noise_trial")]
    if in_place:  # a small run must still occupy every thread
        total = Chunking(counts[0], counts[1], counts[2], counts[3], 1).n_all_trials
        size = min(size, max(total / (8 * tasks.thread_count()), 2**20 / work_per_trial))
        size = max(size, _FEWEST_LOCAL_TRIALS)
    whole = 1 if n_bins is None else general_batch_size(sizes["sft"] * n_bins)
    return Chunking(counts[0], counts[1], counts[2], counts[3], max(int(size), 1), whole)


def _null_moments(job: Job) -> dict[str, Any]:
    """Each statistic's noise mean and deviation against psi, for per-template thresholds."""
    psi = psi_grid(_PSI_NODES)
    mean, deviation = np.empty((2, len(job.methods), len(job.setups), psi.size))
    for i, method in enumerate(job.methods):
        for j, setup in enumerate(job.setups):
            mean[i, j], deviation[i, j] = method.null_moments(setup.patterns, psi)
    if job.variations.changes_noise:  # the closed forms do not hold, so the noise trials must tell
        mean[:] = deviation[:] = np.nan
    dims = ("method", "declination", "psi_node")
    return {"null_mean": (dims, mean), "null_std": (dims, deviation)}


def _shared_data(job: Job) -> dict[str, Any]:
    """What `keep_data` keeps that is the same in every trial."""
    patterns = [setup.patterns for setup in job.setups]
    return {
        "a": (("declination", "sft"), np.array([each.a for each in patterns])),
        "b": (("declination", "sft"), np.array([each.b for each in patterns])),
        "relative_psd": ("sft", patterns[0].noise.copy()),
        "noise_relative_psd": ("sft", patterns[0].noise.copy()),
    }


def _fingerprints(job: Job) -> dict[str, float]:
    """Each method's size on a few trials, which tells a changed function from the old one."""
    found = job.compute(Chunk(0, slice(0, 1), slice(0, _PROBE_TRIALS)))["statistic"]
    sizes = np.abs(found).mean(axis=(1, 2)).tolist()
    return {f"method {m.name!r}": size for m, size in zip(job.methods, sizes, strict=True)}


def _run_into_store(job: Job, trials: xr.Dataset, path: PathLike, options: Any) -> xr.Dataset:
    """Run the tasks that the store at `path` has not done, and return it as a lazy Dataset."""
    extents: dict[Any, int] = {**trials.sizes, **job.chunking.extents}
    chunks = {name: tuple(extents[dim] for dim in dims) for name, dims in job.layout.items()}

    def collect(task: int, computed: dict[str, Any]) -> None:
        for name, values in computed.items():
            store.write(name, job.chunking.chunk(task).region(job.layout[name]), values)
        store.mark_done(task)

    with stores.opened(path, trials, chunks, _fingerprints(job)) as store:
        if not store.finished:
            done = store.done()
            remaining = (task for task in range(len(job.chunking)) if task not in done)
            tasks.run_tasks(job, remaining, collect, n_done=len(done), **options)
        return store.finish()
