"""`posterior`: from SFTs and a known template to the probability of its amplitude parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.data.noise.vetoes import Veto, Vetoes
from pftoolkit.data.sft.reading import Paths
from pftoolkit.data.sft.source import Source, source_on
from pftoolkit.data.sft.windows import WindowName
from pftoolkit.methods.registry import resolve_method
from pftoolkit.searches import pulsar_table
from pftoolkit.searches.along_track import TrackPower
from pftoolkit.searches.arguments import documents_shared_arguments
from pftoolkit.searches.engine.protocol import MIN_UNVETOED_FRACTION
from pftoolkit.searches.followup import inputs
from pftoolkit.searches.followup.fitting.starts import flags_along
from pftoolkit.searches.followup.judging.verdicts import SURVIVED
from pftoolkit.searches.posteriors.integration import Integral, integrated, marginal
from pftoolkit.searches.posteriors.likelihoods import FromPower, WithPhases
from pftoolkit.searches.posteriors.priors import (
    Continuous,
    Distribution,
    Listed,
    PriorAxis,
    cell_edges,
    checked_prior,
)
from pftoolkit.searches.posteriors.summaries import NAMES, PSI_PERIOD, Gridded
from pftoolkit.searches.search import TELLING_SNR, Search, warn_of_lost_phase
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Prior
from pftoolkit.support.execution import tasks
from pftoolkit.support.execution.blas import one_blas_thread
from pftoolkit.support.storage import labels

# The default prior on h0 ends at this many times sqrt(S / the time in all SFTs). An average
# source has a 2F of 1.6e9 there.
_END_OF_DEFAULT_PRIOR = 1e5
# By parameter, the range of its values, and their unit.
_ALLOWED = {"h0": ((0, math.inf), ""), "cos_iota": ((-1, 1), ""), "psi": ((-7, 7), "rad")}
# A prior cuts the posterior off if that is still this fraction of its peak at the prior's end.
_HIGH_AT_THE_END = 0.1
# From power, the median of cos iota is negative only if that sign is at least this likely.
_SURE_OF_THE_SIGN = 0.999
# The phases have lost a source if the power has over this many times the SNR that they explain.
_MOST_UNEXPLAINED = 1.5
# Below this 2F, the choice of a template by its 2F raises h0 by over about 5 %.
_TWO_F_WITHOUT_BIAS = 100
# Arrival times and what happens within an SFT are modelled to about this fraction of a signal.
_MODEL_ERROR = 2e-3


@tasks.interruptible
@documents_shared_arguments
def posterior(
    sfts: xr.Dataset | Paths,
    source: Source | Sequence[Source] | xr.Dataset,
    *,
    coherent: bool = True,
    h0: Prior | None = None,
    cos_iota: Prior | None = None,
    psi: Prior | None = None,
    confidence: float = 0.95,
    veto: Vetoes | None = None,
    median_bins: int | None = None,
    window: WindowName | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Give the posterior of h0, cos iota and psi for a source whose track is known.

    Each prior is a SciPy distribution, one value, or a short list of equally likely values.
    The initial phase is integrated out. docs/posteriors.md has the likelihoods.

    Args:
        sfts: the SFTs, from `read_sfts`, `simulate_sfts` or `sfts_from_strain`. Or files as
            `read_sfts` takes them, of which only each source's own band is read.
        source: a `Source`, whose own amplitudes are not used, or a list of them. Or one or
            more candidates from `follow_up`, at their fitted templates.
        coherent: if True, which is the default, use the SFTs' phases. If False, use only
            the power that `along_track` gives.
        h0: the prior on the strain. By default it is flat from 0 to 1e5 sqrt(S / T), for
            the noise S and the time T in all the SFTs. That end does not change a limit,
            but ten times as much would lower `log_odds` by ln 10.
        cos_iota: its prior, which by default is flat from -1 to 1.
        psi: its prior in radians, which by default is flat over a quarter turn.
        confidence: the probability below the upper limit, and within each interval. The
            default is 0.95.
        veto: bands in Hz to leave out, as in `search`. By default a candidate has those of
            its follow-up, and a `Source` has none.
        median_bins: the width in bins of the running median that estimates the noise. By
            default it is a candidate's own, or else 101.

    Returns:
        A Dataset. For a list it is a table along `source`, in which `problem` says why a
        row is NaN.

        - `h0_median`, `h0_lower` and `h0_upper`: the median and the central interval. So
          too for `cos_iota`, `abs_cos_iota`, `psi`, `a_plus_squared` and `a_cross_squared`.
          Power hardly tells the sign of cos iota, so its median is then that of the size,
          and is negative only if that sign is 99.9 % sure.
        - `h0_upper_limit`: the h0 below which the posterior has `confidence`.
        - `log_odds`: the natural logarithm of the odds of a source against Gaussian noise,
          if the two were equally likely before. `h0_prior_end` is the highest h0 tried.
        - `density`: the joint density at the nodes `h0`, `cos_iota` and `psi`. Its
          marginals are `h0_density`, `cos_iota_density` and `psi_density`.
        - `h0_cramer_rao`, `cos_iota_cramer_rao` and `psi_cramer_rao`: the least standard
          error of an unbiased estimate, for a source at the medians.
        - `on_line` and `non_gaussian`: flags for a line on the track, and for power that
          scatters more than Gaussian noise does.
        - `spindown_limit`, `spindown_ratio` and `ellipticity`: what the limit means for
          the star, in a table or if it has a `distance`. `intrinsic_spindown_limit` leaves
          out the spin-down that its proper motion feigns.

    Example:
        >>> source = pf.Source(100, 1.0, 0.5, h0=0.2, cos_iota=0.3, psi=0.2)
        >>> run = pf.Observation.contiguous("H1", 336)
        >>> post = pf.posterior(pf.simulate_sfts(run, (99.9, 100.1), source, 1), source)
        >>> round(post["h0_median"].item(), 2), round(post["cos_iota_median"].item(), 1)
        (0.2, 0.3)
    """
    checks.choice("coherent", coherent, (True, False))
    tasks.check_options(None, progress)
    confidence = pulsar_table.checked_confidence(confidence)
    analysis = _Analysis(coherent, _checked_priors(h0, cos_iota, psi), confidence)

    if isinstance(source, xr.Dataset):
        rows = [_of_candidate(each, analysis, veto, median_bins) for each in _followed(source)]
        is_table = source["two_f"].ndim > 0
    else:
        measure = partial(analysis.of, veto=() if veto is None else veto, median_bins=median_bins)
        rows = [pulsar_table.Row(each, measure) for each in _listed(source)]
        is_table = not isinstance(source, Source)
    return pulsar_table.measured(sfts, rows, is_table, "h0_upper_limit", window, progress)


def _checked_priors(h0: Any, cos_iota: Any, psi: Any) -> dict[str, PriorAxis]:
    """Those that were given."""
    given = {"h0": h0, "cos_iota": cos_iota, "psi": psi}
    if np.size(cos_iota) == np.size(psi) > 1:
        raise ValueError(
            "simulate takes two lists of one length as pairs of cos_iota and psi, and a "
            "posterior's priors are independent; give one of them as a value or a distribution"
        )
    return {x: checked_prior(x, given[x], *_ALLOWED[x]) for x in NAMES if given[x] is not None}


def _listed(source: Any) -> list[pulsar_table.Entry]:
    if listed := pulsar_table.listed_sources(source):
        return listed
    raise ValueError(
        "source must be a pftoolkit.Source such as read_par gives, a list of one or more, or the "
        f"result of follow_up; got {source!r}"
    )


def _followed(candidates: xr.Dataset) -> list[xr.Dataset]:
    """A search's own templates are too far off, even for power."""
    labels.require("source", candidates, ("two_f", "verdict"), "follow_up, or a Source")
    return inputs.each_candidate(candidates)


def _of_candidate(
    candidate: xr.Dataset, analysis: _Analysis, veto: Vetoes | None, median_bins: int | None
) -> pulsar_table.Row:
    template, *_ = inputs.starting_templates(candidate)
    own_veto = Veto.recorded(inputs.veto_of_search(candidate)) if veto is None else veto
    if median_bins is None:
        median_bins = inputs.recorded(candidate, "median_bins")

    verdict, two_f = candidate["verdict"].item(), candidate["two_f"].item()
    is_fitted = inputs.recorded(candidate, "fit") != inputs.describe_fit(())
    if is_fitted and not (verdict == SURVIVED and two_f > _TWO_F_WITHOUT_BIAS):
        checks.warn(
            f"the candidate at {template.frequency:.6f} Hz has the verdict {verdict!r} and a 2F of "
            f"{two_f:.0f}. Its posterior takes it for a steady source at a known template, so h0 "
            "and log_odds are too high if the fit has followed the noise; judge it by false_alarm"
        )
    measure = partial(analysis.of, veto=own_veto, median_bins=median_bins)
    return pulsar_table.Row(source_on(template), measure)


@dataclass(frozen=True)
class _Analysis:
    """What is the same for every source of a call. `priors` holds those that the user gave."""

    coherent: bool
    priors: Mapping[str, PriorAxis]
    confidence: float

    @one_blas_thread()
    def of(
        self, sfts: xr.Dataset, source: Source, progress: bool | None, **options: Any
    ) -> xr.Dataset:
        """`options` are those of a `Search`."""
        # 1. Read the data along the track.
        arguments = {"sfts": sfts, "progress": progress, **options}
        search = Search.of_source(source, arguments, [resolve_method("circular")])
        search.sfts.assume_window()
        along = TrackPower(search)
        if np.mean(~np.isnan(along.power)) <= MIN_UNVETOED_FRACTION:
            raise ValueError("this track is wholly vetoed, so it has no posterior; veto less")
        likelihood = WithPhases(along) if self.coherent else FromPower(along)
        if isinstance(likelihood, WithPhases):
            _warn_if_power_says_more(along, likelihood)

        # 2. Integrate.
        axes = self._axes(along)
        integral = integrated(likelihood.log_ratio, likelihood.cost, axes)
        _warn_of_doubts(integral, source.frequency)
        gridded = Gridded(integral)
        gridded.centre_psi(self.confidence)

        # 3. Sum it up.
        summary = self._summary(gridded)
        if summary["psi_upper"] - summary["psi_lower"] > PSI_PERIOD:
            checks.warn(
                "psi and psi + pi / 2 give the same wave, so under this prior its median and its "
                "interval may lie between copies of one peak; keep psi= within a quarter turn"
            )
        medians = [summary[f"{name}_median"] for name in NAMES]
        summary |= _cramer_rao(likelihood.information(*medians), gridded.is_listed, medians[0])
        summary |= {"log_odds": integral.log_odds, "h0_prior_end": axes[0].nodes[-1]}
        densities, nodes = gridded.densities()
        variables = summary | flags_along(along.template, along.spectra) | densities
        settings = along.settings() | {
            "likelihood": "coherent" if self.coherent else "power",
            "confidence": self.confidence,
            **{f"{x}_prior": str(axis) for x, axis in self.priors.items()},
        }
        coords = {"frequency": source.frequency, **nodes}
        return labels.labelled("posterior", variables, coords, settings)

    def _axes(self, along: TrackPower) -> list[PriorAxis]:
        end = _END_OF_DEFAULT_PRIOR * along.strain_unit / math.sqrt(along.power.size)
        flat = {"h0": (0, end), "cos_iota": (-1, 1), "psi": (-PSI_PERIOD / 2, PSI_PERIOD / 2)}
        defaults = {name: Continuous.covering(Distribution.flat(*flat[name])) for name in NAMES}
        return [self.priors.get(name, defaults[name]) for name in NAMES]

    def _summary(self, gridded: Gridded) -> dict[str, Any]:
        tail = (1 - self.confidence) / 2
        summary: dict[str, Any] = {}
        for name in (*NAMES, "abs_cos_iota", "a_plus_squared", "a_cross_squared"):
            median, lower, upper = gridded.quantiles(name, [0.5, tail, 1 - tail])
            summary |= {f"{name}_median": median, f"{name}_lower": lower, f"{name}_upper": upper}
        if not self.coherent:  # the median of two equal peaks could lie anywhere between them
            is_negative = gridded.quantiles("cos_iota", [_SURE_OF_THE_SIGN]).item() < 0
            summary["cos_iota_median"] = summary["abs_cos_iota_median"] * (-1 if is_negative else 1)
        limit = gridded.quantiles("h0", [self.confidence]).item()
        return summary | {"h0_upper_limit": np.nan if gridded.is_listed[0] else limit}


def _cramer_rao(information: np.ndarray, is_listed: Sequence[bool], h0: float) -> dict[str, float]:
    """From Fisher's matrix of ln h0, cos iota, psi and any more. What is listed has no bound."""
    free = np.delete(np.arange(len(information)), np.flatnonzero(is_listed))
    variance = np.full(len(information), np.nan)
    if free.size:
        strengths, directions = np.linalg.eigh(information[np.ix_(free, free)])
        # A direction that the data do not measure gets a huge variance, whatever the rounding.
        variance[free] = directions**2 @ (1 / np.maximum(strengths, 1e-15 * strengths[-1] + 1e-30))
    errors = np.sqrt(variance[: len(NAMES)]) * [h0, 1, 1]
    return {f"{name}_cramer_rao": error for name, error in zip(NAMES, errors, strict=True)}


def _warn_if_power_says_more(along: TrackPower, likelihood: WithPhases) -> None:
    snr = along.snr_of(along.power - 1)
    if snr > TELLING_SNR + _MOST_UNEXPLAINED * along.snr_of(likelihood.explained_power(along)):
        warn_of_lost_phase(float(along.template.frequency), snr, "this posterior may be too low")


def _warn_of_doubts(integral: Integral, frequency: float) -> None:
    # The log odds are half the squared SNR, and h0 is known to about 1 / SNR of itself.
    if 2 * integral.log_odds * _MODEL_ERROR**2 > 1:
        checks.warn(
            f"the source at {frequency:.6f} Hz is so loud that its intervals may be narrower than "
            f"the model of a signal is right to; allow {_MODEL_ERROR:.1%} more on its amplitudes"
        )
    if not integral.is_resolved:
        checks.warn(
            f"the posterior at {frequency:.6f} Hz is a ridge that is too thin for its grid, so it "
            "is rough; use a longer run, or fix cos_iota or psi"
        )
    for i, (name, axis) in enumerate(zip(NAMES, integral.axes, strict=True)):
        if isinstance(axis, Listed):
            continue
        density = marginal(integral.mass, i) / np.diff(cell_edges(axis.nodes))
        is_high = density > _HIGH_AT_THE_END * density.max()
        # An angle's own bounds are meant as such, and so is the lowest h0.
        ends = zip((0, -1), (axis.prior.low, axis.prior.high), axis.prior.is_cut, strict=True)
        for node, end, is_cut in ends:
            is_arbitrary = is_cut or (name == "h0" and node == -1)
            if is_arbitrary and is_high[node] and axis.nodes[node] == end:
                checks.warn(
                    f"the posterior at {frequency:.6f} Hz is still high where the prior on {name} "
                    f"ends, at {end:.3g}, so that end shapes the result; widen {name}="
                )
