"""Simulated SFTs: Gaussian noise, and signals with Doppler shift, spin-down and leakage."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.data.observation.observation import Observation, asd_by_frequency, check_observation
from pftoolkit.data.sft.dataset import SFTs, covering_bins, describe_bins
from pftoolkit.data.sft.modulation import Modulation, OfTime
from pftoolkit.data.sft.signals import Synthesizer
from pftoolkit.data.sft.source import Source, template_of
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Band
from pftoolkit.support.execution import tasks
from pftoolkit.support.numerics import philox
from pftoolkit.support.numerics.arrays import Array


@tasks.interruptible
def simulate_sfts(
    observation: Observation,
    band: Band,
    sources: Source | Iterable[Source] = (),
    seed: int | None = None,
    *,
    noise: bool = True,
    envelope: OfTime | None = None,
    wander: OfTime | None = None,
) -> xr.Dataset:
    """Make SFTs of Gaussian noise with any sources in them, with a rectangular window.

    The noise follows the observation's `asd`, in each bin if that is a curve. A bin's
    random numbers depend on the seed, the detector, the start time and the frequency alone.

    Args:
        observation: the `Observation` that gives the SFTs' times, detectors and noise.
        band: the frequencies (low, high) to cover, in Hz.
        sources: a `Source`, or a list of them. Their antenna patterns and frequencies vary
            within each SFT. By default there are none.
        seed: the seed of the noise and of `rng`. By default one is drawn and recorded.
        noise: if False, return the signals without noise. The default is True.
        envelope: a function `envelope(t, rng)` that gives a factor on h0, as in `simulate`.
            `t` has a row for each source, with the SFTs' midpoints in seconds from the
            start. The factor holds throughout an SFT. By default the sources are steady.
        wander: a function `wander(t, rng)` that gives the Hz to add to the frequency, in
            the same way. The phase follows it. By default there is no wander.

    Returns:
        A Dataset of SFTs.

        - `strain`: the complex bins along (sft, frequency). Noise with the one-sided PSD S
          gives them a mean square of T S / 2, where T is the length of an SFT.
        - `start`, `detector` and `frequency`: coordinates that give each SFT's start in GPS
          seconds and its detector, and each bin's frequency in Hz.

    Example:
        >>> day = pf.Observation.contiguous("H1", 48, asd=1e-23)
        >>> source = pf.Source(100, 1.0, 0.5, 1e-24)
        >>> pf.simulate_sfts(day, (99.9, 100.1), source)["strain"].shape
        (48, 361)
    """
    check_observation(observation)
    bins = covering_bins(band, observation.t_sft)
    sources = _checked_sources(sources)
    shape = len(observation), len(bins)
    checks.fits_in_memory("these SFTs", 40 * math.prod(shape), "narrow the band")
    sfts = SFTs.of_observation(observation, np.zeros(shape, dtype=complex), bins.start)
    settings: dict[str, Any] = {"sources": json.dumps([asdict(source) for source in sources])}
    modulation = _checked_modulation(envelope, wander, sfts, sources)
    if checks.choice("noise", noise, (True, False)) or modulation:
        seed = settings["seed"] = checks.seed(seed)
    elif seed is not None:
        checks.seed(seed)
        checks.warn("seed has no effect with noise=False; leave it out")
    if noise:
        # The outermost bins may lie a little beyond the band, and so beyond a noise curve.
        frequency = np.clip(np.array(bins) / observation.t_sft, *checks.band("band", band))
        _fill_with_noise(sfts, asd_by_frequency(observation, frequency), settings["seed"])
    _add_signals(sfts, sources, modulation, seed)
    return sfts.to_dataset(**settings, **modulation.settings())


@tasks.interruptible
def inject(
    sfts: xr.Dataset,
    sources: Source | Iterable[Source],
    *,
    envelope: OfTime | None = None,
    wander: OfTime | None = None,
    seed: int | None = None,
) -> xr.Dataset:
    """Return a copy of `sfts` with `sources` added through the SFTs' own window.

    All-zero SFTs among others stand for missing data, and stay zero.

    Args:
        sfts: the SFTs, from `read_sfts`, `simulate_sfts` or `sfts_from_strain`.
        sources: a `Source`, or a list of them.
        envelope: a function `envelope(t, rng)` that gives a factor on h0, as in `simulate`.
            `t` has a row for each source, with the SFTs' midpoints in seconds from the
            start. The factor holds throughout an SFT. By default the sources are steady.
        wander: a function `wander(t, rng)` that gives the Hz to add to the frequency, in
            the same way. The phase follows it. By default there is no wander.
        seed: the seed of their `rng`. By default one is drawn, and recorded as the
            attribute `injection_seed`.

    Returns:
        A Dataset like `sfts`, whose `strain` holds the sources too.

    Example:
        >>> run = pf.Observation.contiguous("H1", 48)
        >>> sfts = pf.simulate_sfts(run, (99.9, 100.1), seed=1)
        >>> louder = pf.inject(sfts, pf.Source(100, 1.0, 0.5, h0=0.2))
    """
    original = SFTs.from_dataset(sfts)
    sources = _checked_sources(sources)
    original.check_finite()
    original.assume_window()
    order = original.order()
    signals = replace(original.rows(order), strain=np.zeros(original.strain.shape, dtype=complex))
    modulation = _checked_modulation(envelope, wander, signals, sources)
    settings: dict[str, Any] = modulation.settings()
    if modulation:
        seed = settings["injection_seed"] = checks.seed(seed)
    elif seed is not None:
        raise ValueError("seed is for the rng of envelope and wander; add one of them or drop it")
    _add_signals(signals, sources, modulation, seed)
    added = signals.strain[np.argsort(order)]
    if (alive := original.strain.any(axis=1)).any():
        added[~alive] = 0
    listed = json.loads(sfts.attrs.get("sources", "[]")) + [asdict(source) for source in sources]
    result = replace(original, strain=original.strain + added)
    return result.to_dataset(**{**sfts.attrs, **settings, "sources": json.dumps(listed)})


def _checked_sources(sources: Any) -> list[Source]:
    listed = list(sources) if hasattr(sources, "__iter__") else [sources]
    if not all(isinstance(source, Source) for source in listed):
        raise ValueError(f"sources must be a list of pftoolkit.Source, got {sources!r}")
    return listed


def _checked_modulation(
    envelope: OfTime | None, wander: OfTime | None, sfts: SFTs, sources: list[Source]
) -> Modulation:
    modulation = Modulation.checked(envelope, wander, sfts.start, sfts.t_sft)
    if modulation and not sources:
        raise ValueError("envelope and wander act on sources, and there are none; give a Source")
    return modulation


def _fill_with_noise(sfts: SFTs, asd: Sequence[Array | float], seed: int) -> None:
    for row, (detector, start) in enumerate(zip(sfts.detector, sfts.start.tolist(), strict=True)):
        key = np.uint64(philox.derive_key(seed, str(detector), start))
        numbers = philox.uniforms(key, 0, sfts.bins, 2)
        radius = asd[row] * np.sqrt(-np.log(numbers[0]) * sfts.t_sft / 2)
        sfts.strain[row] = radius * np.exp(2j * np.pi * numbers[1])


def _add_signals(sfts: SFTs, sources: list[Source], modulation: Modulation, seed: Any) -> None:
    if not sources:
        return
    synthesizer = Synthesizer(sfts, keep_geometry=len(sources) > 1)
    drawn = modulation.draw(len(sources), [seed])
    for number, source in enumerate(sources):
        unsteady = drawn.of_source(number)
        template = template_of(source, float(sfts.start.min()))
        track = sfts.t_sft * (template.track(synthesizer.midpoints) + unsteady.wander)
        if track.max() < sfts.bins[0] - 1 or track.min() > sfts.bins[-1] + 1:
            checks.warn(
                f"the source at {source.frequency:g} Hz never enters the band "
                f"{describe_bins(sfts.bins, sfts.t_sft)}; only its leakage is present"
            )
        orientation = source.cos_iota, source.psi, source.phase
        signal = synthesizer.signal(template, *orientation, sfts.bins, unsteady)
        sfts.strain[:] += source.h0 * signal
