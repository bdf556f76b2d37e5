"""Coordinates for the templates near an anchor, in which the phase is linear.

There is one coordinate for each fitted parameter, except that the position takes three, for the
change dn in its unit vector. A point x differs from the anchor in phase by

    sum_i x[i] * basis[i](t)   cycles,

where the basis holds the template's derivatives. Two choices keep the coordinates nearly
independent. Spin terms hold at the middle of the run, and the other parameters are counted from
the values that best make up for dn.
"""

from collections.abc import Sequence

import numpy as np

from pftoolkit.banks.sky import angles
from pftoolkit.geometry.parameters import SKY_PARAMETERS, parameter_named, spin_orders
from pftoolkit.geometry.template import Template
from pftoolkit.numerics.arrays import Array


class LocalCoordinates:
    """Points are rows of coordinates, which are all zero at the anchor.

    Attributes:
        names: the fitted parameters apart from the position. Their coordinates come first.
        scales: by name, the change of such a coordinate for a unit of its parameter.
        bins_per_unit: about how far a unit of such a coordinate moves the track.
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
        if self.fits_sky and not set(SKY_PARAMETERS) <= set(fitted):
            raise ValueError("ra and dec can only be fitted together")
        self.sky = slice(len(self.names), None)

        # 1. Scale each parameter so that a unit changes the phase by about a cycle over the run.
        middle = elapsed.mean()
        half_span = np.abs(elapsed - middle).max() + t_sft
        self.bins_per_unit = t_sft / half_span
        self._epoch = middle if _has_all_lower_spin_terms(self.names) else 0.0
        self.scales = {}
        functions = [np.ones(elapsed.size)]  # the phase itself is free too
        for name in self.names:
            if (order := parameter_named(name).spin_order) is not None:
                # Its derivative is a power of the time, so scaling the time scales that.
                self.scales[name] = half_span ** (order + 1)
                functions.append(anchor.phase_derivative(name, (elapsed - self._epoch) / half_span))
            else:
                derivative = anchor.phase_derivative(name, elapsed)
                self.scales[name] = np.abs(derivative).max()
                functions.append(derivative / self.scales[name])
        scalar_basis = np.array(functions)

        # 2. Fit those functions to the sky's, by least squares, and keep what they cannot imitate.
        if not self.fits_sky:
            sky_gradient = sky_gradient[:0]
        normal = np.einsum("in,jn->ij", scalar_basis, scalar_basis) + 1e-9 * np.eye(len(functions))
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
        scalars, sky_offsets = np.split(points, [len(self.names)], axis=1)
        scalars = scalars - self._traded_for(sky_offsets)
        offsets = {
            name: column / self.scales[name]
            for name, column in zip(self.names, scalars.T, strict=True)
        }
        templates = self.anchor.offset_by(offsets, self._epoch)
        if not self.fits_sky:
            return templates
        ra, dec = angles(self.direction + sky_offsets)
        return templates.moved(ra=ra, dec=dec)

    def points(self, templates: Template) -> Array:
        """The inverse of `templates`."""
        offsets = templates.offsets_from(self.anchor, self.names, self._epoch)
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


def _has_all_lower_spin_terms(names: Sequence[str]) -> bool:
    """Only then can a spin term be moved to another epoch without changing one that is fixed."""
    orders = list(spin_orders(names).values())
    return orders == list(range(len(orders)))
