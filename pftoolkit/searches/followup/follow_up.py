"""The follow-up of a list of candidates, or of known sources."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from pftoolkit.data.geometry.parameters import parameters_among
from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.data.noise import loud_sources
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.noise.vetoes import Veto, Vetoes
from pftoolkit.data.observation.observation import observation_settings
from pftoolkit.data.sft.dataset import SFTs, warn_of_drift
from pftoolkit.data.sft.source import Source
from pftoolkit.searches.arguments import documents_shared_arguments
from pftoolkit.searches.followup.fitting.false_alarm import DEFAULT_FALSE_ALARM, Threshold
from pftoolkit.searches.followup.fitting.fitter import Fitter
from pftoolkit.searches.followup.fitting.starts import KnownSource, Start
from pftoolkit.searches.followup.inputs import (
    FitNames,
    Fitted,
    Preparation,
    as_candidate,
    bins_around,
    check_can_be_fitted,
    checked_fit,
    each_candidate,
    known_sources,
    ranges_of_search,
    recorded,
    repeated_variables,
    search_record,
    search_settings,
    starting_templates,
    usual_fit,
)
from pftoolkit.searches.followup.judging.verdicts import FADED, INCONSISTENT, UNSTEADY
from pftoolkit.searches.followup.outcome import Outcome
from pftoolkit.searches.followup.result import Followed, as_dataset
from pftoolkit.searches.followup.rounds import Job, outcomes_of
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Client, Number, Table
from pftoolkit.support.execution import tasks
from pftoolkit.support.storage.atomic import PathLike

# The times at which `cumulative_two_f` is given, from the start of the run to its end.
_N_TIMES = 65
# Less effort would leave each round its fewest templates anyway, and more must be a slip.
_MIN_EFFORT = 0.01
_MAX_EFFORT = 1000
# The follow-up of a large search reaches about this 2F in noise.
_TWO_F_OF_A_LARGE_SEARCH = 80
# A veto's edge may lie on this fraction of a track without changing its verdict.
_MOST_OF_TRACK_CUT = 0.2


@tasks.interruptible
@documents_shared_arguments
def follow_up(
    sfts: xr.Dataset,
    candidates: xr.Dataset | Source | Sequence[Source] | PathLike | Table,
    *,
    length: Number | None = None,
    least_two_f: float | None = None,
    effort: float = 1.0,
    veto: Vetoes | None = None,
    median_bins: int | None = None,
    client: Client | None = None,
    progress: bool | None = None,
    false_alarm: float | None = None,
    fit: FitNames | None = None,
) -> xr.Dataset:
    """Double each candidate's coherence, stage by stage, until it fades or is fully coherent.

    The parameters in `fit` are refined, and any other is held fixed. If the position is
    among them, and its mirror image across the ecliptic was not ruled out, that is followed
    up too. A significant candidate is then tested against lines, between the detectors, and
    for being steady. docs/follow-up.md explains each verdict.

    For a `Source` this is a targeted search: by default only its amplitudes are fitted, and
    `false_alarm` is that of its one template. See docs/known-sources.md.

    Args:
        sfts: the SFTs, from `read_sfts`, `simulate_sfts` or `sfts_from_strain`. They must
            have their true phases.
        candidates: the result of `find_candidates` with any method, or a selection or a
            join of such results. A Dataset of your own needs `frequency`, `ra`, `dec` and
            `spindown`, and `reference_time` as a variable or an attribute. LALSuite's
            names serve too, and so does a toplist in a text file or a table. Or a `Source`,
            such as `read_par` gives, or a list of them. A source's own amplitudes are not
            used.
        length: the length of the first stage's stretches (coherent segments), in seconds.
            By default it is the search's, or one SFT after a search in power and for a
            `Source`. `numpy.inf` starts at full coherence.
        least_two_f: a fixed 2F that a survivor must exceed. By default the threshold comes
            from `false_alarm`.
        effort: a factor on the number of templates in each stage. The default of 1 gives
            about 1500, and more of them also reach further.
        veto: bands in Hz to leave out, as in `search`. By default each candidate has those
            of its own search.
        median_bins: the width in bins of the running median that estimates the noise. By
            default it is the search's.
        false_alarm: the largest `false_alarm` that a survivor may have. The default is
            0.01, unless `least_two_f` is given. If both are given, both must be met.
        fit: the names of the parameters to refine, such as ("frequency", "spindown",
            "asini"). For a candidate the default is frequency, ra, dec and spindown, with
            whatever else its search had a `Range` of. For a `Source` it is none.

    Returns:
        A Dataset along `candidate`: first the survivors, and then the unsteady and the
        undecided. What a candidate did not reach is NaN.

        - `verdict`: a word for what the candidate is, and `survived`, which is True if it
          is a steady source.
        - `false_alarm`: the chance that Gaussian noise gives as much in the whole search
          and its follow-up.
        - `two_f`: the fully coherent 2F, and `detector_two_f`, that in each detector.
        - `frequency`, `ra`, `dec`, `spindown`, any other fitted parameter, `h0`, `cos_iota`
          and `psi`: the best fit. Each has a standard error, such as `h0_error`. That is
          NaN for what was held fixed. All are NaN unless a steady source fits or the
          template is a known one.
        - `stage_snr` and `expected_snr`: the SNR at each `stage`, and what a source would
          give.
        - `cumulative_two_f` and `expected_two_f`: the 2F up to each `time`, and what a
          steady source would give.
        - `on_start`, `on_end` and `phase_break`: the GPS times at which an unsteady source
          turns on, turns off, or breaks its phase.
        - `snr`, `band_false_alarm`, `on_line` and `non_gaussian`: the search's own results.
        - `origin`: its place in `candidates`.

    Example:
        >>> week = pf.Observation.contiguous(["H1", "L1"], 336)
        >>> source = pf.Source(100, 1.0, 0.5, h0=0.1, cos_iota=-0.4)
        >>> sfts = pf.simulate_sfts(week, (99.9, 100.1), source, seed=1)
        >>> followed = pf.follow_up(sfts, pf.find_candidates(sfts, (99.99, 100.01), keep=3))
        >>> followed["survived"].values, round(followed["cos_iota"][0].item(), 1)
        (array([ True, False, False]), -0.4)
    """
    tasks.check_options(client, progress)
    threshold = _checked_threshold(false_alarm, least_two_f)
    effort = checked_effort(effort)
    asked_fit = checked_fit(fit)
    data = SFTs.from_dataset(sfts)
    if sources := known_sources(candidates):
        listed = [as_candidate(source, len(sources), data) for source in sources]
        asked_fit = asked_fit or ()
    else:
        listed = each_candidate(candidates)
    starts = [_start(candidate, len(listed), asked_fit, bool(sources)) for candidate in listed]
    fits = [_fitted(*each, asked_fit) for each in zip(listed, starts, strict=True)]
    check_effort_is_used(effort, any(fits))
    data.assume_window()
    given_veto = None if veto is None else Veto.checked(veto, data)

    # 1. Group the candidates by their preparation, and refuse what can be before any work is done.
    groups: dict[Preparation, list[int]] = defaultdict(list)
    for origin, candidate in enumerate(listed):
        preparation = Preparation.of(candidate, data, given_veto, median_bins, length, fits[origin])
        groups[preparation].append(origin)
    vetoes = [given_veto or Veto.recorded(preparation.veto) for preparation in groups]
    searched = [start.templates[0] for start in starts]
    bands = [bins_around([searched[i] for i in origins], data) for origins in groups.values()]
    warn_of_drift(max(searched, key=lambda template: template.fastest_drift(data.start)), data)

    # 2. Prepare the data for each group.
    jobs: dict[int, Job] = {}
    labels = {}
    for (preparation, origins), own_veto, band in zip(groups.items(), vetoes, bands, strict=True):
        spectra = Spectra.measure(data, preparation.median_bins, band, own_veto, progress)
        own_starts = [starts[origin] for origin in origins]
        own_jobs = _jobs(spectra, preparation, own_starts, threshold, effort)
        jobs.update(zip(origins, own_jobs, strict=True))

        detectors = [detector.name for detector in spectra.observation.detectors]
        settings = observation_settings(spectra.observation) | preparation.settings()
        settings |= {
            "least_two_f": threshold.least_two_f,
            "false_alarm_threshold": threshold.false_alarm,
            "effort": effort,
        }
        for origin in origins:
            own_settings = settings | search_settings(listed[origin])
            own_settings["reference_time"] = searched[origin].reference_time
            if timing := searched[origin].timing:
                own_settings["timing_model"] = str(timing)
            if ranges := ranges_of_search(listed[origin]):
                own_settings["ranges"] = " ".join(ranges)
            repeated = repeated_variables(listed[origin]) | starts[origin].flags(spectra)
            labels[origin] = (repeated, detectors, jobs[origin].fitter.lengths, own_settings)

    # 3. Follow them all up together, since a source in one group may have duplicates in another.
    times = np.linspace(data.start.min(), data.start.max() + data.t_sft, _N_TIMES)
    outcomes = outcomes_of([jobs[i] for i in range(len(listed))], times, client, progress)
    for start, outcome in zip(starts, outcomes, strict=True):
        if outcome.verdict == FADED:
            start.warn_if_phase_is_lost(outcome.growth)
    _warn_of_loose_orbits(outcomes)
    _warn_of_miscounts(outcomes)
    _warn_of_cut_tracks([jobs[i] for i in range(len(listed))], outcomes)
    if least_two_f is None:
        _warn_of_unknown_searches(listed, outcomes)

    followed = [
        Followed(origin, outcome, *labels[origin]) for origin, outcome in enumerate(outcomes)
    ]
    followed.sort(key=lambda each: (each.outcome.merit, -each.origin), reverse=True)
    return as_dataset(followed, [name for fitted in fits for name in fitted], times)


def _start(
    candidate: xr.Dataset, n_candidates: int, asked_fit: Fitted | None, is_a_source: bool
) -> Start:
    """With `asked_fit` None the usual parameters are fitted, and the position is among those."""
    template, *mirrors = starting_templates(candidate)
    fits_position = asked_fit is None or "ra" in asked_fit
    templates = [template, *mirrors] if fits_position else [template]
    search = search_record(candidate, n_candidates)
    is_known = is_a_source or (asked_fit == () and np.isnan(search.snr))
    return KnownSource(templates, search) if is_known else Start(templates, search)


def _fitted(candidate: xr.Dataset, start: Start, asked_fit: Fitted | None) -> Fitted:
    if asked_fit is None:
        return usual_fit(ranges_of_search(candidate), start.templates[0])
    check_can_be_fitted(asked_fit, start.templates[0])
    return asked_fit


def checked_effort(effort: float) -> float:
    return checks.scalar("effort", checks.within("effort", effort, _MIN_EFFORT, _MAX_EFFORT))


def check_effort_is_used(effort: float, fits_any: bool) -> None:
    if effort != 1 and not fits_any:
        raise ValueError(
            "effort is spent on refining parameters, and none is fitted; give fit= too"
        )


def _checked_threshold(false_alarm: float | None, least_two_f: float | None) -> Threshold:
    if false_alarm is not None:
        false_alarm = checks.probability("false_alarm", false_alarm)
    if least_two_f is None:
        return Threshold(false_alarm or DEFAULT_FALSE_ALARM)
    least_two_f = checks.scalar("least_two_f", least_two_f, checks.non_negative)
    return Threshold(false_alarm or 1.0, least_two_f)


def _jobs(
    spectra: Spectra,
    preparation: Preparation,
    starts: Sequence[Start],
    threshold: Threshold,
    effort: float,
) -> list[Job]:
    """For candidates that share their noise estimate and their stages."""
    geometry = midpoint_geometry(spectra.observation)
    tracks = [start.templates[0].track(geometry) * spectra.sfts.t_sft for start in starts]
    unraised = loud_sources.with_noise_unraised(spectra, tracks)
    fitter = Fitter.of(unraised, preparation.coherence, threshold, preparation.fitted, effort)

    jobs = []
    for start, track in zip(starts, tracks, strict=True):
        is_loud = loud_sources.is_loud(spectra, track)
        jobs.append(Job(fitter, start, loud_sources.mean_excess(unraised, track) if is_loud else 0))
    return jobs


def _warn_of_loose_orbits(outcomes: Iterable[Outcome]) -> None:
    for outcome in outcomes:
        report = outcome.report
        errors = {name.removesuffix("_error"): value for name, value in report.estimates.items()}
        if loose := [name for name in parameters_among(errors) if np.isinf(errors[name])]:
            checks.warn(
                f"these data do not fix the orbit of the source with a 2F of {report.two_f:.0f}, "
                f"so the errors of {', '.join(loose)} are infinite; leave some of the orbit out of "
                "fit=, or use a longer run"
            )


def _warn_of_miscounts(outcomes: Iterable[Outcome]) -> None:
    """A survivor's errors span a miscount. These verdicts have no errors to show it."""
    for outcome in outcomes:
        if outcome.is_in_doubt and outcome.verdict in (UNSTEADY, INCONSISTENT):
            checks.warn(
                f"the candidate at {outcome.report.template.frequency:.6f} Hz is "
                f"{outcome.verdict}, but with these gaps it may be a steady source whose cycles "
                "were miscounted; try a higher effort, or add data"
            )


def _warn_of_cut_tracks(jobs: Sequence[Job], outcomes: Sequence[Outcome]) -> None:
    """Beside a veto an SFT holds a part of a source, which the model has only roughly."""
    kept = [pair for pair in zip(jobs, outcomes, strict=True) if pair[1].is_of_interest]
    for job, outcome in kept:
        data = job.fitter.data
        template = outcome.report.template
        tracks = [x.track(data.geometry) * data.t_sft for x in (template, job.start.templates[0])]
        unvetoed = np.array([data.unvetoed_fraction(track) for track in tracks])
        share_cut = np.mean((unvetoed > 0.02) & (unvetoed < 0.95), axis=1).max()
        if share_cut > _MOST_OF_TRACK_CUT and (len(kept) > 1 or outcome.verdict == UNSTEADY):
            checks.warn(
                f"the edge of a veto lies on {share_cut:.0%} of the track at "
                f"{template.frequency:.6f} Hz, so a steady source there can be called unsteady or "
                "be listed twice; try a narrower veto or none"
            )


def _warn_of_unknown_searches(
    candidates: Sequence[xr.Dataset], outcomes: Iterable[Outcome]
) -> None:
    """Only a faint survivor's verdict depends on the size of its search."""
    for candidate, outcome in zip(candidates, outcomes, strict=True):
        two_f = outcome.report.two_f
        is_faint = outcome.is_of_interest and two_f < _TWO_F_OF_A_LARGE_SEARCH
        if is_faint and recorded(candidate, "n_templates") is None:
            checks.warn(
                f"a candidate passed with a 2F of only {two_f:.0f}, and its false_alarm "
                "counts no search before the follow-up; if a search found it, give the number of "
                "templates as the candidates' attrs['n_templates'], or pass least_two_f="
            )
            return
