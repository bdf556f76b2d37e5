"""The Dataset that a follow-up returns."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pftoolkit.data.geometry.parameters import BASIC_PARAMETERS, parameters_among
from pftoolkit.searches.followup.fitting.errors import AMPLITUDE_PARAMETERS
from pftoolkit.searches.followup.inputs import BETWEEN_TEXTS
from pftoolkit.searches.followup.outcome import Outcome
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage import carried, labels

# The times that are reported of an unsteady source.
_UNSTEADY_TIMES = ("on_start", "on_end", "phase_break")
# The settings in which the candidates of one follow-up may differ.
_OWN_TEXTS = ("veto", "ranges", "fit", "timing_model")
_OWN_NUMBERS = ("median_bins", "coherence", "reference_time", "n_templates", "keep")


class Followed(NamedTuple):
    """One candidate's outcome, with what labels it.

    Attributes:
        origin: its place among the candidates that were given.
        from_search: the variables of its search that the result repeats.
        detectors: their names, in the order of the outcome's 2F by detector.
        lengths: of the stretches in each of its stages, in seconds.
        settings: what a result records of how it was followed up.
    """

    origin: int
    outcome: Outcome
    from_search: Mapping[str, float]
    detectors: Sequence[str]
    lengths: Array
    settings: Mapping[str, Any]


def as_dataset(followed: Sequence[Followed], fitted: Sequence[str], times: Array) -> xr.Dataset:
    """The detectors, stages and `fitted` parameters are those of any candidate.

    One that lacks them has NaN there.
    """
    detectors = sorted({name for each in followed for name in each.detectors})
    lengths = np.unique(np.concatenate([each.lengths for each in followed]))

    detector_two_f = np.full((len(followed), len(detectors)), np.nan)
    stage_snr = np.full((len(followed), lengths.size), np.nan)
    expected_snr = np.full_like(stage_snr, np.nan)
    cumulative_two_f = np.full((len(followed), times.size), np.nan)
    expected_two_f = np.full_like(cumulative_two_f, np.nan)
    for row, each in enumerate(followed):
        own_detectors = np.searchsorted(detectors, each.detectors)
        own_stages = np.searchsorted(lengths, each.lengths)
        detector_two_f[row, own_detectors] = each.outcome.report.detector_two_f
        stage_snr[row, own_stages] = each.outcome.growth.stage_snr
        expected_snr[row, own_stages] = each.outcome.growth.expected_snr
        cumulative_two_f[row] = each.outcome.report.cumulative_two_f
        expected_two_f[row] = each.outcome.report.expected_two_f

    outcomes = [each.outcome for each in followed]
    columns = {
        **_parameter_columns(outcomes, fitted),
        "two_f": [outcome.report.two_f for outcome in outcomes],
        "survived": [outcome.survived for outcome in outcomes],
        "verdict": [outcome.verdict for outcome in outcomes],
        "origin": [each.origin for each in followed],
        "false_alarm": [outcome.false_alarm for outcome in outcomes],
    }
    for name in _UNSTEADY_TIMES:
        columns[name] = [outcome.report.estimates.get(name, np.nan) for outcome in outcomes]
    for name in followed[0].from_search:
        columns[name] = [each.from_search[name] for each in followed]

    variables = {
        **{name: ("candidate", np.array(values)) for name, values in columns.items()},
        "detector_two_f": (("candidate", "detector"), detector_two_f),
        "stage_snr": (("candidate", "stage"), stage_snr),
        "expected_snr": (("candidate", "stage"), expected_snr),
        "cumulative_two_f": (("candidate", "time"), cumulative_two_f),
        "expected_two_f": (("candidate", "time"), expected_two_f),
    }
    attrs, own = _recorded_settings([each.settings for each in followed])
    coords = {"detector": detectors, "length": ("stage", lengths), "time": times, **own}
    return labels.labelled("follow_up", variables, coords, attrs)


def _parameter_columns(outcomes: Sequence[Outcome], fitted: Sequence[str]) -> dict[str, list[Any]]:
    """The basic and the fitted parameters come first, each beside its error. The rest come last."""
    with_errors = parameters_among([*BASIC_PARAMETERS, *fitted])

    def parameter(name: str) -> list[Array]:
        return [outcome.report.template.value(name) for outcome in outcomes]

    def estimate(name: str) -> list[float]:
        return [outcome.report.estimates.get(name, np.nan) for outcome in outcomes]

    columns: dict[str, list[Any]] = {}
    for name in (*with_errors, *AMPLITUDE_PARAMETERS):
        columns[name] = parameter(name) if name in with_errors else estimate(name)
        columns[f"{name}_error"] = estimate(f"{name}_error")
    held = {name for outcome in outcomes for name in outcome.report.template.parameters}
    for name in parameters_among(held):
        if name not in with_errors:
            columns[name] = parameter(name)
    return columns


def _recorded_settings(
    settings: Sequence[Mapping[str, Any]],
) -> tuple[dict[str, Any], dict[str, xr.Variable]]:
    """The attributes, and a coordinate for each setting in which the candidates differ.

    The attributes that describe the data, such as `psd`, are those of the best candidate.
    """
    attrs = dict(settings[0])
    own = {}
    for name in (*_OWN_TEXTS, *_OWN_NUMBERS):
        values = [each.get(name, "") for each in settings]
        if len(distinct := sorted(set(values))) > 1:
            own[carried.PREFIX + name] = xr.Variable("candidate", np.array(values))
            attrs[name] = BETWEEN_TEXTS.join(distinct) if name in _OWN_TEXTS else carried.UNKNOWN
    return attrs, own
