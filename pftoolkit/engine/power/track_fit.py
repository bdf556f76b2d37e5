"""Moving a template to the track that fits best, and how well that track is known."""

from typing import Any

import numpy as np
import scipy

from pftoolkit.banks.sky import displaced, mirrored
from pftoolkit.geometry.template import Template
from pftoolkit.geometry.tracks import midpoint_geometry
from pftoolkit.methods.sums import Patterns
from pftoolkit.noise.spectra import Spectra
from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.lazy import lazy
from pftoolkit.observation.observation import relative_noise

_BINS = np.arange(-2, 3)
_SKY_PRIOR = 0.5  # rad; over a short run the track says little about the sky
_MOST_STEPS = 15


def fit_tracks(
    spectra: Spectra, excess: Array, precision: Array, template: Template, is_damped: bool = False
) -> list["TrackFit"]:
    """The fits from `template` and from its mirror image, the likelier first.

    `excess` is the power less the noise along (SFT, bin), and `precision` its inverse variance.
    If `is_damped`, the first has been multiplied by the second.
    """
    own = TrackFit(spectra, template, _Cells(spectra, excess, precision, template, is_damped))
    ra, dec = mirrored(template.ra, template.dec)
    other = TrackFit(spectra, template.moved(ra=ra, dec=dec), own.cells)
    return sorted([own, other], key=lambda fit: fit.solution.cost)


class _Cells:
    """The five bins around a track in each SFT."""

    def __init__(
        self, spectra: Spectra, excess: Array, precision: Array, template: Template, is_damped: bool
    ) -> None:
        track = template.track(midpoint_geometry(spectra.observation)) * spectra.sfts.t_sft
        self.bins = np.rint(track).astype(int)[:, None] + _BINS
        wanted = self.bins - spectra.sfts.first_bin
        columns = np.clip(wanted, 0, excess.shape[1] - 1)
        self.excess = np.take_along_axis(excess, columns, axis=1).astype(float)
        self.precision = np.take_along_axis(precision, columns, axis=1) * (columns == wanted)
        if is_damped:
            self.excess /= np.maximum(self.precision, 1e-20)
        self.precision = self.precision / spectra.sfts.redundancy
        self.knows_signal = False


class TrackFit:
    """Generalized II by least squares, with the track free.

    The coordinates are the track's offset and slope, and two directions on the sky. A unit of
    each moves the track by about a bin, because frequency and spin-down make up for what they can
    of a change in position.
    """

    def __init__(self, spectra: Spectra, start: Template, cells: _Cells) -> None:
        self.start, self.cells = start, cells
        self.t_sft, self.window = spectra.sfts.t_sft, spectra.sfts.window
        self.geometry = midpoint_geometry(spectra.observation)
        self.noise = relative_noise(spectra.observation)
        self._first_track = self._track(start)
        times = self.geometry.gps
        self._middle, self._spread = times.mean(), max(times.std(), self.t_sft)
        trend = np.array([np.ones(times.size), (times - self._middle) / self._spread])
        self._trend = trend / np.maximum(np.sum(trend**2, axis=1, keepdims=True), 1)
        slopes = np.array([self._change(1e-4 * unit) / 1e-4 for unit in np.eye(2)])
        rest = slopes - np.einsum("sn,in,im->sm", slopes, self._trend, trend, optimize=True)
        metric = np.einsum("sn,tn->st", rest, rest) / times.size + np.eye(2) / _SKY_PRIOR**2
        self._to_sky = np.linalg.inv(np.linalg.cholesky(metric)).T
        if not cells.knows_signal:
            # Signal power L adds 2 L to a bin's variance.
            signal = np.maximum(np.multiply(*self._fit(start)), 0)
            cells.precision = cells.precision / (1 + 2 * signal * cells.precision)
            cells.knows_signal = True

    def _track(self, template: Template) -> Array:
        return template.track(self.geometry) * self.t_sft

    def _position(self, step: Array) -> Template:
        ra, dec = displaced(self.start.ra, self.start.dec, np.hypot(*step), np.arctan2(*step))
        return self.start.moved(ra=float(ra), dec=float(dec))

    def _change(self, step: Array) -> Array:
        return self._track(self._position(step)) - self._first_track

    def _place_at(self, x: Array) -> Template:
        step = self._to_sky @ x[2:]
        made_up = np.einsum("in,n->i", self._trend, self._change(step))
        offset, slope = (x[:2] - made_up) / self.t_sft
        spindown, place = slope / self._spread, self._position(step)
        frequency = place.frequency + offset + spindown * (place.reference_time - self._middle)
        return place.moved(frequency=frequency, spindown=place.spindown + spindown)

    def _fit(self, place: Template) -> tuple[Array, Array]:
        """The fitted signal power of each SFT, as a column, and the part of it in each cell."""
        cells, track = self.cells, self._track(place)
        kept = self.window.kept_power(track[:, None] - cells.bins)
        weighted = kept * cells.precision
        response = Patterns(*self.geometry.antenna(place.ra, place.dec), self.noise).response
        y = np.einsum("in,n->i", response, np.einsum("nk,nk->n", weighted, cells.excess))
        normal = np.einsum("in,jn->ij", response, response * np.einsum("nk,nk->n", weighted, kept))
        stokes = np.linalg.lstsq(normal, y, rcond=1e-9)[0]
        return np.einsum("i,in->n", stokes, response)[:, None], kept

    def _residuals(self, x: Array) -> Array:
        miss = np.multiply(*self._fit(self._place_at(x))) - self.cells.excess
        return np.append(miss * np.sqrt(self.cells.precision), x)  # x itself is a weak prior

    @lazy
    def solution(self) -> Any:
        """Its `cost` is minus the log likelihood."""
        enough = 0.02 / self.cells.excess.size
        return scipy.optimize.least_squares(
            self._residuals, np.zeros(4), self._jacobian, ftol=enough, max_nfev=_MOST_STEPS
        )

    def _jacobian(self, x: Array) -> Array:
        here = self._residuals(x)
        return np.transpose(
            [(self._residuals(x + step) - here) / 1e-3 for step in 1e-3 * np.eye(4)]
        )

    @property
    def template(self) -> Template:
        return self._place_at(self.solution.x)

    @property
    def power(self) -> Array:
        """The signal's whole power in each SFT, in noise means."""
        return np.maximum(self._fit(self.template)[0][:, 0], 0)

    def sigma_points(self) -> list[tuple[Template, Template]]:
        """One standard error either way, along four independent directions."""
        x, jacobian = self.solution.x, self.solution.jac
        values, directions = np.linalg.eigh(jacobian.T @ jacobian)
        steps = (directions / np.sqrt(values)).T
        return [(self._place_at(x + step), self._place_at(x - step)) for step in steps]
