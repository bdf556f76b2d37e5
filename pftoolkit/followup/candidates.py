"""The follow-up of a list of candidates."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import xarray as xr

from pftoolkit import checks
from pftoolkit.checks.types import Client, Number
from pftoolkit.engine.coherent.whitened import WhitenedSFTs
from pftoolkit.execution import tasks
from pftoolkit.followup.duplicates import with_duplicates_marked
from pftoolkit.followup.result import Followed, as_dataset
from pftoolkit.followup.stages import Ladder, stage_lengths
from pftoolkit.followup.starts import bins_around, each_candidate, starting_templates
from pftoolkit.followup.treatment import Treatment
from pftoolkit.followup.verdicts import Outcome
from pftoolkit.geometry.parameters import BASIC_PARAMETERS
from pftoolkit.noise.spectra import Spectra
from pftoolkit.noise.vetoes import Veto, Vetoes
from pftoolkit.observation.observation import observation_settings
from pftoolkit.observation.stretches import Stretches
from pftoolkit.searches.arguments import documents_shared_arguments
from pftoolkit.sft.dataset import SFTs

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
        candidates: the result of `find_candidates` with any method, or a selection or a join of
            such results. A Dataset of your own needs `frequency`, `ra`, `dec` and `spindown`, and
            `reference_time` as a variable or an attribute.
        length: of the first stage's stretches, in seconds. By default it is the search's, or one
            SFT after a search in power.
        least_two_f: the 2F that a survivor must exceed. Noise reaches about 60.
        effort: a factor on the number of templates in each stage, which is about 1500.
        veto: bands in Hz to leave out, as in `search`. By default each candidate has those of its
            own search.
        median_bins: the width in bins of the running median that estimates the noise. By default
            it is the search's.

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
    listed = each_candidate(candidates)
    data = SFTs.from_dataset(sfts)
    starts = [starting_templates(candidate) for candidate in listed]
    data.assume_window()
    given_veto = None if veto is None else Veto.checked(veto, data)

    groups: dict[Treatment, list[int]] = defaultdict(list)
    for origin, candidate in enumerate(listed):
        groups[Treatment.of(candidate, data, given_veto, median_bins, length)].append(origin)
    # What can be refused is refused here, before any group has taken its time.
    vetoes = [given_veto or Veto.recorded(treatment.veto) for treatment in groups]
    bands = [bins_around([starts[i][0] for i in origins], data) for origins in groups.values()]

    followed = []
    ladders = {}
    for (treatment, origins), own_veto, band in zip(groups.items(), vetoes, bands, strict=True):
        spectra = Spectra.measure(data, treatment.median_bins, band, own_veto, progress)
        lengths = stage_lengths(treatment.coherence, spectra.sfts.start, data.t_sft)
        stages = [Stretches(spectra.sfts.start, data.t_sft, seconds) for seconds in lengths]
        own_starts = [starts[origin] for origin in origins]
        whitened = WhitenedSFTs(spectra)
        ladder = Ladder(whitened, stages, own_starts, BASIC_PARAMETERS, least_two_f, effort)

        detectors = [detector.name for detector in spectra.observation.detectors]
        settings = observation_settings(spectra.observation) | treatment._asdict()
        settings |= {"least_two_f": least_two_f, "effort": effort}
        for origin, outcome in zip(origins, _outcomes(ladder, client, progress), strict=True):
            own_settings = settings | {"reference_time": outcome.template.reference_time}
            followed.append(Followed(origin, outcome, detectors, lengths, own_settings))
            ladders[origin] = ladder
    return as_dataset(_ranked(followed, ladders), BASIC_PARAMETERS)


def _outcomes(ladder: Ladder, client: Client | None, progress: bool | None) -> list[Outcome]:
    """In the order of the ladder's starts."""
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
    return [by_number[number] for number in numbers]


def _ranked(followed: Sequence[Followed], ladders: Mapping[int, Ladder]) -> list[Followed]:
    """With duplicates marked: survivors first, and then in order of 2F. `ladders` go by origin."""
    ranked = sorted(followed, key=lambda each: (each.outcome.merit, -each.origin), reverse=True)
    outcomes = with_duplicates_marked(
        [each.outcome for each in ranked], [ladders[each.origin] for each in ranked]
    )
    marked = [
        each._replace(outcome=outcome) for each, outcome in zip(ranked, outcomes, strict=True)
    ]
    return sorted(marked, key=lambda each: each.outcome.survived, reverse=True)
