"""Names, units and provenance for every Dataset the package returns."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage import carried
from pftoolkit.version import __version__

FORMAT_VERSION = 6
# The setting of a result whose signals were given as strains. Its plots then show strain.
IN_STRAIN = {"amplitudes_given_as": "h0"}
# What our coordinates name as their source, so that `guards.py` can tell them from anyone else's.
_MARK = "pftoolkit"

# The long name and the units of each variable. A template's parameters `define` their own.
_LABELS = {
    "method": ("method", "1"),
    "declination": ("declination", "rad"),
    "declination_deg": ("declination", "degree"),
    "amplitude": ("normalised amplitude h0 sqrt(T/S)", "1"),
    "statistic": ("detection statistic", "1"),
    "statistic_without_source": ("statistic of the same templates without the source", "1"),
    "template_psi": ("polarization angle of the template", "rad"),
    "cos_iota": ("cosine of the inclination", "1"),
    "abs_cos_iota": ("|cos iota|", "1"),
    "psi": ("polarization angle", "rad"),
    "phase": ("phase at the reference time", "rad"),
    "a_plus_squared": ("A+^2", "1"),
    "a_cross_squared": ("Ax^2", "1"),
    "frequency_offset": ("signal minus template frequency", "bin"),
    "psi_node": ("template angle at which the noise moments are tabulated", "rad"),
    "null_mean": ("mean of the statistic in noise", "1"),
    "null_std": ("standard deviation of the statistic in noise", "1"),
    "efficiency": ("detection efficiency", "1"),
    "difference": ("difference in detection efficiency", "1"),
    "threshold": ("threshold on the statistic", "1"),
    "h0": ("strain amplitude h0", "1"),
    "depth": ("sensitivity depth sqrt(S)/h0", "Hz^-1/2"),
    "strain": ("Fourier transform of the strain", "s"),
    "psd": ("one-sided noise power spectral density", "Hz^-1"),
    "power": ("power over its mean in noise", "1"),
    "relative_psd": ("noise PSD over the run's harmonic mean", "1"),
    "a": ("antenna pattern F+ at psi = 0", "1"),
    "b": ("antenna pattern Fx at psi = 0", "1"),
    "start": ("GPS start time", "s"),
    "detector": ("detector", "1"),
    "frequency_low": ("lower edge of the band", "Hz"),
    "frequency_high": ("upper edge of the band", "Hz"),
    "snr": ("signal-to-noise ratio", "1"),
    "detector_snr": ("signal-to-noise ratio in one detector", "1"),
    "loudest_snr": ("largest signal-to-noise ratio in the band", "1"),
    "significance": ("single-template significance in Gaussian sigmas", "1"),
    "on_line": ("affected by a persistent spectral line", "1"),
    "non_gaussian": ("the power scatters more than Gaussian noise does", "1"),
    "consistent_snr": ("signal-to-noise ratio that does not rest on one detector", "1"),
    "vetoed_fraction": ("vetoed share of the squared weights", "1"),
    "false_alarm": ("false-alarm probability", "1"),
    "taper": ("tapered fraction of the window", "1"),
    "t_sft": ("length of an SFT", "s"),
    "n_sfts": ("number of SFTs", "1"),
    "seed": ("seed", "1"),
    "per_template": ("1 for per-template thresholds, 0 for a pooled one", "1"),
    "pair": ("checksum of the two methods' names", "1"),
    "reference_time": ("GPS time at which the frequency holds", "s"),
    "veto": ("vetoed bands in Hz", "1"),
    "median_bins": ("width of the running median", "bin"),
    "coherence": ("length of a coherent stretch", "s"),
    "detector_definitions": ("the user's own detectors, in JSON", "1"),
    "confidence": ("confidence", "1"),
    "band_false_alarm": ("chance that noise gives as much anywhere in the bank", "1"),
    "declination_low": ("southern edge of the region", "rad"),
    "declination_high": ("northern edge of the region", "rad"),
    "two_f": ("fully coherent F-statistic, 2F", "1"),
    "detector_two_f": ("2F in one detector", "1"),
    "survived": ("grew as a signal would, in every detector", "1"),
    "verdict": ("why it was dropped, or 'survived'", "1"),
    "time": ("GPS time", "s"),
    "cumulative_two_f": ("2F of the data up to each time", "1"),
    "expected_two_f": ("what a steady source with the same final 2F would give", "1"),
    "on_start": ("GPS time at which an unsteady source seems to turn on", "s"),
    "on_end": ("GPS time at which an unsteady source seems to turn off", "s"),
    "phase_break": ("GPS time at which an unsteady source's phase seems to break", "s"),
    "n_templates": ("number of templates", "1"),
    "mismatch": ("mismatch of the grids, in bins", "1"),
    "cpu_seconds": ("CPU time", "s"),
    "snr_threshold": ("threshold on the signal-to-noise ratio", "1"),
    "keep": ("most candidates that the search returns", "1"),
    "fit": ("parameters that the follow-up refined", "1"),
    "timing_model": ("the rest of a pulsar's timing model, in JSON", "1"),
    "ranges": ("further parameters that the search ranged over", "1"),
    "stage_snr": ("signal-to-noise ratio at each stage", "1"),
    "expected_snr": ("what a source with the first stage's SNR would give", "1"),
    "length": ("length of a coherent stretch", "s"),
    "origin": ("position among the given candidates", "1"),
    "density": ("joint posterior density", "1"),
    "h0_upper_limit": ("Bayesian upper limit on h0", "1"),
    "h0_prior_end": ("highest h0 of the prior", "1"),
    "log_odds": ("natural logarithm of the odds of a source against noise", "1"),
    "source": ("source", "1"),
    "problem": ("why there is no result", "1"),
    "distance": ("distance", "kpc"),
    "spindown_limit": ("h0 if the wave caused all of the observed spin-down", "1"),
    "intrinsic_spindown_limit": ("spin-down limit without Shklovskii's effect", "1"),
    "spindown_ratio": ("limit on h0 over the spin-down limit", "1"),
    "ellipticity": ("limit on the ellipticity, for a moment of inertia of 1e38 kg m^2", "1"),
    "at_distance": ("distance at which the ellipticity holds", "kpc"),
    "for_ellipticity": ("ellipticity for which the reach holds", "1"),
    "reach": ("distance out to which that ellipticity is excluded", "kpc"),
    "spindown_ellipticity": ("largest ellipticity whose spin-down was searched", "1"),
    "spindown_reach": ("reach for the largest ellipticity whose spin-down was searched", "kpc"),
    "band": ("frequency band", "Hz"),
    "loudest_frequency": ("frequency of the largest signal-to-noise ratio", "Hz"),
    "status": ("whether the part is done, has failed or is waiting", "1"),
    "warnings": ("what the search of the part warned of", "1"),
    "excess": ("mean power above the noise, in units of the noise", "1"),
}
_QUALIFIERS = {
    "injected_": "injected {}",
    "mirror_": "{} of the mirror position across the ecliptic",
    carried.PREFIX: "{}" + carried.LONG_NAME_ENDING,
    "noise_": "{} in noise trials",
    "_error": "standard error of {}",
    "_lower": "lower bound on {}",
    "_upper": "upper bound on {}",
    "_median": "posterior median of {}",
    "_density": "posterior density of {}",
    "_cramer_rao": "Cramer-Rao bound on the error of {}",
    "_circular": "{} for circular polarization",
    "_worst_case": "worst-case {}",
}


def define(name: str, long_name: str, units: str) -> None:
    """Give the label of a variable that is declared elsewhere in the package."""
    _LABELS[name] = (long_name, units)


def _label(name: str) -> tuple[str, str]:
    for affix, template in _QUALIFIERS.items():
        stem = name.removeprefix(affix) if affix.endswith("_") else name.removesuffix(affix)
        if stem != name:
            long_name, units = _label(stem)
            is_inverse = affix == "_density" and units != "1"
            return template.format(long_name), f"{units}^-1" if is_inverse else units
    return _LABELS[name]


def labelled(
    kind: str,
    variables: Mapping[Any, Any],
    coords: Mapping[Any, Any],
    settings: Mapping[str, Any],
) -> xr.Dataset:
    """Build a Dataset with long names, units, settings and the format stamp."""
    stamp = {"kind": kind, "format_version": FORMAT_VERSION, "pftoolkit_version": __version__}
    return completed(xr.Dataset(variables, coords, {**settings, **stamp}))


def completed(dataset: xr.Dataset) -> xr.Dataset:
    """`dataset` as one of our results: with its carried settings and labels."""
    result = carried.with_carried(dataset).copy()
    for name, variable in result.variables.items():
        if "long_name" not in variable.attrs:
            with suppress(KeyError):  # a dimension of the user's
                long_name, units = _label(str(name))
                variable.attrs = {"long_name": long_name, "units": units} | variable.attrs
    return marked(result)


def marked(dataset: xr.Dataset) -> xr.Dataset:
    """Put our mark on the methods and the settings of `dataset`, in place.

    A variable that is picked from a result, or averaged, loses the result's attributes and keeps
    its coordinates. The mark is in their `encoding`, which no comparison and no file sees.
    """
    for name in {"method", *carried.NAMES}.intersection(dataset.coords):
        dataset.variables[name].encoding["source"] = _MARK
    return dataset


def is_marked(variable: xr.Variable) -> bool:
    """A setting that xarray has read from a file has no mark, but has our words for it."""
    long_name = variable.attrs.get("long_name")
    has_our_words = isinstance(long_name, str) and long_name.endswith(carried.LONG_NAME_ENDING)
    return has_our_words or variable.encoding.get("source") == _MARK


def is_result(value: Any) -> bool:
    """Whether this is one of our results, or was made from one. No name can make it so."""
    if not isinstance(value, xr.Dataset | xr.DataArray):
        return False
    return "pftoolkit_version" in value.attrs or any(
        map(is_marked, value.coords.variables.values())
    )


def shared_attributes(datasets: Sequence[xr.Dataset]) -> dict[Any, Any]:
    """Those that all of them have, with the same value."""
    first, *others = (dataset.attrs for dataset in datasets)
    return {name: x for name, x in first.items() if all(other.get(name) == x for other in others)}


def is_in_strain(dataset: xr.Dataset) -> bool:
    return all(dataset.attrs.get(name) == value for name, value in IN_STRAIN.items())


def method_settings(dataset: xr.Dataset) -> dict[str, str]:
    return json.loads(dataset.attrs.get("method_settings", "{}"))


def declination_coords(declination: Array) -> dict[str, Any]:
    degrees = np.round(np.degrees(declination), 10)
    return {"declination": declination, "declination_deg": ("declination", degrees)}


def digest(*parts: Any) -> str:
    """A short fingerprint of arrays that are too long to record whole."""
    hashed = hashlib.blake2b(digest_size=8)
    for part in parts:
        hashed.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
    return hashed.hexdigest()


def require(name: str, dataset: Any, variables: Iterable[str], source: str) -> None:
    """Refuse anything but a Dataset holding `variables`, naming the call that makes one."""
    if not isinstance(dataset, xr.Dataset):
        raise ValueError(f"{name} must be a Dataset from {source}, got {type(dataset).__name__}")
    if missing := [variable for variable in variables if variable not in dataset.variables]:
        raise ValueError(f"{name} has no {missing[0]!r}; pass a Dataset from {source}")


def with_dimensions(dataset: Any, *dims: str) -> Any:
    """Give back, with length one, the dimensions that a scalar `.sel` removed."""
    for dim in dims:
        if dim not in dataset.dims:
            dataset = dataset.expand_dims(dim)
    return dataset
