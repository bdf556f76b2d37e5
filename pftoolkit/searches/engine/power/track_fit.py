"""Moving a template to the track that fits the power best, and how well that track is known.

It is the paper's generalized II with the track set free. The power above the noise in the bins
around the track is fitted by least squares to

    excess[SFT, bin] = (r[SFT] . (I, Q, U)) * (the window's leakage at track[SFT] - bin)^2,

with r as in `methods/sums.py`. The Stokes parameters are linear, and are solved for at each step.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from pftoolkit.data.geometry.sky import displaced, mirrored
from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.observation.observation import relative_noise
from pftoolkit.methods.sums import Patterns
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.lazy import lazy

# The bins that are fitted, counted from the track. They hold over 90 % of a signal's power.
_FITTED_BINS = np.arange(-2, 3)
# A weak prior on the position, in radians. Over a short run the track says little about the sky.
_SKY_PRIOR = 0.5
# The steps for numerical derivatives: on the sky in radians, and in the fit's own coordinates.
_SKY_STEP = 1e-4
_COORDINATE_STEP = 1e-3
# The fit stops once a step gains about this much log likelihood, or after this many evaluations.
_ENOUGH_GAIN = 0.01
_MAX_EVALUATIONS = 15


@dataclass(frozen=True)
class _Cells:
    """The data to fit, along (SFT, bin around the track)."""

    bins: Array
    excess: Array  # the power less the noise
    precision: Array  # its inverse variance

    @classmethod
    def around(
        cls, spectra: Spectra, excess: Array, precision: Array, template: Template, is_damped: bool
    ) -> "_Cells":
        sfts = spectra.sfts
        track = template.track(midpoint_geometry(spectra.observation)) * sfts.t_sft
        bins = np.rint(track).astype(int)[:, None] + _FITTED_BINS
        columns = spectra.nearest_columns(bins)
        is_in_band = columns == bins - sfts.first_bin

        near_excess = np.take_along_axis(excess, columns, axis=1).astype(float)
        near_precision = np.take_along_axis(precision, columns, axis=1) * is_in_band
        if is_damped:
            near_excess /= np.maximum(near_precision, 1e-20)
        return cls(bins, near_excess, near_precision / sfts.redundancy)


def fit_tracks(
    spectra: Spectra, excess: Array, precision: Array, template: Template, is_damped: bool = False
) -> list["TrackFit"]:
    """The fits that start from `template` and from its mirror image, the likelier first.

    `excess` is the power less the noise along (SFT, bin), and `precision` is its inverse variance.
    If `is_damped`, the first has been multiplied by the second.
    """
    cells = _Cells.around(spectra, excess, precision, template, is_damped)

    # A signal of power L adds 2 L to a bin's variance. Both fits take L from the given template,
    # so that their likelihoods can be compared.
    power, leakage = TrackFit(spectra, template, cells).signal_at(template)
    signal = np.maximum(power * leakage, 0)
    cells = replace(cells, precision=cells.precision / (1 + 2 * signal * cells.precision))

    ra, dec = mirrored(template.ra, template.dec)
    starts = (template, template.moved(ra=ra, dec=dec))
    return sorted((TrackFit(spectra, start, cells) for start in starts), key=lambda fit: fit.cost)


class TrackFit:
    """The fit from one starting template.

    Its coordinates are the track's offset and slope, and two directions on the sky. Frequency and
    spin-down make up for what they can of a change in position, and a unit of each coordinate
    moves the track by about a bin.
    """

    def __init__(self, spectra: Spectra, start: Template, cells: _Cells) -> None:
        self._start = start
        self._cells = cells
        self._t_sft = spectra.sfts.t_sft
        self._window = spectra.sfts.window
        self._geometry = midpoint_geometry(spectra.observation)
        self._noise = relative_noise(spectra.observation)

        times = self._geometry.gps
        self._mean_time = times.mean()
        self._time_spread = max(times.std(), self._t_sft)
        # The tracks of a unit offset and a unit slope, and the rows that fit those two to a track.
        self._lines = np.array([np.ones(times.size), (times - self._mean_time) / self._time_spread])
        self._line_fitter = self._lines / np.maximum(np.sum(self._lines**2, 1, keepdims=True), 1)

    # From coordinates to a template

    def _track(self, template: Template) -> Array:
        return template.track(self._geometry) * self._t_sft

    @lazy
    def _start_track(self) -> Array:
        return self._track(self._start)

    def _moved_on_sky(self, east: float, north: float) -> Template:
        distance = np.hypot(east, north)
        ra, dec = displaced(self._start.ra, self._start.dec, distance, np.arctan2(east, north))
        return self._start.moved(ra=float(ra), dec=float(dec))

    @lazy
    def _to_radians(self) -> Array:
        """The matrix from the two sky coordinates to steps east and north."""
        moved = [self._moved_on_sky(_SKY_STEP, 0.0), self._moved_on_sky(0.0, _SKY_STEP)]
        gradient = np.array([(self._track(each) - self._start_track) / _SKY_STEP for each in moved])
        made_up = np.einsum("sn,in,im->sm", gradient, self._line_fitter, self._lines, optimize=True)
        remainder = gradient - made_up
        metric = np.einsum("sn,tn->st", remainder, remainder) / self._start_track.size
        metric += np.eye(2) / _SKY_PRIOR**2
        return np.linalg.inv(np.linalg.cholesky(metric)).T

    def _template_at(self, coordinates: Array) -> Template:
        line, sky = np.split(coordinates, [len(self._lines)])
        moved = self._moved_on_sky(*self._to_radians @ sky)
        line_from_sky = np.einsum(
            "in,n->i", self._line_fitter, self._track(moved) - self._start_track
        )
        offset, slope = (line - line_from_sky) / self._t_sft
        spindown = slope / self._time_spread
        frequency = moved.frequency + offset + spindown * (moved.reference_time - self._mean_time)
        return moved.moved(frequency=frequency, spindown=moved.spindown + spindown)

    # The fit

    def signal_at(self, template: Template) -> tuple[Array, Array]:
        """The fitted signal power in each SFT as a column, and the fraction of it in each cell."""
        cells = self._cells
        leakage = self._window.kept_power(self._track(template)[:, None] - cells.bins)
        weights = leakage * cells.precision
        response = Patterns(
            *self._geometry.antenna(template.ra, template.dec), self._noise
        ).response

        sums = np.einsum("in,n->i", response, np.einsum("nk,nk->n", weights, cells.excess))
        normal = np.einsum(
            "in,jn->ij", response, response * np.einsum("nk,nk->n", weights, leakage)
        )
        stokes = np.linalg.lstsq(normal, sums, rcond=1e-9)[0]
        return np.einsum("i,in->n", stokes, response)[:, None], leakage

    def _residuals(self, coordinates: Array) -> Array:
        """Each cell's miss in sigmas, and then the coordinates themselves as a weak prior."""
        power, leakage = self.signal_at(self._template_at(coordinates))
        miss = power * leakage - self._cells.excess
        return np.append(miss * np.sqrt(self._cells.precision), coordinates)

    def _jacobian(self, coordinates: Array) -> Array:
        here = self._residuals(coordinates)
        steps = _COORDINATE_STEP * np.eye(coordinates.size)
        changes = [self._residuals(coordinates + step) - here for step in steps]
        return np.transpose(changes) / _COORDINATE_STEP

    @lazy
    def _solution(self) -> "scipy.optimize.OptimizeResult":
        start = np.zeros(len(self._lines) + len(self._to_radians))
        typical_cost = self._cells.excess.size / 2
        return scipy.optimize.least_squares(
            self._residuals,
            start,
            self._jacobian,
            ftol=_ENOUGH_GAIN / typical_cost,
            max_nfev=_MAX_EVALUATIONS,
        )

    # Its results

    @property
    def cost(self) -> float:
        """Minus the log likelihood."""
        return self._solution.cost

    @property
    def template(self) -> Template:
        return self._template_at(self._solution.x)

    @property
    def power(self) -> Array:
        """The signal's whole power in each SFT, in units of the noise's mean."""
        power, _ = self.signal_at(self.template)
        return np.maximum(power[:, 0], 0)

    def sigma_points(self) -> list[tuple[Template, Template]]:
        """The templates one standard error either way, along each independent direction."""
        best = self._solution.x
        jacobian = self._solution.jac
        curvatures, directions = np.linalg.eigh(jacobian.T @ jacobian)
        steps = (directions / np.sqrt(curvatures)).T
        return [(self._template_at(best + step), self._template_at(best - step)) for step in steps]
