"""The sources that a simulation injects, and how far its templates are off."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.observation.observation import Observation
from pftoolkit.data.sft.dataset import warn_of_drift
from pftoolkit.support import checks
from pftoolkit.support.checks.distributions import quantile_function, trying_distribution
from pftoolkit.support.checks.values import Check
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.jit import inlined
from pftoolkit.support.storage.labels import digest

N_UNIFORMS = 5  # random numbers in a trial's signal and template
# A distribution is held as this many of its quantiles, since some take a millisecond for each.
_N_QUANTILES = 4096


def check_sky(declination: Any, ra: Any) -> tuple[Array, float]:
    return checks.axis("declination", declination, checks.declination), checks.scalar(
        "ra", ra, checks.angle
    )


def warn_unless_tones(observation: Observation, frequency: float) -> None:
    """The paper's model holds a source's frequency fixed within each SFT."""
    source = Template({"frequency": frequency}, reference_time=0.0)
    warn_of_drift(source, observation, "this model leaves out, so its efficiencies are too high")


def draw_orientation(u0: Array, u1: Array) -> tuple[Array, Array]:
    """cos iota and psi of an isotropic population, from numbers in (0, 1)."""
    return 2 * u0 - 1, np.pi / 2 * (u1 - 0.5)


def draw_mismatch(uniforms: Any, limits: tuple[float, float, float]) -> tuple[Any, Any, Any]:
    """Offsets within `Population.mismatches`, from three numbers in (0, 1)."""
    return (
        limits[0] * (2 * uniforms[0] - 1),
        limits[1] * (2 * uniforms[1] - 1),
        limits[2] * (2 * uniforms[2] - 1),
    )


class Draws(NamedTuple):
    """Signals and their templates. Frequencies are in bins."""

    cos_iota: Array
    psi: Array
    template_psi: Array
    frequency_offset: Array  # signal minus template
    template_offset: Array  # template minus nominal frequency


class PriorValues(NamedTuple):
    """The equally likely values of cos iota or psi: a user's own, or a distribution's quantiles."""

    values: Array
    is_listed: bool

    @classmethod
    def checked(cls, name: str, given: Any, check: Check) -> "PriorValues | None":
        """From one value, an array, or a SciPy distribution of either the old or the new kind."""
        if given is None:
            return None
        quantile = quantile_function(given)
        if quantile is None:
            values = np.atleast_1d(check(name, given))
            if values.ndim > 1:
                raise ValueError(f"{name} must be a number or a flat list, not {values.shape}")
            return cls(values, is_listed=True)
        with trying_distribution(name):
            values = quantile((np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES)
        # Rounding keeps the digest the same on other machines.
        return cls(check(f"the distribution of {name}", np.round(values, 9)), is_listed=False)

    def lists(self, count: int) -> bool:
        """Whether the user gave just so many values."""
        return self.is_listed and self.values.size == count


@dataclass(frozen=True)
class Population:
    """The paper's injections and template mismatches; `simulate` documents the fields."""

    cos_iota: PriorValues | None
    psi: PriorValues | None
    frequency_mismatch: float
    psi_mismatch: float
    bin_mismatch: bool

    @classmethod
    def checked(
        cls,
        cos_iota: Any = None,
        psi: Any = None,
        frequency_mismatch: float = 0.5,
        psi_mismatch: Any = np.pi / 16,
        bin_mismatch: bool = True,
    ) -> "Population":
        """From the arguments of `simulate` or `predict_efficiency`."""
        return cls(
            PriorValues.checked("cos_iota", cos_iota, checks.cosine),
            PriorValues.checked("psi", psi, partial(checks.within, low=-7, high=7, unit="rad")),
            checks.scalar(
                "frequency_mismatch", checks.within("frequency_mismatch", frequency_mismatch, 0, 2)
            ),
            checks.scalar(
                "psi_mismatch", checks.within("psi_mismatch", psi_mismatch, 0, np.pi / 2, "rad")
            ),
            checks.choice("bin_mismatch", bin_mismatch, (True, False)),
        )

    @property
    def mismatches(self) -> tuple[float, float, float]:
        """The largest offsets of the template's psi, the signal's frequency and the template's."""
        return self.psi_mismatch, self.frequency_mismatch, 0.5 * self.bin_mismatch

    def draw(self, uniforms: Array, trials: range = range(0), n_trials: int = 0) -> Draws:
        """Turn `N_UNIFORMS` rows of numbers in (0, 1) into a sample of the population.

        If those are some `trials` out of `n_trials`, a list of that length is taken in order.
        """

        def taken(prior: PriorValues, numbers: Array) -> Array:
            if prior.lists(n_trials):
                return prior.values.take(np.arange(trials.start, trials.stop), mode="wrap")
            return prior.values[(numbers * prior.values.size).astype(int)]

        cos_iota, psi = draw_orientation(uniforms[0], uniforms[1])
        if self.cos_iota is not None:
            cos_iota = taken(self.cos_iota, uniforms[0])
        if self.psi is not None:
            psi = taken(self.psi, uniforms[0 if self._is_paired else 1])
        turn, *offsets = draw_mismatch(uniforms[2:], self.mismatches)
        return Draws(cos_iota, psi, psi + turn, *offsets)

    @property
    def _is_paired(self) -> bool:
        """Two lists of one length are pairs, which one index keeps together."""
        if self.cos_iota is None or self.psi is None:
            return False
        return self.cos_iota.is_listed and self.psi.lists(self.cos_iota.values.size)

    def offset_nodes(self, n_nodes: int) -> tuple[Array, Array]:
        """Gauss-Legendre nodes, with weights summing to 1, for the frequency mismatch."""
        nodes, weights = np.polynomial.legendre.leggauss(n_nodes if self.frequency_mismatch else 1)
        return self.frequency_mismatch * nodes, weights / 2

    def settings(self) -> dict[str, Any]:
        def describe(prior: PriorValues | None) -> Any:
            if prior is None:
                return "uniform"
            values = prior.values
            return float(values[0]) if values.size == 1 else f"supplied {digest(values)}"

        return {
            "cos_iota_population": describe(self.cos_iota),
            "psi_population": describe(self.psi),
            "frequency_mismatch": self.frequency_mismatch,
            "psi_mismatch": self.psi_mismatch,
            "bin_mismatch": int(self.bin_mismatch),
        }


@inlined
def log_mean_exp(logs: Array, shares: Array) -> float:
    """ln sum(shares * exp(logs)) over two 2-d arrays, without overflow."""
    largest = -np.inf
    mean = 0.0
    for i in range(logs.shape[0]):
        for j in range(logs.shape[1]):
            largest = max(largest, logs[i, j])
    for i in range(logs.shape[0]):
        for j in range(logs.shape[1]):
            if logs[i, j] > largest - 40:  # the others are lost in rounding
                mean += shares[i, j] * np.exp(logs[i, j] - largest)
    return largest + np.log(mean)
