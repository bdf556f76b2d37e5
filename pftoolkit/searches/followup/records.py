"""What a candidate says of its search, which its false alarm and its flags rest on."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from pftoolkit.data.geometry.parameters import parameters_among
from pftoolkit.searches.followup.fitting.false_alarm import SearchRecord
from pftoolkit.searches.followup.outcome import Outcome, Start
from pftoolkit.searches.followup.treatment import recorded
from pftoolkit.searches.followup.verdicts import FADED
from pftoolkit.searches.search import warn_of_lost_phase
from pftoolkit.support import checks
from pftoolkit.support.storage.carried import UNKNOWN

# The candidates' variables that the result repeats, and the value of one that a candidate lacks.
_REPEATED = {"snr": np.nan, "band_false_alarm": np.nan, "on_line": False, "non_gaussian": False}
# The follow-up of a large search reaches about this 2F in noise.
_TWO_F_OF_A_LARGE_SEARCH = 80


def search_record(candidate: xr.Dataset, n_candidates: int) -> SearchRecord:
    """A candidate that names no search is taken to be one of `n_candidates` known templates."""
    settings = search_settings(candidate)
    counts = {name: n_candidates if count == UNKNOWN else count for name, count in settings.items()}
    found = repeated_variables(candidate)
    return SearchRecord(
        n_templates=counts["n_templates"],
        keep=counts["keep"],
        snr=found["snr"],
        band_false_alarm=found["band_false_alarm"],
        on_line=bool(found["on_line"]),
    )


def search_settings(candidate: xr.Dataset) -> dict[str, int]:
    """The search's `n_templates` and `keep`, or `UNKNOWN`."""
    settings = {}
    for name in ("n_templates", "keep"):
        count = recorded(candidate, name)
        if count is not None:
            count = math.ceil(checks.scalar(f"the candidates' {name}", count, checks.positive))
        settings[name] = count or UNKNOWN
    return settings


def ranges_of_search(candidate: xr.Dataset) -> list[str]:
    """The parameters beyond the basic ones over which the search had a `Range`."""
    return str(recorded(candidate, "ranges") or "").split()


def repeated_variables(candidate: xr.Dataset) -> dict[str, float]:
    """The search's own numbers and flags. A join with a list that lacks one leaves NaN there."""
    values = dict(_REPEATED)
    for name, default in _REPEATED.items():
        if name in candidate.variables and candidate[name].ndim == 0:
            value = candidate[name].item()
            if value is not None and not np.isnan(value):
                values[name] = type(default)(value)
    return values


def warn_of_lost_phases(starts: Sequence[Start], outcomes: Iterable[Outcome]) -> None:
    """A known source has no search whose significance would make it "unsteady" instead."""
    for start, outcome in zip(starts, outcomes, strict=True):
        if start.is_known and outcome.verdict == FADED and start.has_faded_in(outcome.growth):
            first_snr = outcome.growth.stage_snr[0]
            frequency = float(start.templates[0].frequency)
            warn_of_lost_phase(frequency, first_snr, "its 2F and h0 say nothing of a source there")


def warn_of_loose_orbits(outcomes: Iterable[Outcome]) -> None:
    for outcome in outcomes:
        errors = {name.removesuffix("_error"): value for name, value in outcome.estimates.items()}
        if loose := [name for name in parameters_among(errors) if np.isinf(errors[name])]:
            checks.warn(
                f"these data do not fix the orbit of the source with a 2F of {outcome.two_f:.0f}, "
                f"so the errors of {', '.join(loose)} are infinite; leave some of the orbit out of "
                "fit=, or use a longer run"
            )


def warn_of_unknown_searches(candidates: Sequence[xr.Dataset], outcomes: Iterable[Outcome]) -> None:
    """Only a faint survivor's verdict depends on the size of its search."""
    for candidate, outcome in zip(candidates, outcomes, strict=True):
        is_faint = outcome.is_of_interest and outcome.two_f < _TWO_F_OF_A_LARGE_SEARCH
        if is_faint and recorded(candidate, "n_templates") is None:
            checks.warn(
                f"a candidate passed with a 2F of only {outcome.two_f:.0f}, and its false_alarm "
                "counts no search before the follow-up; if a search found it, give the number of "
                "templates as the candidates' attrs['n_templates'], or pass least_two_f="
            )
            return
