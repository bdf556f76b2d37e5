"""Coordinates for the templates near an anchor, in which the phase is linear.

There is one coordinate for each fitted parameter, except that the position takes three, for the
change dn in its unit vector. A point x differs from the anchor in phase by

    sum_i x[i] * basis[i](t)   cycles,

where the basis holds the template's derivatives. Three choices keep the coordinates nearly
independent. Spin terms hold at the middle of the run. A change of the orbit's period leaves the
orbit's phase there as it is, if the node's time is fitted too. And the other parameters are counted
from the values that best make up for dn.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pftoolkit.banks.grids import Partner
from pftoolkit.banks.sky import angles
from pftoolkit.geometry.parameters import SKY_PARAMETERS, parameter_named, spin_orders
from pftoolkit.geometry.template import Template
from pftoolkit.numerics.arrays import Array

# The longest step of the track at unit mismatch, in bins. Only a run of a few SFTs comes near it.
_LONGEST_TRACK_STEP = 3.0
# The longest step on the sky at unit mismatch, in radians. Beyond it the anchor's antenna patterns
# no longer serve.
_LONGEST_SKY_STEP = 0.25
# The angle by which such a step may turn an orbit, in radians. Beyond it the phase is not linear.
_LONGEST_TURN = 0.3
# In cycles. An orbit that does less than this to the phase is scaled as if it did this much.
_LEAST_ORBITAL_PHASE = 1e-6


class _Scalar(NamedTuple):
    """The coordinate of one parameter. A unit of it changes the phase by about a cycle.

    Attributes:
        scale: the coordinate's change for a unit of the parameter.
        phase: in cycles at each sample, for a unit of the coordinate.
        bins: about how far a unit of the coordinate moves the track.
        longest_step: the most that a step at unit mismatch may change the coordinate.
        partner: another parameter that moves along with it.
    """

    scale: float
    phase: Array
    bins: float
    longest_step: float
    partner: Partner | None = None


class LocalCoordinates:
    """Points are rows of coordinates, which are all zero at the anchor.

    Attributes:
        names: the fitted parameters apart from the position. Their coordinates come first.
        scales: by name, the change of such a coordinate for a unit of its parameter.
        bins_per_unit: for each of them, about how far a unit of it moves the track.
        longest_steps: for every coordinate, the most that a step at unit mismatch may change it.
        fits_sky: whether the coordinates of dn follow.
        sky: the slice of a point that holds dn.
        basis: along (coordinate, sample), in cycles for a unit of each coordinate.
    """

    def __init__(
        self,
        anchor: Template,
        fitted: Sequence[str],
        elapsed: Array,
        sky_gradient: Array,
        t_sft: float,
    ) -> None:
        """The phase is sampled at the source's times `elapsed`.

        `sky_gradient` is its derivative by the direction there, along (axis, sample).
        """
        self.anchor = anchor
        self.direction = anchor.direction
        self.names = [name for name in fitted if name not in SKY_PARAMETERS]
        self.fits_sky = len(self.names) < len(fitted)
        self.sky = slice(len(self.names), None)
        if not self.fits_sky:
            sky_gradient = sky_gradient[:0]

        # 1. Give each parameter but the position its coordinate.
        self._epoch = elapsed.mean() if _has_all_lower_spin_terms(self.names) else 0.0
        scalars = {
            name: _spin_term(name, anchor, elapsed, self._epoch, t_sft)
            if parameter_named(name).spin_order is not None
            else _orbital_element(name, anchor, elapsed, self.names, t_sft)
            for name in self.names
        }
        self.scales = {name: scalar.scale for name, scalar in scalars.items()}
        self._partners = {name: x.partner for name, x in scalars.items() if x.partner}
        self.bins_per_unit = np.array([scalar.bins for scalar in scalars.values()])
        longest_steps = [scalar.longest_step for scalar in scalars.values()]
        self.longest_steps = np.array(longest_steps + [_LONGEST_SKY_STEP] * len(sky_gradient))

        # 2. Fit their phases to the sky's, by least squares, and keep what they cannot imitate.
        constant_phase = np.ones(elapsed.size)
        scalar_basis = np.array([constant_phase, *(scalar.phase for scalar in scalars.values())])
        ridge = 1e-9 * np.eye(len(scalar_basis))
        normal = np.einsum("in,jn->ij", scalar_basis, scalar_basis) + ridge
        imitation = np.linalg.solve(normal, np.einsum("in,jn->ij", scalar_basis, sky_gradient))
        sky_basis = sky_gradient - np.einsum("ij,in->jn", imitation, scalar_basis)

        # The constant phase is no coordinate, since the statistic does not depend on it.
        self._traded = imitation[1:]
        self.basis = np.concatenate([scalar_basis[1:], sky_basis])

    def __len__(self) -> int:
        return len(self.basis)

    def origin(self) -> Array:
        """The anchor, as a list of one point."""
        return np.zeros((1, len(self)))

    def templates(self, points: Array) -> Template:
        """A parameter that would leave its bounds stops at them."""
        templates = self.anchor.offset_by(self._offsets(points), self._epoch)
        bounded = {
            name: np.clip(templates.value(name), *parameter_named(name).bounds)
            for name in self.names
        }
        if not self.fits_sky:
            return templates.moved(**bounded)
        ra, dec = angles(self.direction + points[:, self.sky])
        return templates.moved(**bounded, ra=ra, dec=dec)

    def is_within_bounds(self, points: Array) -> Array:
        """False for a point that no source can have, such as one with a negative eccentricity."""
        is_inside = np.ones(len(points), dtype=bool)
        for name, offset in self._offsets(points).items():
            low, high = parameter_named(name).bounds
            value = self.anchor.value(name) + offset
            is_inside &= (low <= value) & (value <= high)
        return is_inside

    def _offsets(self, points: Array) -> dict[str, Array]:
        """From the anchor, for the parameters in `names`. Spin terms hold at the epoch."""
        scalars, sky_offsets = np.split(points, [len(self.names)], axis=1)
        scalars = scalars - self._traded_for(sky_offsets)
        offsets = {
            name: column / self.scales[name]
            for name, column in zip(self.names, scalars.T, strict=True)
        }
        for name, partner in self._partners.items():
            offsets[partner.name] = offsets[partner.name] - partner.change * offsets[name]
        return offsets

    def points(self, templates: Template) -> Array:
        """The inverse of `templates`."""
        if not len(self):
            return self.origin()
        offsets = templates.offsets_from(self.anchor, self.names, self._epoch)
        for name, partner in self._partners.items():
            offsets[partner.name] = offsets[partner.name] + partner.change * offsets[name]
        columns = [offsets[name] * self.scales[name] for name in self.names]
        if not self.fits_sky:
            return np.column_stack(columns)
        sky_offsets = templates.direction - self.direction
        points = np.column_stack([*columns, sky_offsets])
        points[:, : len(self.names)] += self._traded_for(sky_offsets)
        return points

    def point_of(self, template: Template) -> Array:
        """One template, as a list of one point."""
        fitted = [*self.names, *(SKY_PARAMETERS if self.fits_sky else ())]
        return self.points(template.moved(**{name: template.value(name)[None] for name in fitted}))

    def _traded_for(self, sky_offsets: Array) -> Array:
        """The part of the phase from these dn that the other coordinates imitate."""
        return sky_offsets @ self._traded.T

    def tangents(self) -> Array:
        """As rows, one direction for each fitted parameter, along which n stays a unit vector."""
        n_scalars = len(self.names)
        along_scalars = np.eye(n_scalars, len(self))
        if not self.fits_sky:
            return along_scalars
        _, _, (_, *across_direction) = np.linalg.svd(self.direction[None])
        along_sky = np.pad(across_direction, [(0, 0), (n_scalars, 0)])
        return np.concatenate([along_scalars, along_sky])


def _spin_term(name: str, anchor: Template, elapsed: Array, epoch: float, t_sft: float) -> _Scalar:
    """Its derivative is a power of the time since the `epoch`, so scaling the time scales that."""
    half_span = np.abs(elapsed - elapsed.mean()).max() + t_sft
    (order,) = spin_orders([name]).values()
    phase = anchor.phase_derivative(name, (elapsed - epoch) / half_span)
    bins = t_sft / half_span
    return _Scalar(half_span ** (order + 1), phase, bins, _LONGEST_TRACK_STEP / bins)


def _orbital_element(
    name: str, anchor: Template, elapsed: Array, fitted: Sequence[str], t_sft: float
) -> _Scalar:
    """If the parameter that can make up for it is `fitted` too, that one does all it can."""
    parameter = parameter_named(name)
    phase = anchor.phase_derivative(name, elapsed)
    partner = None
    if (other := parameter.made_up_for_by) and other in fitted:
        other_phase = anchor.phase_derivative(other, elapsed)
        partner = Partner(other, np.sum(phase * other_phase) / (np.sum(other_phase**2) + 1e-300))
        phase = phase - partner.change * other_phase
    scale = max(np.abs(phase).max(), _LEAST_ORBITAL_PHASE)

    # The phase swings once in each orbit, or in the run if that is the shorter.
    swing_time = min(float(anchor.value("period")) / (2 * np.pi), np.ptp(elapsed) / 2 + t_sft)
    bins = t_sft / swing_time
    whole_orbit = max(float(anchor.frequency * anchor.value("asini")), _LEAST_ORBITAL_PHASE)
    per_radian = scale if parameter.unit == "rad" else whole_orbit
    longest_step = min(_LONGEST_TRACK_STEP / bins, _LONGEST_TURN * per_radian)
    return _Scalar(scale, phase / scale, bins, longest_step, partner)


def _has_all_lower_spin_terms(names: Sequence[str]) -> bool:
    """Only then can a spin term be moved to another epoch without changing one that is fixed."""
    orders = list(spin_orders(names).values())
    return orders == list(range(len(orders)))
