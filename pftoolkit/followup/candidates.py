"""The follow-up of a list of candidates."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pftoolkit import checks
from pftoolkit.checks.types import Client, Number
from pftoolkit.engine.coherent.whitened import WhitenedSFTs
from pftoolkit.execution import tasks
from pftoolkit.followup.stages import Ladder, stage_lengths
from pftoolkit.followup.starts import bins_around, starting_templates
from pftoolkit.followup.verdicts import Outcome, with_duplicates_marked
from pftoolkit.geometry.parameters import BASIC_PARAMETERS
from pftoolkit.noise.spectra import Spectra
from pftoolkit.noise.vetoes import Veto, Vetoes
from pftoolkit.observation.observation import observation_settings
from pftoolkit.observation.stretches import Stretches
from pftoolkit.searches.arguments import documents_shared_arguments
from pftoolkit.sft.dataset import SFTs
from pftoolkit.storage import labels

# What the result lists of the fit of the amplitudes.
_AMPLITUDE_PARAMETERS = ("h0", "cos_iota", "psi")
# Less effort would leave each round its fewest templates anyway, and more must be a slip.
_MIN_EFFORT = 0.01
_MAX_EFFORT = 1000


@documents_shared_arguments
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

    Frequency, spin-down and position are refined, and any other parameter is held fixed. If the
    position mirrored across the ecliptic was not ruled out, it is followed up too.

    Args:
        sfts: the SFTs, from `read_sfts`, `simulate_sfts` or `sfts_from_strain`. They must have
            their true phases.
        candidates: the result of `find_candidates` with any method, or a selection from it.
        length: of the first stage's stretches, in seconds. By default it is the search's, or one
            SFT after a search in power.
        least_two_f: the 2F that a survivor must exceed. Noise reaches about 60.
        effort: a factor on the number of templates in each stage, which is about 1500.
        veto: bands in Hz to leave out, as in `search`. By default they are the search's.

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
    least_two_f = checks.scalar("least_two_f", least_two_f, checks.non_negative)
    effort = checks.scalar("effort", checks.within("effort", effort, _MIN_EFFORT, _MAX_EFFORT))
    labels.require("candidates", candidates, BASIC_PARAMETERS, "find_candidates")
    data = SFTs.from_dataset(sfts)
    starts = starting_templates(candidates)
    data.assume_window()
    if veto is None:
        vetoes = Veto.recorded(candidates.attrs.get("veto", "[]"))
    else:
        vetoes = Veto.checked(veto, data)
    first_length = _first_length(candidates, length, data.t_sft)

    templates = [template for template, *_ in starts]
    spectra = Spectra.measure(data, median_bins, bins_around(templates, data), vetoes, progress)
    lengths = stage_lengths(first_length, spectra.sfts.start, data.t_sft)
    stages = [Stretches(spectra.sfts.start, data.t_sft, seconds) for seconds in lengths]
    ladder = Ladder(WhitenedSFTs(spectra), stages, starts, BASIC_PARAMETERS, least_two_f, effort)
    origins, outcomes = _follow_all(ladder, client, progress)

    coords = {
        "detector": [detector.name for detector in spectra.observation.detectors],
        "length": ("stage", lengths),
    }
    settings = {
        **observation_settings(spectra.observation),
        "reference_time": templates[0].reference_time,
        "coherence": first_length,
        "least_two_f": least_two_f,
        "effort": effort,
        "veto": str(vetoes),
        "median_bins": spectra.median_bins,
    }
    variables = _variables(origins, outcomes, ladder.fitted)
    return labels.labelled("follow_up", variables, coords, settings)


def _first_length(candidates: xr.Dataset, length: Number | None, t_sft: float) -> float:
    if length is None:
        return max(float(candidates.attrs.get("coherence", 0)), t_sft)
    seconds = checks.scalar("length", length, checks.duration)
    if seconds < t_sft:
        raise ValueError(f"length must be at least an SFT's {t_sft:g} s, got {seconds:g} s")
    return seconds


def _follow_all(
    ladder: Ladder, client: Client | None, progress: bool | None
) -> tuple[list[int], list[Outcome]]:
    """The candidates' numbers and their outcomes: survivors first, and then in order of 2F."""
    numbers = range(len(ladder.starts))
    by_number: dict[int, Outcome] = {}
    tasks.run_tasks(
        ladder,
        numbers,
        by_number.__setitem__,
        n_tasks=len(numbers),
        label="follow-up",
        client=client,
        progress=progress,
    )

    ranking = sorted(numbers, key=lambda number: by_number[number].merit, reverse=True)
    ranked = [by_number[number] for number in ranking]
    marked = with_duplicates_marked(ranked, ladder.data, ladder.whole_run, ladder.least_two_f)
    by_number = dict(zip(ranking, marked, strict=True))
    ranking.sort(key=lambda number: by_number[number].survived, reverse=True)
    return ranking, [by_number[number] for number in ranking]


def _variables(
    origins: Sequence[int], outcomes: Sequence[Outcome], fitted: Sequence[str]
) -> dict[str, xr.Variable]:
    """The result's variables. The fitted parameters come first, each beside its error."""

    def along_candidates(values: Sequence[object], *other_dims: str) -> xr.Variable:
        return xr.Variable(("candidate", *other_dims), np.array(values))

    def parameter(name: str) -> xr.Variable:
        return along_candidates([outcome.template.value(name) for outcome in outcomes])

    def estimate(name: str) -> xr.Variable:
        return along_candidates([outcome.estimates.get(name, np.nan) for outcome in outcomes])

    def field(name: str, *other_dims: str) -> xr.Variable:
        return along_candidates([getattr(outcome, name) for outcome in outcomes], *other_dims)

    variables = {}
    for name in (*fitted, *_AMPLITUDE_PARAMETERS):
        variables[name] = parameter(name) if name in fitted else estimate(name)
        variables[f"{name}_error"] = estimate(f"{name}_error")
    held_fixed = [name for name in outcomes[0].template.parameters if name not in fitted]
    return {
        **variables,
        **{name: parameter(name) for name in held_fixed},
        "two_f": field("two_f"),
        "survived": field("survived"),
        "verdict": field("verdict"),
        "origin": along_candidates(origins),
        "detector_two_f": field("detector_two_f", "detector"),
        "stage_snr": field("stage_snr", "stage"),
        "expected_snr": field("expected_snr", "stage"),
    }
