"""Coordinates for the templates near an anchor, in which the phase is linear.

There is one coordinate for each fitted parameter, except that the position takes three, for the
change dn in its unit vector. A point x differs from the anchor in phase by

    sum_i x[i] * basis[i](t)   cycles,

where the basis comes from the template's derivatives. Two choices keep the coordinates nearly
independent. Spin terms hold at the middle of the run. And along any other coordinate, the
parameters before it make up for as much of the phase as they can.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pftoolkit.data.geometry.parameters import (
    ORBIT_PARAMETERS,
    SKY_PARAMETERS,
    parameter_named,
    spin_orders,
)
from pftoolkit.data.geometry.sky import angles
from pftoolkit.data.geometry.template import Template
from pftoolkit.support.numerics.arrays import Array, golden_sequence

# What is left of a derivative below this fraction of it is rounding.
_ROUNDING = 1e-12


class _Scalar(NamedTuple):
    """A coordinate other than the position's. A unit of it changes the phase by about a cycle.

    Attributes:
        offsets: the change of each parameter, for a unit of it.
        phase: the change of the phase at each sample, in cycles.
        track: the change of the frequency at each sample, in Hz.
    """

    offsets: Array
    phase: Array
    track: Array


class LocalCoordinates:
    """Points are rows of coordinates, which are all zero at the anchor.

    Attributes:
        names: the fitted parameters apart from the position. Their coordinates come first.
        bins_per_unit: for each of those, about how far a unit of it moves the track.
        fits_sky: whether the coordinates of dn follow.
        sky: the slice of a point that holds dn.
        basis: along (coordinate, sample), in cycles for a unit of each coordinate.
        offsets_per_unit: along (coordinate, name), how a unit of each changes those parameters.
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
        spin_terms = spin_orders(fitted)
        others = [name for name in fitted if name not in (*spin_terms, *SKY_PARAMETERS)]
        self.names = [*spin_terms, *others]
        self.fits_sky = len(self.names) < len(fitted)
        self.sky = slice(len(self.names), None)

        # 1. Spin terms can be moved to the middle only if that changes none that is held fixed.
        can_be_centred = list(spin_terms.values()) == list(range(len(spin_terms)))
        self._epoch = elapsed.mean() if can_be_centred else 0.0
        half_span = np.abs(elapsed - elapsed.mean()).max() + t_sft
        scalars = []
        for name in spin_terms if can_be_centred else ():
            scalars.append(self._centred_spin_term(name, elapsed, half_span))
        bins_per_unit = [t_sft / half_span] * len(scalars)

        # 2. Each further parameter gets what those before it cannot imitate.
        for name in self.names[len(scalars) :]:
            scalars.append(self._remainder(name, elapsed, scalars))
            bins_per_unit.append(t_sft * max(np.abs(scalars[-1].track).max(), 1 / half_span))
        self.bins_per_unit = np.array(bins_per_unit)

        # 3. So does the position.
        if not self.fits_sky:
            sky_gradient = sky_gradient[:0]
        imitation, sky_basis = _imitated(sky_gradient, scalars)
        self.basis = np.array([*(x.phase for x in scalars), *sky_basis]).reshape(-1, elapsed.size)
        of_scalars = np.reshape([x.offsets for x in scalars], (len(scalars), len(scalars)))
        self.offsets_per_unit = np.concatenate([of_scalars, -imitation @ of_scalars])

    def _centred_spin_term(self, name: str, elapsed: Array, half_span: float) -> _Scalar:
        """Its derivative is a power of the time, so scaling the time scales that."""
        order = self.names.index(name)
        time = (elapsed - self._epoch) / half_span
        return _Scalar(
            offsets=np.eye(len(self.names))[order] / half_span ** (order + 1),
            phase=self.anchor.phase_derivative(name, time),
            track=self.anchor.track_derivative(name, time) / half_span,
        )

    def _remainder(self, name: str, elapsed: Array, earlier: Sequence[_Scalar]) -> _Scalar:
        """The coordinate along which the `earlier` ones undo all that they can of a parameter."""
        derivative = self.anchor.phase_derivative(name, elapsed)
        (imitation,), (phase,) = _imitated(derivative[None], earlier)
        offsets = np.eye(len(self.names))[self.names.index(name)]
        track = self.anchor.track_derivative(name, elapsed)
        for amount, scalar in zip(imitation, earlier, strict=True):
            offsets = offsets - amount * scalar.offsets
            track = track - amount * scalar.track
        scale = max(np.abs(phase).max(), _ROUNDING * np.abs(derivative).max()) or 1.0
        return _Scalar(offsets / scale, phase / scale, track / scale)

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
        for column, name in enumerate(self.names):
            low, high = parameter_named(name).bounds
            if math.isinf(low) and math.isinf(high):
                continue
            value = self.anchor.value(name) + points @ self.offsets_per_unit[:, column]
            is_inside &= (low <= value) & (value <= high)
        return is_inside

    def _offsets(self, points: Array) -> dict[str, Array]:
        """From the anchor, for the parameters in `names`. Spin terms hold at the epoch."""
        return dict(zip(self.names, (points @ self.offsets_per_unit).T, strict=True))

    def points(self, templates: Template) -> Array:
        """The inverse of `templates`."""
        if not len(self):
            return self.origin()
        by_name = templates.offsets_from(self.anchor, self.names, self._epoch)
        sky_offsets = list((templates.direction - self.direction).T) if self.fits_sky else []
        points = np.column_stack([*by_name.values(), *sky_offsets])

        # A coordinate changes no later parameter, so they can be solved for from the last.
        for i in reversed(range(len(self.names))):
            from_later = points[:, i + 1 :] @ self.offsets_per_unit[i + 1 :, i]
            points[:, i] = (points[:, i] - from_later) / self.offsets_per_unit[i, i]
        return points

    def point_of(self, template: Template) -> Array:
        """One template, as a list of one point."""
        fitted = [*self.names, *(SKY_PARAMETERS if self.fits_sky else ())]
        return self.points(template.moved(**{name: template.value(name)[None] for name in fitted}))

    def tangents(self) -> Array:
        """As rows, one direction for each fitted parameter, along which n stays a unit vector."""
        n_scalars = len(self.names)
        along_scalars = np.eye(n_scalars, len(self))
        if not self.fits_sky:
            return along_scalars
        _, _, (_, *across_direction) = np.linalg.svd(self.direction[None])
        along_sky = np.pad(across_direction, [(0, 0), (n_scalars, 0)])
        return np.concatenate([along_scalars, along_sky])


def _imitated(phases: Array, scalars: Sequence[_Scalar]) -> tuple[Array, Array]:
    """The least-squares fit of the `scalars` to each row of `phases`, and what it leaves.

    A constant is fitted too. It is no coordinate, since the statistics do not depend on it.
    """
    functions = np.array([np.ones(phases.shape[1]), *(scalar.phase for scalar in scalars)])
    normal = np.einsum("in,jn->ij", functions, functions) + 1e-9 * np.eye(len(functions))
    amounts = np.linalg.solve(normal, np.einsum("in,jn->ij", functions, phases))
    return amounts[1:].T, phases - np.einsum("ij,in->jn", amounts, functions)


# How far an orbit's elements can move while the phase stays linear in them.
#
# An orbit swings the phase by A = f asini cycles. A change of its elements that turns or stretches
# it by the fraction u changes the phase by A u, and leaves about A u^2 / 2 out of a linear model. A
# run that sees only a short arc cannot tell the elements apart, and without a limit a fit would
# drift along them to where that model is wrong.

# The cycles that the linear model may leave out within a stretch.
TOLERATED_CYCLES = 0.02
# The largest u in any case. It is the limit where an orbit swings the phase by under half a cycle.
_LARGEST_TURN = 0.3
# Points that have gone this fraction of the way to the limit were stopped by it.
_TURN_AT_THE_LIMIT = 0.9
# The times at which the orbit is sampled. They cover a whole orbit, even if the run does not.
_N_TIMES = 32


def is_too_bent(reach: float, width: float, resolved_radians: float) -> bool:
    """Whether a peak is too wide for the linear model to measure.

    Its `reach` from the anchor and its `width` from its own top are fractions of the limit.
    It is too wide if the limit has stopped it, or if what the model leaves out is more than the
    data resolve, as with a loud source.
    """
    left_out_radians = 2 * np.pi * TOLERATED_CYCLES * width**2
    return reach > _TURN_AT_THE_LIMIT or left_out_radians > resolved_radians


def turns_per_unit(anchor: Template, names: Sequence[str], elapsed: Array, length: float) -> Array:
    """Along (row, name): offsets o of these parameters are within the limit if |turns o| < 1.

    The run has the source's times `elapsed`, and its stretches last `length` seconds.
    """
    elements = [name for name in names if name in ORBIT_PARAMETERS]
    if not elements:
        return np.zeros((0, len(names)))
    period = float(anchor.value("period"))
    frequency = np.abs(anchor.frequency_at(elapsed)).max()
    part_seen = min(np.pi * length / period, 1)  # of the orbit's swing, by one stretch

    # The phase is in proportion to the orbit's size, apart from the Doppler shift of that change.
    if elements == ["asini"]:
        cycles_per_squared_second = frequency * 2 * np.pi / period * part_seen
        per_second = np.sqrt(cycles_per_squared_second / TOLERATED_CYCLES)
        return per_second * np.eye(1, len(names), names.index("asini"))

    # 1. Find the phase that each element changes.
    times = elapsed.mean() + max(np.ptp(elapsed), period) * (golden_sequence(_N_TIMES) - 0.5)
    cycles = np.zeros((_N_TIMES, len(names)))
    for name in elements:
        cycles[:, names.index(name)] = anchor.phase_derivative(name, times)

    # 2. Compare it with the whole swing.
    def largest_turn(swing: float) -> float:
        return min(np.sqrt(2 * TOLERATED_CYCLES / (swing * part_seen)), _LARGEST_TURN)

    whole_swing = float(frequency * anchor.value("asini")) + 1e-12
    rows = [cycles * np.sqrt(2 / _N_TIMES) / whole_swing / largest_turn(whole_swing)]

    # 3. An angle is its own u, for the part of the swing that depends on it.
    for column, name in enumerate(names):
        if parameter_named(name).unit == "rad":
            own_swing = np.abs(cycles[:, column]).max() + 1e-12
            rows.append(np.eye(1, len(names), column) / largest_turn(own_swing))
    return np.concatenate(rows)
