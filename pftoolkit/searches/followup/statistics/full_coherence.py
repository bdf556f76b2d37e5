"""One template's sums over the whole run: its 2F, and the fit of its amplitudes."""

from typing import NamedTuple

import numpy as np

from pftoolkit.data.geometry.template import Template
from pftoolkit.methods.coherent import stokes
from pftoolkit.searches.followup.statistics.data import FollowUpData
from pftoolkit.support.numerics.arrays import Array, Values
from pftoolkit.support.numerics.lazy import lazy

# A direction of M that is weaker than this fraction of the other is not measured, and adds no 2F.
MEASURABLE = 1e-9
# The degrees of freedom of 2F, which are also its mean in noise.
TWO_F_IN_NOISE = 4


class Sums(NamedTuple):
    """F = (Fa, Fb), and the two matrices of `methods/stokes.py` that say what to expect of it.

    They may hold several sums along leading axes.
    """

    sums: Array
    signal: Array  # G: a source of complex amplitudes c gives F the mean G c
    noise: Array  # M: the covariance of F in noise

    @property
    def two_f(self) -> Array:
        """2 F^H M^-1 F, of Jaranowski, Krolak and Schutz (1998)."""
        inverse = np.linalg.pinv(self.noise, MEASURABLE, hermitian=True)
        return 2 * np.einsum("...i,...ij,...j->...", self.sums.conj(), inverse, self.sums).real

    def of_source(self, amplitudes: Array) -> "Sums":
        """What a source with these amplitudes would give without noise."""
        return self._replace(sums=self.signal @ amplitudes)


class Orientation(NamedTuple):
    """A source's amplitude parameters. h0 has the unit of the c that they come from."""

    h0: Array
    cos_iota: Array
    psi: Array
    phase: Array

    @classmethod
    def of(cls, amplitudes: Array) -> "Orientation":
        """From c along a first axis, through its two circular polarizations:

        c_a +- i c_b = h0 (1 +- cos iota)^2 / 2 * exp(i (phase +- 2 psi)).
        """
        c_a, c_b = amplitudes
        right = c_a + 1j * c_b
        left = c_a - 1j * c_b
        root_right = np.sqrt(np.abs(right))
        root_left = np.sqrt(np.abs(left))
        return cls(
            h0=(root_right + root_left) ** 2 / 2,
            cos_iota=(root_right - root_left) / (root_right + root_left + 1e-300),
            psi=(np.angle(right) - np.angle(left)) / 4,
            phase=(np.angle(right) + np.angle(left)) / 2,
        )


class FullyCoherent:
    """The data with one template's phase removed. Its arrays are by SFT.

    Attributes:
        track: in bins.
        z: what is left.
        gains: g, along (a and b, SFT).
        unvetoed: the fraction of each z's noise power that vetoes leave.
        response: a source of complex amplitudes c gives z the mean `response` times c . g.
        whole_run: the sums of all the SFTs.
    """

    def __init__(self, data: FollowUpData, template: Template) -> None:
        self.data = data
        self.template = template
        z, self.track = data.demodulated(template)
        self.z = z[:, 0]
        self.gains = data.gains(template.ra, template.dec)
        self.unvetoed = data.unvetoed_fraction(self.track)
        self.response = data.response(self.track) / np.sqrt(2)

        # Each SFT's terms of F, G and M. An SFT's term of M has the noise that it shares with the
        # one before, so that a sum up to any time is exact.
        noise_gains = self.gains * np.sqrt(self.unvetoed)
        shared = np.roll(noise_gains * np.append(data.overlaps, 0), 1, axis=1)
        with_previous = noise_gains[:, None] * shared
        self._terms = Sums(
            sums=self.gains * self.z,
            signal=self.gains[:, None] * self.gains * self.response,
            noise=noise_gains[:, None] * noise_gains + with_previous + with_previous.swapaxes(0, 1),
        )
        self.whole_run = self._sums_of(1.0)

    def only(self, is_used: Array) -> "FullyCoherent":
        """The same template on the marked SFTs alone."""
        return FullyCoherent(self.data.only(is_used), self.template)

    def _sums_of(self, is_used: Values) -> Sums:
        return Sums(*(np.sum(terms * is_used, axis=-1) for terms in self._terms))

    @lazy
    def two_f(self) -> float:
        return float(self.whole_run.two_f)

    @lazy
    def amplitudes(self) -> Array:
        """The c that fits best."""
        return np.linalg.pinv(self.whole_run.signal, MEASURABLE) @ self.whole_run.sums

    @lazy
    def by_detector(self) -> Sums:
        """The sums along a first axis of detectors."""
        detectors = range(self.data.n_detectors)
        each = [self._sums_of(self.data.detector_index == i) for i in detectors]
        return Sums(*map(np.array, zip(*each, strict=True)))

    def until(self, times: Array) -> Sums:
        """The sums of the SFTs that have ended by each of these GPS times, along a first axis."""
        order = self.data.whole_run.order
        n_ended = np.searchsorted(self.data.start[order] + self.data.t_sft, times, side="right")

        def accumulated(terms: Array) -> Array:
            totals = np.cumsum(np.insert(terms[..., order], 0, 0, axis=-1), axis=-1)
            return np.moveaxis(totals[..., n_ended], -1, 0)

        return Sums(*map(accumulated, self._terms))

    def matched(self, amplitudes: Array | None = None) -> tuple[Array, Array, Array]:
        """Each SFT's z times the conjugate of a source's waveform, by default the best-fitting.

        Also returned are its mean if that source is there, and its part of the variance of a sum.
        """
        c = self.amplitudes if amplitudes is None else amplitudes
        mean = np.einsum("i,ijn,j->n", c.conj(), self._terms.signal, c).real
        variance = np.einsum("i,ijn,j->n", c.conj(), self._terms.noise, c).real
        return np.einsum("i,in->n", c.conj(), self._terms.sums), mean, np.maximum(variance, 0)

    def estimates(self) -> dict[str, float]:
        """h0 in strain, cos iota and psi, each with the `_error` that it has at this template."""
        sums, signal, noise = self.whole_run
        fit = stokes.StokesFit(signal[None], noise[None])
        # The fit takes (node, trial, stretch), and here there is one of each.
        four_sums = stokes.four_sums(sums[None, None, None])
        found = {name: value.item() for name, value in fit(four_sums).items()}
        for name in ("h0", "h0_error"):
            found[name] *= self.data.strain_unit
        return found
