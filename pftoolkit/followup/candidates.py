"""The follow-up of a list of candidates."""

import math
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit import checks
from pftoolkit.checks.types import Client, Number
from pftoolkit.engine.coherent.whitened import MARGIN_BINS, WhitenedSFTs
from pftoolkit.execution import tasks
from pftoolkit.followup.local_statistic import LocalCoherentStatistic
from pftoolkit.followup.stages import FITTED, Ladder, two_f
from pftoolkit.geometry.parameters import PARAMETERS
from pftoolkit.geometry.template import Template
from pftoolkit.geometry.tracks import midpoint_geometry
from pftoolkit.noise.spectra import Spectra
from pftoolkit.noise.vetoes import Veto, Vetoes
from pftoolkit.numerics.arrays import Array
from pftoolkit.observation.observation import observation_settings
from pftoolkit.observation.stretches import Stretches
from pftoolkit.sft.dataset import SFTs, describe_bins
from pftoolkit.storage import labels

_AMPLITUDES = "h0", "cos_iota", "psi"


def follow_up(
    sfts: xr.Dataset,
    candidates: xr.Dataset,
    *,
    length: Number | None = None,
    least_two_f: float = 70.0,
    effort: float = 1.0,
    veto: Vetoes | None = None,
    median_bins: int | None = None,
    client: Client | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Double each candidate's coherence, stage by stage, until it fades or is fully coherent.

    Frequency, spin-down and position are refined. A second spin-down or an orbit is held fixed.

    Args:
        sfts: from `read_sfts`, `simulate_sfts` or `sfts_from_strain`, with true phases.
        candidates: from `find_candidates` with any method, or a selection of those.
        length: the first stage's stretches, in seconds; by default the search's, or one SFT.
        least_two_f: the 2F that a survivor must exceed. Noise reaches about 60.
        effort: scales the templates tried at each stage, about 1500.
        veto: bands in Hz to leave out; see `search`. By default, the search's.
        median_bins: width of the running median in bins.
        client: a `dask.distributed.Client` to run on.
        progress: show a bar always (True), never (False) or after two seconds (None).

    Returns:
        Along `candidate`, best first: `frequency`, `ra`, `dec`, `spindown`, `h0`, `cos_iota` and
        `psi`, each with `_error`; `two_f` and `detector_two_f`; `survived`, and the `verdict`;
        `stage_snr` and `expected_snr` along `stage`; and `origin`, its place in `candidates`.
        What a candidate did not reach is NaN.

    Example:
        >>> week = pf.Observation.contiguous(["H1", "L1"], 336)
        >>> source = pf.Source(100, 1.0, 0.5, h0=0.1, cos_iota=-0.4)
        >>> sfts = pf.simulate_sfts(week, (99.9, 100.1), source, seed=1)
        >>> followed = pf.follow_up(sfts, pf.find_candidates(sfts, (99.99, 100.01), keep=3))
        >>> followed["survived"].values, round(followed["cos_iota"][0].item(), 1)
        (array([ True, False, False]), -0.4)
    """
    tasks.check_options(client, progress)
    threshold = checks.scalar("least_two_f", least_two_f, checks.non_negative)
    effort = checks.scalar("effort", checks.within("effort", effort, 0.01, 1000))
    labels.require("candidates", candidates, FITTED, "find_candidates")
    data, starts = SFTs.from_dataset(sfts), _starts(candidates)
    data.assume_window()
    recorded = candidates.attrs.get("veto", "[]")
    bands = Veto.recorded(recorded) if veto is None else Veto.checked(veto, data)
    first = _first_length(candidates, length, data.t_sft)
    spectra = Spectra.measure(data, median_bins, _bins_read(data, starts), bands, progress)
    span = np.ptp(spectra.sfts.start) + data.t_sft
    lengths = np.minimum(
        first * 2 ** np.arange(max(math.ceil(math.log2(span / first)), 0) + 1), span
    )
    stages = [Stretches(spectra.sfts.start, data.t_sft, x) for x in lengths]
    ladder = Ladder(WhitenedSFTs(spectra), stages, starts, threshold, effort)
    found: dict[int, dict[str, Any]] = {}
    tasks.run_tasks(
        ladder,
        range(len(starts)),
        found.__setitem__,
        n_tasks=len(starts),
        label="follow-up",
        client=client,
        progress=progress,
    )
    settings = {
        **observation_settings(spectra.observation),
        "reference_time": starts[0][0].reference_time,
        "coherence": first,
        "least_two_f": threshold,
        "effort": effort,
        "veto": str(spectra.veto),
        "median_bins": spectra.median_bins,
    }
    fixed = [name for name in PARAMETERS if name in candidates and name not in FITTED]
    names = [site.name for site in spectra.observation.detectors]
    return _as_dataset(_ranked(found, ladder), fixed, names, lengths, settings)


def _starts(candidates: xr.Dataset) -> list[list[Template]]:
    names = [x for x in (*PARAMETERS, "mirror_ra", "mirror_dec") if x in candidates.variables]
    arrays = xr.broadcast(*(candidates[name].reset_coords(drop=True) for name in names))
    if arrays[0].ndim > 1 or not arrays[0].size:
        raise ValueError(
            f"candidates must be one or more along one dimension, got {dict(arrays[0].sizes)}"
        )
    for name in FITTED:
        checks.finite(f"the candidates' {name}", candidates[name].values)
    epoch = candidates.get("run_reference_time", candidates.attrs.get("reference_time"))
    if epoch is None or np.ptp(np.asarray(epoch)):
        raise ValueError("candidates must share one reference time, in attrs['reference_time']")
    starts = []
    for values in zip(*(x.values.ravel() for x in arrays), strict=True):
        row = dict(zip(names, values, strict=True))
        own = Template.of(row, float(np.max(np.asarray(epoch))))
        is_open = np.isfinite(row.get("mirror_ra", np.nan))
        starts.append(
            [own, own.moved(ra=row["mirror_ra"], dec=row["mirror_dec"])] if is_open else [own]
        )
    return starts


def _first_length(candidates: xr.Dataset, length: Any, t_sft: float) -> float:
    if length is None:
        return max(float(candidates.attrs.get("coherence", 0)), t_sft)
    if (first := checks.scalar("length", length, checks.duration)) < t_sft:
        raise ValueError(f"length must be at least an SFT's {t_sft:g} s, got {first:g} s")
    return first


def _bins_read(sfts: SFTs, starts: list[list[Template]]) -> range:
    geometry = midpoint_geometry(sfts.observation())
    tracks = (own.track(geometry) * sfts.t_sft for own, *_ in starts)
    ends = np.rint([(track.min(), track.max()) for track in tracks]).astype(int)
    needed = range(ends.min(), ends.max() + 1)
    if needed.start < sfts.bins.start or needed.stop > sfts.bins.stop:
        raise ValueError(
            f"the SFTs hold {describe_bins(sfts.bins, sfts.t_sft)}, but the candidates' tracks "
            f"cross {describe_bins(needed, sfts.t_sft)}; load that band"
        )
    return range(needed.start - 2 * MARGIN_BINS, needed.stop + 2 * MARGIN_BINS)


def _ranked(found: dict[int, dict[str, Any]], ladder: Ladder) -> list[dict[str, Any]]:
    """Best first. A survivor must remain one when the louder ones are subtracted."""
    rows = [found[number] | {"origin": number} for number in range(len(found))]
    rows.sort(key=lambda x: (not x["survived"], -np.nan_to_num(x["two_f"])))
    data, whole = ladder.data, ladder.stages[-1]
    louder: list[tuple[Array, Array, Array]] = []  # track, phase and fitted z
    for row in (x for x in rows if x["survived"]):
        template = Template.of(row, ladder.starts[0][0].reference_time)
        near, cycles = LocalCoherentStatistic(data, template, whole), template.cycles(data.geometry)
        track = template.track(data.geometry) * data.t_sft
        for other, phase, z in louder:
            turn = np.exp(2j * np.pi * ((phase - cycles) % 1))
            near.z = near.z - z * turn * data.window.leakage(other - track) * near.usable
        sums, signal, noise = near.amplitudes(data, whole, np.ones(track.size))
        if two_f(sums, noise) > max(ladder.least_two_f, row["two_f"] / 2):
            louder.append((track, cycles, np.linalg.pinv(signal[0]) @ sums @ near.gains / 2**0.5))
        else:
            row |= {"survived": False, "verdict": "duplicate"}
    return sorted(rows, key=lambda x: not x["survived"])


def _as_dataset(
    rows: list[dict[str, Any]],
    fixed: list[str],
    detectors: list[str],
    lengths: Array,
    settings: Any,
) -> xr.Dataset:
    estimated = [name + part for name in (*FITTED, *_AMPLITUDES) for part in ("", "_error")]
    variables: dict[str, Any] = {
        name: ("candidate", np.array([row.get(name, np.nan) for row in rows]))
        for name in (*estimated, *fixed, "two_f", "survived", "verdict", "origin")
    }
    missing = np.full(len(detectors), np.nan)
    by_detector = [row.get("detector_two_f", missing) for row in rows]
    variables["detector_two_f"] = ("candidate", "detector"), np.array(by_detector)
    for name in ("stage_snr", "expected_snr"):
        variables[name] = ("candidate", "stage"), np.array([row[name] for row in rows])
    coords = {"detector": detectors, "length": ("stage", lengths)}
    return labels.labelled("follow_up", variables, coords, settings)
